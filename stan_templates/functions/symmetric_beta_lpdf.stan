// A beta distribution from low to high. Correlations that each have one, within the limits that
// the earlier ones leave, together have an LKJ prior (Lewandowski et al. 2009).
real symmetric_beta_lpdf(real r, real shape, real low, real high) {
  return beta_lpdf((r - low) / (high - low) | shape, shape) - log(high - low);
}
