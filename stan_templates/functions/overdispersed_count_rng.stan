// A negative binomial draw, with the variance mu + mu^2 / phi.
real overdispersed_count_rng(real mu, real phi) {
  return count_rng(mu * gamma_rng(phi, phi));
}
