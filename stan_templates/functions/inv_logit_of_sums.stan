// inv_logit(a[a_at] + b[b_at]), with an exponential for each term and none for each sum.
vector inv_logit_of_sums(vector a, array[] int a_at, vector b, array[] int b_at) {
  int n = rows(b);
  real middle = sum(b) / max(n, 1);  // so that large terms cancel before they overflow
  return inv(1 + exp(-middle - a)[a_at] .* exp(middle - b)[b_at]);
}
