// The gamma log density of each value.
vector log_lik_of_gamma(vector y, vector shape, vector rate) {
  return shape .* log(rate) - lgamma(shape) + (shape - 1) .* log(fmax(y, 1e-300)) - rate .* y
      + log_of_condition(1 - zero_or_more(-y));
}
