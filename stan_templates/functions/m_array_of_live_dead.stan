// The log-likelihood of each row of an m-array of live and dead encounters, for survival phi,
// detection p and reporting r.
// The multinomial coefficient is left out. Rates are by years since marking, and by step.
vector m_array_of_live_dead(array[] matrix m, array[] int released, array[] vector phi, array[] vector p, array[] vector r) {
  int steps = rows(phi[1]);
  int ages = size(m);
  vector[size(released)] log_lik = rep_vector(0, size(released));
  for (i in 1:size(released)) {
    for (age in 1:ages) {
      if (sum(m[age, i]) > 0) {
        vector[2 * steps] cells = rep_vector(0, 2 * steps);
        real at_large = 1;  // alive, and not yet met again
        real unnoticed = 0;  // dead, and never met again
        for (t in released[i]:steps) {
          int a = min(age + t - released[i], ages);
          cells[t] = at_large * phi[a, t] * p[a, t];
          cells[steps + t] = at_large * (1 - phi[a, t]) * r[a, t];
          unnoticed += at_large * (1 - phi[a, t]) * (1 - r[a, t]);
          at_large *= phi[a, t] * (1 - p[a, t]);
        }
        log_lik[i] += weighted_log(m[age, i]', append_row(cells, unnoticed + at_large));
      }
    }
  }
  return log_lik;
}
