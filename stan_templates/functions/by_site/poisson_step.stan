// Positive amounts with the means and variances of Poisson(mu), from standard normal z.
row_vector poisson_step(row_vector mu, row_vector z) {
  row_vector[cols(z)] v = log1p(inv(mu + 1e-9));
  return mu .* exp(sqrt(v) .* z - 0.5 * v);
}
