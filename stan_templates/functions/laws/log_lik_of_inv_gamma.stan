// The inverse gamma log density of each value.
vector log_lik_of_inv_gamma(vector y, vector shape, vector scale) {
  vector[rows(y)] inside = 1 - zero_or_more(-y);
  vector[rows(y)] x = inside .* y + (1 - inside);
  return shape .* log(scale) - lgamma(shape) - (shape + 1) .* log(x) - scale ./ x
      + log_of_condition(inside);
}
