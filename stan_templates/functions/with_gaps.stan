// A covariate with estimates in its gaps. `at` is 0 where it is known.
vector with_gaps(vector known, vector gaps, array[] int at) {
  vector[rows(known)] filled = known;
  for (t in 1:rows(known)) {
    if (at[t] > 0) {
      filled[t] = gaps[at[t]];
    }
  }
  return filled;
}
