// The log probability of each marked animal's recovery, or of none. Survival phi[t] and reporting
// r[t] are of the interval that occasion t ends.
vector histories_of_recoveries(array[] int met, array[] int begins, vector phi, vector r) {
  vector[size(begins) - 1] log_lik;
  for (i in 1:(size(begins) - 1)) {
    real alive = 1;
    real dead = 0;  // and found, or not, as in its history
    for (t in begins[i]:(begins[i + 1] - 1)) {
      if (met[t] == 2) {
        dead = alive * (1 - phi[t]) * r[t];
        alive = 0;
      } else {
        dead += alive * (1 - phi[t]) * (1 - r[t]);
        alive *= phi[t];
      }
    }
    log_lik[i] = log(alive + dead);
  }
  return log_lik;
}
