// Stands for a Poisson(mu) draw, from standard normal z. `rare` is 1 if it is often zero.
real poisson_draw(real mu, real z, int rare) {
  return rare ? rare_step(mu, mu, z) : poisson_step(mu, z);
}
