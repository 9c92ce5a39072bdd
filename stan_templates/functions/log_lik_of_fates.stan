// The log probability of each step's fates, animal by animal; 0 * log(0) is 0.
vector log_lik_of_fates(vector survived, vector at_risk, vector phi) {
  return survived .* log(phi + 1e-300) + (at_risk - survived) .* log(1 - phi + 1e-300);
}
