// A negative binomial draw for each mean, with the variance mu + mu^2 / phi.
vector each_neg_binomial_2_rng(vector mu, vector phi) {
  return each_poisson_rng(mu .* to_vector(gamma_rng(phi, phi)));
}
