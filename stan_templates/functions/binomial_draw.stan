// Stands for a Binomial(n, p) draw, from standard normal z. `rare` is 1 if hardly any animal
// succeeds, -1 if hardly any fails, and otherwise 0, which costs half as much.
real binomial_draw(real n, real p, real z, int rare) {
  return rare ? rare_fate_step(n, p, z, rare) : binomial_step(n, p, z);
}
