// The log odds that an exponential value is y or more.
vector tail_odds_of_exponential(vector y, vector rate) {
  return odds_or_certainty(-rate .* y - log_of_rest(-rate .* y), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
