// The log chance of the counts y that were `seen`, whose means have the expectations m and the
// variances `excess`. Each is negative binomial, which is exact if its mean has a gamma distribution.
real log_lik_of_counts(vector y, vector seen, vector m, vector excess) {
  vector[rows(y)] shape = square(m) ./ (abs(excess) + 1e-7 * m);
  return dot_product(seen, log_rising(shape, y) + y .* log(m ./ (m + shape)) - shape .* log1p(m ./ shape) - lgamma(y + 1));
}
