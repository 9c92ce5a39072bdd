// Poisson steps for each pair of sites.
matrix poisson_steps(matrix mu, matrix z) {
  return to_matrix(poisson_step(to_row_vector(mu), to_row_vector(z)), rows(z), cols(z));
}
