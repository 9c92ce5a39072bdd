// The variances of counts, but no less than that of a normal density whose peak is one.
row_vector variances_of_counts(row_vector sigma2) {
  return fmax(sigma2, 1 / (2 * pi()));
}
