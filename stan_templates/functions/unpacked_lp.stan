// The unconstrained scale, from the sampler's. A matrix of low rank undoes the strongest
// correlations, and sinh draws in the longest tails.
vector unpacked_lp(vector raw, matrix left, matrix right, array[] int tailed, matrix tails) {
  vector[rows(raw)] x = raw;
  if (cols(left) > 0) {
    x += left * (right * raw);
  }
  if (size(tailed) > 0) {
    vector[size(tailed)] u = x[tailed];
    target += sum(log(cosh(u)));
    x[tailed] = tails[:, 1] + tails[:, 2] .* sinh(u);
  }
  return x;
}
