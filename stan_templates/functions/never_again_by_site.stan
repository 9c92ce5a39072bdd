// The chance of never being encountered after the start of each step, at each site. In a step an
// animal dies unnoticed with chance `gone`, and survives unseen with chance `unseen`.
matrix never_again_by_site(matrix gone, matrix unseen) {
  int steps = rows(gone);
  matrix[steps, cols(gone)] chi;
  row_vector[cols(gone)] later = rep_row_vector(1, cols(gone));
  for (back in 1:steps) {
    int t = steps + 1 - back;
    later = unseen[t] .* later + gone[t];
    chi[t] = later;
  }
  return chi;
}
