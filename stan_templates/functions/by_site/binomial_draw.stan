// Stands for a Binomial(n, p) draw at each site, from standard normal z. `rare` is 1 if hardly any
// animal succeeds, -1 if hardly any fails, and otherwise 0, which costs half as much.
row_vector binomial_draw(row_vector n, row_vector p, row_vector z, int rare) {
  return rare ? rare_fate_step(n, p, z, rare) : binomial_step(n, p, z);
}
