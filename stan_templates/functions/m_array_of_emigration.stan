// The log-likelihood of each row of an m-array of live and dead encounters (Burnham 1993), for
// survival phi, detection p, reporting r and fidelity f. An emigrant can only be found dead.
// The multinomial coefficient is left out. Rates are by years since marking, and by step.
vector m_array_of_emigration(array[] matrix m, array[] int released, array[] vector phi, array[] vector p, array[] vector r, array[] vector f) {
  int steps = rows(phi[1]);
  int ages = size(m);
  vector[size(released)] log_lik = rep_vector(0, size(released));
  for (i in 1:size(released)) {
    for (age in 1:ages) {
      if (sum(m[age, i]) > 0) {
        vector[2 * steps] cells = rep_vector(0, 2 * steps);
        real present = 1;  // alive in the study area, and not yet met again
        real away = 0;  // alive elsewhere
        real unnoticed = 0;  // dead, and never met again
        for (t in released[i]:steps) {
          int a = min(age + t - released[i], ages);
          real dying = (present + away) * (1 - phi[a, t]);
          real staying = present * phi[a, t] * f[a, t];
          cells[t] = staying * p[a, t];
          cells[steps + t] = dying * r[a, t];
          unnoticed += dying * (1 - r[a, t]);
          away = phi[a, t] * (away + present * (1 - f[a, t]));
          present = staying * (1 - p[a, t]);
        }
        log_lik[i] += weighted_log(m[age, i]', append_row(cells, unnoticed + present + away));
      }
    }
  }
  return log_lik;
}
