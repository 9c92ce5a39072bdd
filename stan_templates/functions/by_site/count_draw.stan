// Stands for a count at each site with a given mean and variance, from standard normal z. `rare`
// is 1 if it is often zero.
row_vector count_draw(row_vector mu, row_vector sigma2, row_vector z, int rare) {
  return rare ? rare_step(mu, sigma2, z) : positive_step(mu, sigma2, z);
}
