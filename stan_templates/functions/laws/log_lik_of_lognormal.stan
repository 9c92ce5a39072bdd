// The lognormal log density of each value.
vector log_lik_of_lognormal(vector y, vector mu, vector sigma) {
  vector[rows(y)] log_y = log(fmax(y, 1e-300));
  return log_lik_of_normal(log_y, mu, sigma) - log_y + log_of_condition(1 - zero_or_more(-y));
}
