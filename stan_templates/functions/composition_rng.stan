// So many animals, shared among classes with chances in proportion to their weights. With a
// concentration above zero, the chances are first drawn from a Dirichlet distribution.
row_vector composition_rng(real total, row_vector weight, real concentration) {
  row_vector[cols(weight)] counts = rep_row_vector(0, cols(weight));
  for (k in 1:cols(weight)) {
    real later = sum(tail(weight, cols(weight) - k));
    real chance = weight[k] > 0 ? weight[k] / (weight[k] + later) : 0;
    if (concentration > 0 && chance > 0 && chance < 1) {
      chance = beta_rng(concentration * weight[k] / sum(weight), concentration * later / sum(weight));
    }
    counts[k] = detections_rng(total - sum(counts), chance);
  }
  return counts;
}
