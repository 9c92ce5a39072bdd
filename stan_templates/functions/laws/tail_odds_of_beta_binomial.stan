// The log odds that a beta-binomial count is y or more. Each term follows from the last, and their
// common factor cancels.
vector tail_odds_of_beta_binomial(vector y, vector n, vector a, vector b) {
  vector[rows(y)] term = rep_vector(0, rows(y));
  vector[rows(y)] below = rep_vector(-1e100, rows(y));
  vector[rows(y)] above = below;
  real most = max(append_row(n, 0));
  real k = 0;
  while (k < most + 1) {
    vector[rows(y)] reached = zero_or_more(k - y);
    below = log_sum_exp(below, term + log_of_condition(1 - reached));
    above = log_sum_exp(above, term + log_of_condition(reached));
    term += log(fmax(n - k, 1e-9) .* (a + k) ./ ((k + 1) * (fmax(n - k - 1, 0) + b)))
        + log_of_condition(zero_or_more(n - k - 1e-9));
    k += 1;
  }
  return above - below;
}
