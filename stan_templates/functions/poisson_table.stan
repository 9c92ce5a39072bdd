// The Poisson chance of each value k (columns) in each case (rows), or 0 if the mean is negative.
matrix poisson_table(vector k, vector mu) {
  vector[rows(mu)] valid = to_vector(not_negative(to_matrix(mu)));
  return exp(log(fmax(mu, 1e-300)) * k' - rep_matrix(lgamma(k' + 1), rows(mu))
      + rep_matrix(1e6 * (valid - 1) - fmax(mu, 0), rows(k)));
}
