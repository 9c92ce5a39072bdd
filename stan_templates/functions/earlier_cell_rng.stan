// One cell of a table that was regrouped by `from`, given the chance that each new cell leads
// `onward` to what has been drawn.
vector earlier_cell_rng(vector table, array[] int from, vector onward) {
  vector[rows(table) + 1] leads = rep_vector(0, rows(table) + 1);
  leads[from] = to_vector(rep_matrix(onward, size(from) %/% rows(onward)));
  return cell_rng(table .* head(leads, rows(table)));
}
