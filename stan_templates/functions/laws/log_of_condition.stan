// The log of a condition of 0 or 1. A vast number stands for minus infinity, which has no slope.
vector log_of_condition(vector holds) {
  return 1e100 * (holds - 1);
}
