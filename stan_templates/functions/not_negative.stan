// 1 where x is zero or more, but for rounding, and 0 elsewhere.
matrix not_negative(matrix x) {
  return 1 + floor(fmin(fmax(x + 1e-9, -0.5), 0.5));
}
