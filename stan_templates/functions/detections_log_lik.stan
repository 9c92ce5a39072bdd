// The binomial log probabilities of seeing y animals of n, where n need not be whole.
vector detections_log_lik(vector y, vector n, vector p) {
  return lchoose(n, y) + y .* log(p + 1e-300) + (n - y) .* log(1 - p + 1e-300);
}
