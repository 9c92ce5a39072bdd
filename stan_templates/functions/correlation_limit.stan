// The least (side -1) or the greatest (side 1) correlation of two effects. r holds the correlations
// of n - 1 earlier effects with each other, then with the first of the two, then with the second.
real correlation_limit(vector r, int n, real side) {
  int among = rows(r) - 2 * (n - 1);
  vector[n] a = cholesky_row(head(r, among + n - 1), n);
  vector[n] b = cholesky_row(append_row(head(r, among), tail(r, n - 1)), n);
  return dot_product(head(a, n - 1), head(b, n - 1)) + side * a[n] * b[n];
}
