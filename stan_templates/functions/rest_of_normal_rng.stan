// The rest of a multivariate normal vector, given its first elements. It conditions on one at a
// time, since the covariance is singular if a stage has no noise of its own.
vector rest_of_normal_rng(vector mu, matrix Sigma, vector given) {
  vector[rows(mu)] x = mu;
  matrix[rows(mu), rows(mu)] P = Sigma;
  for (i in 1:rows(mu)) {
    if (P[i, i] > 1e-11 * abs(Sigma[i, i])) {
      real value = x[i] + sqrt(P[i, i]) * normal_rng(0, 1);
      if (i <= rows(given)) {
        value = given[i];
      }
      vector[rows(mu)] K = P[:, i] / P[i, i];
      x += K * (value - x[i]);
      P -= K * P[i];
    }
  }
  return x[(rows(given) + 1):rows(mu)];
}
