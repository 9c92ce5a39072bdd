// A positive amount with the mean and variance of Poisson(mu), from standard normal z.
real poisson_step(real mu, real z) {
  real v = log1p(inv(mu + 1e-9));
  return mu * exp(sqrt(v) * z - 0.5 * v);
}
