// A Poisson draw for each mean.
vector each_poisson_rng(vector mu) {
  vector[rows(mu)] drawn;
  for (i in 1:rows(mu)) {
    drawn[i] = count_rng(mu[i]);
  }
  return drawn;
}
