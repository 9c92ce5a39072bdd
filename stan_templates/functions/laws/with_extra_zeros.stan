// Log probabilities, once each value has a further chance `zero` of being zero.
vector with_extra_zeros(vector y, vector log_lik, vector zero) {
  return log_sum_exp(log(1 - zero + 1e-300) + log_lik, log(zero + 1e-300)
      + log_of_condition(zero_or_more(-abs(y))));
}
