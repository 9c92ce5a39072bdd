// A table with a 1 in one cell, which is drawn in proportion to its weight.
vector cell_rng(vector weights) {
  int n = rows(weights);
  real drawn = categorical_rng(weights / sum(weights));
  return fmax(1 - abs(linspaced_vector(n, 1, n) - drawn), 0);
}
