// 1 where x is zero or more, and 0 elsewhere.
vector step_vector(vector x) {
  vector[rows(x)] y;
  for (i in 1:rows(x)) {
    y[i] = step(x[i]);
  }
  return y;
}
