// For each pair of sites, the value at the one that an animal moves to, which is the column.
matrix at_destination(row_vector x) {
  return rep_matrix(x, cols(x));
}
