// A Binomial(round(n), p) draw without an integer n: each round counts the uniforms below p that
// lie on one side of their median, which has a beta distribution.
real detections_rng(real n, real p) {
  real left = round(n);
  real chance = p;
  real seen = 0;
  while (left > 0) {
    real half = ceil(left / 2);
    real middle = beta_rng(half, left + 1 - half);
    if (middle < chance) {
      seen += half;
      left -= half;
      chance = (chance - middle) / (1 - middle);
    } else {
      left = half - 1;
      chance /= middle;
    }
  }
  return seen;
}
