// The log chance of a count y, whose mean has the expectation m and the variance `signal`. It is
// negative binomial, which is exact if that mean has a gamma distribution.
real count_log_lik(real y, real m, real signal, real error) {
  real excess = fmax(signal, 0) + fmax(error - fmax(m, 0.5 / pi()), 0);
  real shape = square(m) / (excess + 1e-7 * m);
  return y * log(m / (m + shape)) - shape * log1p(m / shape) - lbeta(shape, y + 1) - log(shape + y);
}
