// A Poisson count whose mean is itself uncertain, with the expectation mu and the variance
// `excess`. It is negative binomial, which is exact if that mean has a gamma distribution.
real uncertain_count_lpmf(int y, real mu, real excess) {
  real m = fmax(mu, 1e-3);
  return neg_binomial_2_lpmf(y | m, square(m) / (abs(excess) + 1e-7 * m));
}
