// The log odds that a lognormal value is y or more.
vector tail_odds_of_lognormal(vector y, vector mu, vector sigma) {
  return odds_or_certainty(tail_odds_of_normal(log(fmax(y, 1e-300)), mu, sigma), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
