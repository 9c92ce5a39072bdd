// One of the candidates for each value, chosen by their weights.
vector one_of_rng(array[] vector candidates, array[] vector weight) {
  vector[rows(weight[1])] chosen = candidates[1];
  vector[rows(weight[1])] total = weight[1] + 1e-300;
  for (k in 2:size(weight)) {
    total += weight[k] + 1e-300;
    vector[rows(total)] taken = zero_or_more(weight[k] + 1e-300
        - total .* uniforms_rng(rows(total)));
    chosen = taken .* candidates[k] + (1 - taken) .* chosen;
  }
  return chosen;
}
