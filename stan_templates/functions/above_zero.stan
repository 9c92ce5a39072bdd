// A drawn state with no negative number of animals. The lowest is conditioned to be a mere trace,
// and so on, which leaves a well-counted total as it was.
vector above_zero(vector drawn, matrix Sigma, array[] int animals) {
  int n = rows(drawn);
  real trace = 1e-6;
  vector[n] x = drawn;
  matrix[n, n] P = Sigma;
  int rounds = 0;
  while (rounds < n && min(x .* to_vector(animals)) < 0) {
    vector[n] sizes = x .* to_vector(animals);  // CmdStan sorts an expression wrongly
    int i = sort_indices_asc(sizes)[1];
    if (P[i, i] > 1e-9) {
      vector[n] K = P[:, i] / P[i, i];
      x += K * (trace - x[i]);
      P -= K * P[i];
    }
    x[i] = trace;
    rounds += 1;
  }
  return x;
}
