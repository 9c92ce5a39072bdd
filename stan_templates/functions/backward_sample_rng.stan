// A path of the states given all the counts, with a row for each year: each state is drawn given
// the one after it (Carter and Kohn 1994, Fruhwirth-Schnatter 1994).
matrix backward_sample_rng(vector history, array[] int animals, int n_years, int first, int last) {
  int n = size(animals);
  matrix[n * (2 + 3 * n), n_years] years = to_matrix(history, n * (2 + 3 * n), n_years);
  matrix[n_years, n] path = rep_matrix(not_a_number(), n_years, n);
  vector[n] drawn = rep_vector(0, n);
  for (back in first:last) {
    int t = first + last - back;
    matrix[n, 2 + 3 * n] year = to_matrix(years[:, t], n, 2 + 3 * n);
    vector[n] x = year[:, 1];
    matrix[n, n] P = year[:, 2:(n + 1)];
    vector[n] x_next = year[:, n + 2];
    matrix[n, n] P_next = year[:, (n + 3):(2 * n + 2)];
    matrix[n, n] A = year[:, (2 * n + 3):(3 * n + 2)];
    if (t == last) {
      drawn = rest_of_normal_rng(x, P, rep_vector(0, 0));
    } else {
      matrix[2 * n, 2 * n] joint = append_row(append_col(P_next, A * P), append_col(P * A', P));
      drawn = rest_of_normal_rng(append_row(x_next, x), joint, drawn);
    }
    path[t, :] = above_zero(drawn, P, animals)';
  }
  return path;
}
