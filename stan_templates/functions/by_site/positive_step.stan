// Positive amounts with given means and variances, from standard normal z.
row_vector positive_step(row_vector mu, row_vector sigma2, row_vector z) {
  row_vector[cols(z)] v = log1p((sigma2 + 1e-18) ./ (square(mu) + 1e-18));
  return mu .* exp(sqrt(v) .* z - 0.5 * v);
}
