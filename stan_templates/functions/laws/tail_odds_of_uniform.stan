// The log odds that a uniform value is y or more.
vector tail_odds_of_uniform(vector y, vector low, vector high) {
  return odds_or_certainty(log(fmax(high - y, 1e-300)) - log(fmax(y - low, 1e-300)),
      zero_or_more(low - y), zero_or_more(y - high));
}
