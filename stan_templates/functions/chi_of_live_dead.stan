// The chance of never being met again, for each tail. Steps run from the last backwards.
// Position 1 of detection and of reporting is for when nobody looked, and their rates follow.
vector chi_of_live_dead(array[] int at_large, vector survival, array[,] int survival_at, vector detection, array[,] int detection_at, vector reporting, array[,] int reporting_at) {
  vector[rows(detection) + 1] missed = append_row(1, 1 - detection);
  vector[rows(reporting) + 1] unreported = append_row(1, 1 - reporting);
  vector[at_large[1]] chi = rep_vector(1, at_large[1]);
  for (t in 1:size(at_large)) {
    int n = at_large[t];
    vector[n] phi = survival[survival_at[t, 1:n]];
    chi[1:n] = (1 - phi) .* unreported[reporting_at[t, 1:n]] + phi .* missed[detection_at[t, 1:n]] .* chi[1:n];
  }
  return chi;
}
