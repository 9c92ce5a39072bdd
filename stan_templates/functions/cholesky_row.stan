// The last row of the Cholesky factor of n effects, from their correlations below the diagonal,
// row after row.
vector cholesky_row(vector r, int n) {
  matrix[n, n] C = identity_matrix(n);
  int at = 1;
  for (i in 2:n) {
    for (j in 1:(i - 1)) {
      C[i, j] = r[at];
      C[j, i] = r[at];
      at += 1;
    }
  }
  return cholesky_decompose(C)[n]';
}
