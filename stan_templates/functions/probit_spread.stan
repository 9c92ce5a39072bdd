// The term of a binomial step's variance that depends on p alone.
real probit_spread(real p) {
  real inside = 1e-12 + (1 - 2e-12) * p;
  real h2 = square(inv_Phi(inside)) + 1e-6;
  return 2 * pi() * h2 * exp(h2) * inside * (1 - inside);
}
