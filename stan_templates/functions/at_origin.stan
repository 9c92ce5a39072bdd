// For each pair of sites, the value at the one that an animal leaves, which is the row.
matrix at_origin(row_vector x) {
  return rep_matrix(x', cols(x));
}
