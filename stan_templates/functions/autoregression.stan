// An AR(1) series with variance 1, from standard normal noise.
vector autoregression(vector z, vector ar) {
  vector[rows(z)] x;
  vector[rows(z)] shock = sqrt(1 - square(ar)) .* z;
  x[1] = z[1];
  for (t in 2:rows(z)) {
    x[t] = ar[t] * x[t - 1] + shock[t];
  }
  return x;
}
