// The log odds that a value from Student's t is y or more.
vector tail_odds_of_student_t(vector y, vector nu, vector mu, vector sigma) {
  return incomplete_beta_odds(nu / 2, nu / 2, 2 * asinh((mu - y) ./ (sigma .* sqrt(nu))));
}
