// The log chance between two points, from the log odds of reaching each.
vector log_mass_between(vector odds_low, vector odds_high) {
  return log_inv_logit(odds_low) + log_inv_logit(-odds_high)
      + log1m_exp(fmin(odds_high - odds_low, -1e-15));
}
