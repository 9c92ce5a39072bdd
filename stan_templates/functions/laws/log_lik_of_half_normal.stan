// The half-normal log density of each value.
vector log_lik_of_half_normal(vector y, vector sigma) {
  return log_lik_of_normal(y, rep_vector(0, rows(y)), sigma) + log2()
      + log_of_condition(zero_or_more(y));
}
