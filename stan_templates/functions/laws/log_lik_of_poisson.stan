// The Poisson log probability of each count. A trace gives a mean of zero a slope.
vector log_lik_of_poisson(vector y, vector mu) {
  return y .* log(mu + 1e-300) - mu - lgamma(y + 1);
}
