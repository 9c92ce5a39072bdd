// lgamma(x + n) - lgamma(x), to within 1e-7 however large x is. Four steps of the gamma function's
// recurrence lead to where Stirling's formula holds, with its remainder as a continued fraction.
vector log_rising(vector x, vector n) {
  vector[rows(x)] low = x + 4;
  vector[rows(x)] high = low + n;
  vector[rows(x)] low_steps = x .* (x + 3);
  vector[rows(x)] high_steps = (x + n) .* (high - 1);
  return (low - 0.5) .* log1p(n ./ low) + n .* (log(high) - 1)
      + inv(12 * high + 2 ./ (5 * high + 53.0 / 42 ./ high))
      - inv(12 * low + 2 ./ (5 * low + 53.0 / 42 ./ low))
      + log(low_steps .* (low_steps + 2) ./ (high_steps .* (high_steps + 2)));
}
