// The log odds that a binomial count is y or more.
vector tail_odds_of_binomial(vector y, vector n, vector p) {
  vector[rows(y)] logit_p = log(p + 1e-300) - log1m((1 - 1e-16) * p);
  return odds_or_certainty(incomplete_beta_odds(fmax(y, 1), fmax(n - y + 1, 1e-9), logit_p),
      zero_or_more(-y), zero_or_more(y - n - 1 + 1e-9));
}
