// The log of the number of ways to choose y of n. A continuous n may fall short of y by a fraction.
vector log_ways_to_choose(vector n, vector y) {
  vector[rows(y)] enough = zero_or_more(n - y + 1 - 1e-9);
  return lchoose(enough .* n + (1 - enough) .* y, y) + log_of_condition(enough);
}
