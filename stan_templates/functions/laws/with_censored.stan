// Log-likelihoods, with the chance of the value or more in the places that are censored.
vector with_censored(vector log_lik, array[] int places, vector tail_odds) {
  vector[rows(log_lik)] result = log_lik;
  if (size(places) > 0) {
    result[places] = log_inv_logit(tail_odds);
  }
  return result;
}
