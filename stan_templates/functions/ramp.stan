// A smooth max(x, 0): its mean when standard normal noise is added to x.
real ramp(real x) {
  return x * Phi(x) + exp(-0.5 * square(x)) / sqrt(2 * pi());
}
