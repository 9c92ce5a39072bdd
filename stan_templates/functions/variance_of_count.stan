// The variance of a count, but no less than that of a normal density whose peak is one.
real variance_of_count(real sigma2) {
  return fmax(sigma2, 1 / (2 * pi()));
}
