// The log density of the values y that were `seen`, whose errors grow in proportion to means that
// have the expectations m and the variances `signal`. Each is a shifted gamma, which tends to a
// normal as the signal does to zero.
real log_lik_of_skewed(vector y, vector seen, vector m, vector signal, vector error) {
  vector[rows(y)] sd = sqrt(signal + error);
  vector[rows(y)] skew = fmax(signal .* (signal + 2 * error) ./ (m .* sd .* square(sd)), 1e-4);
  vector[rows(y)] u = fmax(skew .* (y - m) ./ sd, 1e-9 - 1);
  vector[rows(y)] shape = inv_square(skew);
  return dot_product(seen, shape .* (log1p(u) - u) - log1p(u) - log(sqrt(2 * pi()) * sd) - inv(12 * shape + 0.4));
}
