// A covariate with estimates in its gaps. `at` is 0 where it is known.
matrix with_gaps(matrix known, vector gaps, array[,] int at) {
  matrix[rows(known), cols(known)] filled = known;
  for (t in 1:rows(known)) {
    for (j in 1:cols(known)) {
      if (at[t, j] > 0) {
        filled[t, j] = gaps[at[t, j]];
      }
    }
  }
  return filled;
}
