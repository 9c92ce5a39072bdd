// The chance of never being encountered after the end of each step, which is 1 for the last.
matrix a_year_later_by_site(matrix chi) {
  return append_row(chi, rep_row_vector(1, cols(chi)))[2:];
}
