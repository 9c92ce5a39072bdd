// The log of a weighted mean of likelihoods, value by value.
vector log_of_mixture(array[] vector log_lik, array[] vector weight) {
  vector[rows(weight[1])] total = weight[1] + 1e-300;
  vector[rows(weight[1])] mixed = log(total) + log_lik[1];
  for (k in 2:size(weight)) {
    total += weight[k] + 1e-300;
    mixed = log_sum_exp(mixed, log(weight[k] + 1e-300) + log_lik[k]);
  }
  return mixed - log(total);
}
