// Stands for a Poisson(mu) draw at each site, from standard normal z. `rare` is 1 if it is often
// zero.
row_vector poisson_draw(row_vector mu, row_vector z, int rare) {
  return rare ? rare_step(mu, mu, z) : poisson_step(mu, z);
}
