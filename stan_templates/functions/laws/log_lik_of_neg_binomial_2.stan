// The negative binomial log probability of each count, with the variance mu + mu^2 / phi.
vector log_lik_of_neg_binomial_2(vector y, vector mu, vector phi) {
  return lchoose(y + phi - 1, y) + y .* (log(mu + 1e-300) - log(phi))
      - (y + phi) .* log1p(mu ./ phi);
}
