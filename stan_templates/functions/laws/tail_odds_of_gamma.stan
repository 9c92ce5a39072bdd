// The log odds that a gamma value is y or more.
vector tail_odds_of_gamma(vector y, vector shape, vector rate) {
  return odds_or_certainty(-incomplete_gamma_odds(shape, rate .* fmax(y, 0)), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
