// The binomial log probability of seeing y animals of n, where n need not be whole.
real log_lik_of_detection(real y, real n, real p) {
  if (n <= y - 1) {
    return negative_infinity();
  }
  return lchoose(n, y) + y * log(p + 1e-300) + (n - y) * log(1 - p + 1e-300);
}
