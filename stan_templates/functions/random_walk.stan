// A walk from zero.
vector random_walk(vector steps) {
  return append_row(0, cumulative_sum(steps));
}
