// The log probability of each live-dead history given its first capture (Burnham 1993). Survival
// phi[t], reporting r[t] and permanent emigration e[t] are of the interval that ends with occasion
// t, which has detection p[t]. An emigrant can only be found dead.
vector histories_of_emigration(array[] int met, array[] int begins, vector phi, vector p, vector r, vector e) {
  vector[size(begins) - 1] log_lik;
  for (i in 1:(size(begins) - 1)) {
    real known = 0;  // the log probability up to its latest capture
    real present = 1;  // since then: alive in the study area, and not seen
    real away = 0;  // alive elsewhere
    real dead = 0;  // and found, or not, as in its history
    for (t in begins[i]:(begins[i + 1] - 1)) {
      if (met[t] == 1) {
        known += log(present * phi[t] * (1 - e[t]) * p[t]);
        present = 1;
        away = 0;
        dead = 0;
      } else if (met[t] == 2) {
        dead = (present + away) * (1 - phi[t]) * r[t];
        present = 0;
        away = 0;
      } else {
        dead += (present + away) * (1 - phi[t]) * (1 - r[t]);
        away = phi[t] * (away + present * e[t]);
        present *= phi[t] * (1 - e[t]) * (1 - p[t]);
      }
    }
    log_lik[i] = known + log(present + away + dead);
  }
  return log_lik;
}
