// The same for counts, whose chances rounding must not carry past one.
vector counts_given_bounds(vector log_lik, vector room, vector log_mass) {
  return given_bounds(log_lik, room, fmax(log_mass, log_lik));
}
