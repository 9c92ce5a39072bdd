// The Bernoulli log probability of each 0 or 1.
vector log_lik_of_bernoulli(vector y, vector p) {
  return y .* log(p + 1e-300) + (1 - y) .* log1m((1 - 1e-16) * p)
      + log_of_condition(zero_or_more(1 - y));
}
