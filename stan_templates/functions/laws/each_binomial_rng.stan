// A binomial draw for each n and p.
vector each_binomial_rng(vector n, vector p) {
  vector[rows(n)] drawn;
  for (i in 1:rows(n)) {
    drawn[i] = detections_rng(n[i], p[i]);
  }
  return drawn;
}
