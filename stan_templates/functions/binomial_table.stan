// The binomial chance of each value k (columns) in each case (rows), or 0 if p is out of range.
matrix binomial_table(vector k, vector n, vector p) {
  matrix[rows(n), rows(k)] kept = rep_matrix(k', rows(n));
  matrix[rows(n), rows(k)] lost = rep_matrix(n, rows(k)) - kept;
  vector[rows(n)] valid = to_vector(not_negative(to_matrix(p .* (1 - p))));
  return not_negative(lost) .* exp(lchoose(kept + fmax(lost, 0), kept)
      + rep_matrix(log(fmax(p, 1e-300)), rows(k)) .* kept
      + rep_matrix(log(fmax(1 - p, 1e-300)), rows(k)) .* fmax(lost, 0)
      + rep_matrix(1e6 * (valid - 1), rows(k)));
}
