// The log probability that n[t] animals each did a thing with chance p[t]; 0 * log(0) is 0.
real weighted_log(vector n, vector p) {
  return dot_product(n, log(p + 1e-300));
}
