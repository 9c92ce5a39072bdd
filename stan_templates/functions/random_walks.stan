// A walk for each site.
matrix random_walks(matrix steps) {
  matrix[rows(steps) + 1, cols(steps)] x;
  for (j in 1:cols(steps)) {
    x[:, j] = random_walk(steps[:, j]);
  }
  return x;
}
