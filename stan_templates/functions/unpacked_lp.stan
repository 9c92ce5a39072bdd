// The unconstrained scale, from the sampler's. A matrix of low rank undoes the strongest
// correlations, sinh draws in long tails, and a bend makes exp(x) or exp(-x) linear when large.
vector unpacked_lp(vector raw, matrix left, matrix right, array[] int tailed, matrix tails,
    array[] int bent, matrix bends) {
  vector[rows(raw)] x = raw;
  if (cols(left) > 0) {
    x += left * (right * raw);
  }
  if (size(tailed) > 0) {
    vector[size(tailed)] u = x[tailed];
    target += sum(log(cosh(u)));
    x[tailed] = tails[:, 1] + tails[:, 2] .* sinh(u);
  }
  if (size(bent) > 0) {
    vector[size(bent)] v = x[bent];
    vector[size(bent)] ramped = log1p_exp(v);
    vector[size(bent)] logged = log(ramped);
    target += sum(v - ramped - logged);
    x[bent] = bends[:, 1] + bends[:, 2] .* logged;
  }
  return x;
}
