// 1 where x is zero or more, and 0 elsewhere.
matrix step_matrix(matrix x) {
  matrix[rows(x), cols(x)] y;
  for (j in 1:cols(x)) {
    for (i in 1:rows(x)) {
      y[i, j] = step(x[i, j]);
    }
  }
  return y;
}
