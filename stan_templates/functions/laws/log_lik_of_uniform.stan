// The uniform log density of each value.
vector log_lik_of_uniform(vector y, vector low, vector high) {
  return log_of_condition(zero_or_more((y - low) .* (high - y))) - log(high - low);
}
