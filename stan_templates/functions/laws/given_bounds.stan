// Log densities given that each value is between bounds, which has the log chance `log_mass`. The
// `room` to the nearer bound is negative outside them.
vector given_bounds(vector log_lik, vector room, vector log_mass) {
  return log_lik - fmax(log_mass, -1e50) + log_of_condition(zero_or_more(room));
}
