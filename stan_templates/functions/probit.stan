// The probit of p, kept finite.
real probit(real p) {
  return inv_Phi(1e-12 + (1 - 2e-12) * p);
}
