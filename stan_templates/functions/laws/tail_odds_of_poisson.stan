// The log odds that a Poisson count is y or more.
vector tail_odds_of_poisson(vector y, vector mu) {
  return odds_or_certainty(incomplete_gamma_odds(fmax(y, 1), mu), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
