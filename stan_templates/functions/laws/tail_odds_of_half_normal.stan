// The log odds that a half-normal value is y or more.
vector tail_odds_of_half_normal(vector y, vector sigma) {
  vector[rows(y)] log_above = log2()
      + log_inv_logit(tail_odds_of_normal(y, rep_vector(0, rows(y)), sigma));
  return odds_or_certainty(log_above - log_of_rest(log_above), zero_or_more(-y),
      rep_vector(0, rows(y)));
}
