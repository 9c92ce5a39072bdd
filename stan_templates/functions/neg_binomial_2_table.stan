// The negative binomial chance of each value k (columns) in each case (rows), or 0 if the mean is
// negative.
matrix neg_binomial_2_table(vector k, vector mu, vector phi) {
  vector[rows(mu)] valid = to_vector(not_negative(to_matrix(mu)));
  vector[rows(mu)] odds = fmax(mu, 1e-300) ./ phi;
  return exp(lgamma(rep_matrix(phi, rows(k)) + rep_matrix(k', rows(mu)))
      + (log(odds) - log1p(odds)) * k' - rep_matrix(lgamma(k' + 1), rows(mu))
      + rep_matrix(1e6 * (valid - 1) - lgamma(phi) - phi .* log1p(odds), rows(k)));
}
