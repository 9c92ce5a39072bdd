// Stands for a count with a given mean and variance, from standard normal z. `rare` is 1 if it is
// often zero.
real count_draw(real mu, real sigma2, real z, int rare) {
  return rare ? rare_step(mu, sigma2, z) : positive_step(mu, sigma2, z);
}
