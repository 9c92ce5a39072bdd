// The log probability of each capture history given its first capture (Cormack-Jolly-Seber).
// Survival phi[t] leads to occasion t, which has detection p[t].
vector histories_of_recaptures(array[] int met, array[] int begins, vector phi, vector p) {
  vector[size(begins) - 1] log_lik;
  for (i in 1:(size(begins) - 1)) {
    real known = 0;  // the log probability up to its latest capture
    real alive = 1;  // since then: alive, and not seen
    real dead = 0;
    for (t in begins[i]:(begins[i + 1] - 1)) {
      if (met[t] == 1) {
        known += log(alive * phi[t] * p[t]);
        alive = 1;
        dead = 0;
      } else {
        dead += alive * (1 - phi[t]);
        alive *= phi[t] * (1 - p[t]);
      }
    }
    log_lik[i] = known + log(alive + dead);
  }
  return log_lik;
}
