// The chance of never being found dead, for each tail. Steps run from the last backwards.
// Position 1 of reporting is for a step in which nobody looked, and its rates follow.
vector chi_of_recoveries(array[] int at_large, vector survival, array[,] int survival_at, vector reporting, array[,] int reporting_at) {
  vector[rows(reporting) + 1] unreported = append_row(1, 1 - reporting);
  vector[at_large[1]] chi = rep_vector(1, at_large[1]);
  for (t in 1:size(at_large)) {
    int n = at_large[t];
    vector[n] phi = survival[survival_at[t, 1:n]];
    chi[1:n] = (1 - phi) .* unreported[reporting_at[t, 1:n]] + phi .* chi[1:n];
  }
  return chi;
}
