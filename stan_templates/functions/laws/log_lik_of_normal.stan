// The normal log density of each value.
vector log_lik_of_normal(vector y, vector mu, vector sigma) {
  return -0.5 * square((y - mu) ./ sigma) - log(sigma) - 0.5 * log(2 * pi());
}
