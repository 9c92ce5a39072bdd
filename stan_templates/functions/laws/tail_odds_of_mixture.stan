// The log odds of a value or more under a mixture, from those under each part.
vector tail_odds_of_mixture(array[] vector odds, array[] vector weight) {
  array[size(odds)] vector[rows(odds[1])] above;
  array[size(odds)] vector[rows(odds[1])] below;
  for (k in 1:size(odds)) {
    above[k] = log_inv_logit(odds[k]);
    below[k] = log_inv_logit(-odds[k]);
  }
  return log_of_mixture(above, weight) - log_of_mixture(below, weight);
}
