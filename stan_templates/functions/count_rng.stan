// A Poisson draw, with a mean that Stan's integers can hold.
real count_rng(real mu) {
  return poisson_rng(fmin(fmax(mu, 1e-12), 1e9));
}
