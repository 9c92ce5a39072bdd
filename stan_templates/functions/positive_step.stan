// A positive amount with a given mean and variance, from standard normal z.
real positive_step(real mu, real sigma2, real z) {
  real v = log1p((sigma2 + 1e-18) / (square(mu) + 1e-18));
  return mu * exp(sqrt(v) * z - 0.5 * v);
}
