// The beta log density of each value.
vector log_lik_of_beta(vector y, vector a, vector b) {
  return (a - 1) .* log(fmax(y, 1e-300)) + (b - 1) .* log(fmax(1 - y, 1e-300)) - lbeta(a, b)
      + log_of_condition(1 - zero_or_more(y .* (y - 1)));
}
