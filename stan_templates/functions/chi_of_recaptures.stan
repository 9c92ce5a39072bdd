// The chance of never being seen again, for each tail. Steps run from the last backwards.
// Position 1 of detection is for an occasion on which nobody looked, and its rates follow.
vector chi_of_recaptures(array[] int at_large, vector survival, array[,] int survival_at, vector detection, array[,] int detection_at) {
  vector[rows(detection) + 1] missed = append_row(1, 1 - detection);
  vector[at_large[1]] chi = rep_vector(1, at_large[1]);
  for (t in 1:size(at_large)) {
    int n = at_large[t];
    chi[1:n] = 1 - survival[survival_at[t, 1:n]] .* (1 - missed[detection_at[t, 1:n]] .* chi[1:n]);
  }
  return chi;
}
