// The exponential log density of each value.
vector log_lik_of_exponential(vector y, vector rate) {
  return log(rate) - rate .* y + log_of_condition(zero_or_more(y));
}
