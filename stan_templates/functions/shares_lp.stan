// A simplex from its isometric log-ratios, with the Jacobian.
vector shares_lp(vector x) {
  vector[rows(x) + 1] logs;
  real later = 0;
  for (back in 1:rows(x)) {
    int k = rows(x) + 1 - back;
    real w = x[k] / sqrt(k * (k + 1.0));
    logs[k + 1] = later - k * w;
    later += w;
  }
  logs[1] = later;
  logs = log_softmax(logs);
  target += sum(logs);
  return exp(logs);
}
