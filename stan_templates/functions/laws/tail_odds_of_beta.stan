// The log odds that a beta value is y or more.
vector tail_odds_of_beta(vector y, vector a, vector b) {
  return odds_or_certainty(-incomplete_beta_odds(a, b, log(fmax(y, 1e-300))
      - log(fmax(1 - y, 1e-300))), zero_or_more(-y), zero_or_more(y - 1));
}
