// An AR(1) series for each site.
matrix autoregressions(matrix z, matrix ar) {
  matrix[rows(z), cols(z)] x;
  for (j in 1:cols(z)) {
    x[:, j] = autoregression(z[:, j], ar[:, j]);
  }
  return x;
}
