// Stands for Binomial(n, p) when few animals succeed (side 1), or few fail (side -1).
real rare_fate_step(real n, real p, real z, int side) {
  real few = n * (0.5 + side * (p - 0.5));
  return n * (1 - side) / 2 + side * fmin(rare_step(few, n * p * (1 - p), side * z), n);
}
