// The log probability of each count among n trials that share a chance from Beta(a, b).
vector log_lik_of_beta_binomial(vector y, vector n, vector a, vector b) {
  return log_ways_to_choose(n, y) + lbeta(y + a, zero_or_more(n - y) .* (n - y) + b) - lbeta(a, b);
}
