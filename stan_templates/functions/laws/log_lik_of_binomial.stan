// The binomial log probability of each count.
vector log_lik_of_binomial(vector y, vector n, vector p) {
  return log_ways_to_choose(n, y) + y .* log(p + 1e-300) + (n - y) .* log1m((1 - 1e-16) * p);
}
