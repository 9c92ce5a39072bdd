// An amount between 0 and n with the mean of Binomial(n, p), and very nearly its variance, from
// standard normal z. The fraction is normal on the probit scale, with variance v.
real binomial_step(real n, real p, real z) {
  real inside = 1e-12 + (1 - 2e-12) * p;
  real h = inv_Phi(inside);
  real h2 = square(h) + 1e-6;
  real r = log1p(2 * pi() * h2 * exp(h2) * inside * (1 - inside) / (n + 1e-9)) / h2;
  real v = r * (1 + r * (1 + r));
  return n * Phi(h * sqrt(1 + v) + sqrt(v) * z);
}
