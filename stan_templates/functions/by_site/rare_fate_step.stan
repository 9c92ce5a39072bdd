// Stands for Binomial(n, p) when few animals succeed (side 1), or few fail (side -1).
row_vector rare_fate_step(row_vector n, row_vector p, row_vector z, int side) {
  row_vector[cols(z)] few = n .* (0.5 + side * (p - 0.5));
  return n * (1 - side) / 2 + side * fmin(rare_step(few, n .* p .* (1 - p), side * z), n);
}
