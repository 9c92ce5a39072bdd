// A smooth max(x, 0): its mean when standard normal noise is added to x.
row_vector ramp(row_vector x) {
  return x .* Phi(x) + exp(-0.5 * square(x)) / sqrt(2 * pi());
}
