// From the chance of each record in each cell, the chances of all outcomes in one vector: those of
// no record, those of each record in turn, then 1 for where nobody looked and 0 for the impossible.
vector chances_of_outcomes(array[] vector recorded) {
  int cells = rows(recorded[1]);
  vector[cells] missed = rep_vector(1, cells);
  vector[size(recorded) * cells] chances;
  for (k in 1:size(recorded)) {
    chances[((k - 1) * cells + 1):(k * cells)] = recorded[k];
    missed -= recorded[k];
  }
  return append_row(append_row(missed, chances), [1, 0]');
}
