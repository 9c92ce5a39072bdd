// The log odds of y or more, once each value has a further chance `zero` of being zero.
vector tail_odds_with_extra_zeros(vector y, vector odds, vector zero) {
  return tail_odds_of_mixture({1e100 * (2 * zero_or_more(-y) - 1), odds}, {zero, 1 - zero});
}
