// A value whose error grows in proportion to a mean that has the expectation mu and the variance
// `signal`. It is a shifted gamma, which tends to a normal as the signal does to zero.
real skewed_normal_lpdf(real y, real mu, real signal, real error) {
  real m = fmax(mu, 1e-12);
  real sigma = sqrt(signal + error);
  real skew = fmax(signal * (signal + 2 * error) / (m * sigma ^ 3), 1e-4);
  real u = fmax(skew * (y - m) / sigma, 1e-9 - 1);
  real shape = inv_square(skew);
  return shape * (log1p(u) - u) - log1p(u) - log(sqrt(2 * pi()) * sigma) - inv(12 * shape + 0.4);
}
