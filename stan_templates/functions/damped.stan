// An innovation v on the log scale, such that a fall multiplies abundance by exp(weight * v). The
// straight line 1 + weight * v might pass below zero.
real damped(real v, real weight) {
  real w = fmax(weight, 1e-12);
  return fmax(v, 0) + expm1(w * fmin(v, 0)) / w;
}
