// The log density of y, whose error grows in proportion to a mean that has the expectation m and the
// variance `signal`. It is a shifted gamma, which tends to a normal as the signal does to zero.
row_vector skewed_log_liks(row_vector y, row_vector m, row_vector signal, row_vector error) {
  row_vector[cols(y)] sd = sqrt(signal + error);
  row_vector[cols(y)] skew = fmax(signal .* (signal + 2 * error) ./ (m .* sd .* square(sd)), 1e-4);
  row_vector[cols(y)] u = fmax(skew .* (y - m) ./ sd, 1e-9 - 1);
  row_vector[cols(y)] shape = inv_square(skew);
  return shape .* (log1p(u) - u) - log1p(u) - log(sqrt(2 * pi()) * sd) - inv(12 * shape + 0.4);
}
