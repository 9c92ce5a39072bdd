// The chance of going unnoticed, for each tail. Steps run from the last backwards.
// Position 1 is for when survival is certain, nobody looked or none leaves, and the rates follow.
vector chi_of_emigration(array[] int at_large, vector survival, array[,] int survival_at, vector detection, array[,] int detection_at, vector reporting, array[,] int reporting_at, vector emigration, array[,] int emigration_at) {
  vector[rows(survival) + 1] surviving = append_row(1, survival);
  vector[rows(detection) + 1] missed = append_row(1, 1 - detection);
  vector[rows(reporting) + 1] unreported = append_row(1, 1 - reporting);
  vector[rows(emigration) + 1] leaving = append_row(0, emigration);
  vector[at_large[1]] chi = rep_vector(1, at_large[1]);
  vector[at_large[1]] away = chi;  // the same for an animal that has left
  for (t in 1:size(at_large)) {
    int n = at_large[t];
    vector[n] phi = surviving[survival_at[t, 1:n]];
    vector[n] gone = (1 - phi) .* unreported[reporting_at[t, 1:n]];
    vector[n] leaves = leaving[emigration_at[t, 1:n]];
    chi[1:n] = gone + phi .* (leaves .* away[1:n] + (1 - leaves) .* missed[detection_at[t, 1:n]] .* chi[1:n]);
    away[1:n] = gone + phi .* away[1:n];
  }
  return chi;
}
