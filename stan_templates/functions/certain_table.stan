// 1 where an amount (rows) is a value k (columns), and 0 elsewhere.
matrix certain_table(vector k, vector amount) {
  return not_negative(0.5 - abs(rep_matrix(amount, rows(k)) - rep_matrix(k', rows(amount))));
}
