// fmax(x, 0), but quicker on the embedded engine.
row_vector positive_part(row_vector x) {
  return 0.5 * (x + abs(x));
}
