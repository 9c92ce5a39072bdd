// A table of n cells, each the sum of the old cells in one row of the matrix `from`. That is given
// column by column, and is padded with the position after the last old cell.
vector regroup(vector table, array[] int from, int n) {
  int width = size(from) %/% n;
  return to_matrix(append_row(table, 0)[from], n, width) * rep_vector(1, width);
}
