// The log chances that y of n are seen, each with a chance from Beta(a, b); n need not be whole.
vector beta_detections_log_lik(vector y, vector n, vector a, vector b) {
  return lchoose(n, y) + lbeta(y + a, n - y + b) - lbeta(a, b);
}
