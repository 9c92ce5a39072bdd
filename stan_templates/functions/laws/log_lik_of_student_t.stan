// The log density of each value under Student's t.
vector log_lik_of_student_t(vector y, vector nu, vector mu, vector sigma) {
  return -0.5 * (nu + 1) .* log1p(square((y - mu) ./ sigma) ./ nu) - lbeta(nu / 2, 0.5)
      - log(sigma .* sqrt(nu));
}
