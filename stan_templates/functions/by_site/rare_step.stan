// Amounts with given means and very nearly given variances, from standard normal z. Like counts
// of rare events they are often all but zero. `shift` was fitted to give those variances.
row_vector rare_step(row_vector mu, row_vector sigma2, row_vector z) {
  row_vector[cols(z)] r = (square(mu) + 1e-18) ./ (sigma2 + 1e-9);
  row_vector[cols(z)] shift = sqrt(r) - 0.437 * pow(log1p(square(1.468 ./ r)) + 1e-12, 0.77);
  return 0.4 * mu .* ramp((z + shift) / 0.4) ./ (sqrt(1.16) * ramp(shift / sqrt(1.16)));
}
