// The log odds that a negative binomial count is y or more.
vector tail_odds_of_neg_binomial_2(vector y, vector mu, vector phi) {
  return odds_or_certainty(incomplete_beta_odds(fmax(y, 1), phi, log(mu + 1e-300) - log(phi)),
      zero_or_more(-y), rep_vector(0, rows(y)));
}
