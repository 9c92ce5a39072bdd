// As centred_lp, for series of n values that each carry over a share of the one before.
vector centred_series_lp(vector u, int n, vector sd, vector carry, vector step_sd, vector anchor,
    array[] vector guide) {
  vector[rows(u)] z;
  vector[rows(u)] slope = guide[1] - guide[3] .* anchor;
  real effect = 0;
  for (i in 1:rows(u)) {
    int opening = (i - 1) % n == 0;
    real carried = opening ? 0 : carry[i] * effect;
    real s = opening ? sd[i] : step_sd[i];
    real width = inv(sqrt(1 + square(s) * guide[2][i]));
    target += log(width);
    z[i] = width * (u[i] + width * s * (slope[i] - guide[2][i] * carried));
    effect = carried + s * z[i];
  }
  return z;
}
