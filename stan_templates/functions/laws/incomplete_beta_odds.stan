// The log odds that a Beta(alpha, beta) value is below inv_logit(logit_x). A continued fraction
// gives the smaller tail, by Lentz's method.
vector incomplete_beta_odds(vector alpha, vector beta, vector logit_x) {
  int n = rows(logit_x);
  vector[n] high = zero_or_more(logit_x - log((alpha + 1) ./ (beta + 1)));
  vector[n] a = (1 - high) .* alpha + high .* beta;
  vector[n] b = (1 - high) .* beta + high .* alpha;
  vector[n] z = (1 - 2 * high) .* logit_x;
  vector[n] x = inv_logit(z);
  vector[n] fraction = rep_vector(1, n);
  vector[n] c = rep_vector(1, n);
  vector[n] d = rep_vector(0, n);
  real k = 0;
  real change = 1;
  while (k < 8 || (change > 1e-10 && k < 5000)) {
    vector[n] common = x ./ (a + (2 * k + 1));
    vector[n] odd = -(a + k) .* (a + b + k) .* common ./ (a + 2 * k);
    vector[n] even = (k + 1) * (b - (k + 1)) .* common ./ (a + (2 * k + 2));
    vector[n] c_odd = 1 + odd ./ c;
    vector[n] d_odd = inv(1 + odd .* d);
    c = 1 + even ./ c_odd;
    d = inv(1 + even .* d_odd);
    vector[n] factor = c_odd .* d_odd .* c .* d;
    fraction .*= factor;
    change = sqrt(dot_self(factor - 1));
    k += 1;
  }
  vector[n] log_tail = a .* log_inv_logit(z) + b .* log_inv_logit(-z) - lbeta(a, b)
      - log(a .* fraction);
  return (1 - 2 * high) .* (log_tail - log_of_rest(log_tail));
}
