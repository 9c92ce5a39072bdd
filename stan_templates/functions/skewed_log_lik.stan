// The log density of y, whose error grows in proportion to a mean that has the expectation m and the
// variance `signal`. It is a shifted gamma, which tends to a normal as the signal does to zero.
real skewed_log_lik(real y, real m, real signal, real error) {
  real sd = sqrt(signal + error);
  real skew = fmax(signal * (signal + 2 * error) / (m * sd * square(sd)), 1e-4);
  real u = fmax(skew * (y - m) / sd, 1e-9 - 1);
  real shape = inv_square(skew);
  return shape * (log1p(u) - u) - log1p(u) - log(sqrt(2 * pi()) * sd) - inv(12 * shape + 0.4);
}
