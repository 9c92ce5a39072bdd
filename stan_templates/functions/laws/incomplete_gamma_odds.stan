// The log odds that a Gamma(a, 1) value is below x. A continued fraction gives the smaller tail, by
// Lentz's method.
vector incomplete_gamma_odds(vector a, vector x) {
  int n = rows(x);
  vector[n] high = zero_or_more(x - a - 1);
  vector[n] near = (1 - high) .* x;
  vector[n] far = high ./ (x + (1 - high));
  vector[n] fraction = rep_vector(1, n);
  vector[n] c = rep_vector(1, n);
  vector[n] d = rep_vector(0, n);
  real k = 0;
  real change = 1;
  while (k < 8 || (change > 1e-10 && k < 5000)) {
    vector[n] odd = (k + 1 - a) .* far - (a + k) .* near ./ ((a + 2 * k) .* (a + 2 * k + 1));
    vector[n] even = (k + 1) * (far + near ./ ((a + 2 * k + 1) .* (a + 2 * k + 2)));
    vector[n] c_odd = 1 + odd ./ c;
    vector[n] d_odd = inv(1 + odd .* d);
    c = 1 + even ./ c_odd;
    d = inv(1 + even .* d_odd);
    vector[n] factor = c_odd .* d_odd .* c .* d;
    fraction .*= factor;
    change = sqrt(dot_self(factor - 1));
    k += 1;
  }
  vector[n] log_tail = a .* log(x + 1e-300) - x - lgamma(a)
      - log((high .* x + (1 - high) .* a) .* fraction);
  return (1 - 2 * high) .* (log_tail - log_of_rest(log_tail));
}
