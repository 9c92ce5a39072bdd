// 1 where x is zero or more, and 0 elsewhere.
row_vector step_row_vector(row_vector x) {
  row_vector[cols(x)] y;
  for (i in 1:cols(x)) {
    y[i] = step(x[i]);
  }
  return y;
}
