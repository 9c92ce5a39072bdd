// The log probability of each live-dead history given its first capture. Survival phi[t] and
// reporting r[t] are of the interval that ends with occasion t, which has detection p[t].
vector histories_of_live_dead(array[] int met, array[] int begins, vector phi, vector p, vector r) {
  vector[size(begins) - 1] log_lik;
  for (i in 1:(size(begins) - 1)) {
    real known = 0;  // the log probability up to its latest capture
    real alive = 1;  // since then: alive, and not seen
    real dead = 0;  // and found, or not, as in its history
    for (t in begins[i]:(begins[i + 1] - 1)) {
      if (met[t] == 1) {
        known += log(alive * phi[t] * p[t]);
        alive = 1;
        dead = 0;
      } else if (met[t] == 2) {
        dead = alive * (1 - phi[t]) * r[t];
        alive = 0;
      } else {
        dead += alive * (1 - phi[t]) * (1 - r[t]);
        alive *= phi[t] * (1 - p[t]);
      }
    }
    log_lik[i] = known + log(alive + dead);
  }
  return log_lik;
}
