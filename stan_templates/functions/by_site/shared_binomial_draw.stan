// Stands for a Binomial(n, p) draw at sites that share p, whose probit h and spread are given.
// `rare` is 1 if hardly any animal succeeds, -1 if hardly any fails, and otherwise 0.
row_vector shared_binomial_draw(row_vector n, real p, real h, real spread, row_vector z, int rare) {
  if (rare) {
    return rare_fate_step(n, rep_row_vector(p, cols(z)), z, rare);
  }
  return shared_binomial_step(n, h, spread, z);
}
