// Log densities but for that of zero, which is nothing beside a chance of exactly zero.
vector apart_from_zero(vector y, vector log_lik) {
  vector[rows(y)] other = 1 - zero_or_more(-abs(y));
  return other .* log_lik + log_of_condition(other);
}
