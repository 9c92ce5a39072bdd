// 1 where x is zero or more, and 0 elsewhere.
vector zero_or_more(vector x) {
  return 1 + floor(fmin(fmax(x, -0.5), 0.5));
}
