// Amounts between 0 and n with the means of Binomial(n, p), and very nearly its variances, from
// standard normal z. All sites share p, so its probit h and its spread are worked out beforehand.
row_vector shared_binomial_step(row_vector n, real h, real spread, row_vector z) {
  int sites = cols(z);
  row_vector[sites] r = log1p(spread ./ (n + 1e-9)) / (square(h) + 1e-6);
  row_vector[sites] v = r .* (1 + r .* (1 + r));
  return n .* Phi(h * sqrt(1 + v) + sqrt(v) .* z);
}
