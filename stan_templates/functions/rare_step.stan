// An amount with a given mean and very nearly a given variance, from standard normal z. Like a
// count of rare events it is often all but zero. `shift` was fitted to give that variance.
real rare_step(real mu, real sigma2, real z) {
  real r = (square(mu) + 1e-18) / (sigma2 + 1e-9);
  real shift = sqrt(r) - 0.437 * pow(log1p(square(1.468 / r)) + 1e-12, 0.77);
  return mu * 0.4 * ramp((z + shift) / 0.4) / (sqrt(1.16) * ramp(shift / sqrt(1.16)));
}
