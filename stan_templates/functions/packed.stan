// A year of the filter's history as one vector: the state given the counts so far, its prediction
// for the next year, and the projection matrix between them.
vector packed(vector x, matrix P, vector x_next, matrix P_next, matrix A) {
  return to_vector(append_col(append_col(append_col(x, P), append_col(x_next, P_next)), A));
}
