// For each origin, the sum over all destinations.
row_vector row_sums(matrix x) {
  return (x * rep_vector(1, cols(x)))';
}
