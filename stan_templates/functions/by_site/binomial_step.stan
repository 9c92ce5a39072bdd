// Amounts between 0 and n with the means of Binomial(n, p), and very nearly its variances, from
// standard normal z. Each fraction is normal on the probit scale, with variance v.
row_vector binomial_step(row_vector n, row_vector p, row_vector z) {
  int sites = cols(z);
  row_vector[sites] inside = 1e-12 + (1 - 2e-12) * p;
  row_vector[sites] h = inv_Phi(inside);
  row_vector[sites] h2 = square(h) + 1e-6;
  row_vector[sites] spread = 2 * pi() * h2 .* exp(h2) .* inside .* (1 - inside);
  row_vector[sites] r = log1p(spread ./ (n + 1e-9)) ./ h2;
  row_vector[sites] v = r .* (1 + r .* (1 + r));
  return n .* Phi(h .* sqrt(1 + v) + sqrt(v) .* z);
}
