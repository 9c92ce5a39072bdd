// The log odds that an inverse gamma value is y or more.
vector tail_odds_of_inv_gamma(vector y, vector shape, vector scale) {
  return odds_or_certainty(incomplete_gamma_odds(shape, scale ./ fmax(y, 1e-50)), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
