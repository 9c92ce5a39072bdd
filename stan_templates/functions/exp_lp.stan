// exp(x), with its Jacobian.
vector exp_lp(vector x) {
  target += sum(x);
  return exp(x);
}
