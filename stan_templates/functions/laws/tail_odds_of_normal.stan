// The log odds that a normal value is y or more. Past 30 sd, the tail follows its asymptote.
vector tail_odds_of_normal(vector y, vector mu, vector sigma) {
  vector[rows(y)] side = 2 * zero_or_more(y - mu) - 1;
  vector[rows(y)] z = side .* (y - mu) ./ sigma;
  vector[rows(y)] far = square(fmax(z, 30));
  vector[rows(y)] log_tail = log(erfc(fmin(z, 30) / sqrt2()) / 2)
      - 0.5 * (far - 900 + log((far + 2 - 3 ./ far) / (902 - 3.0 / 900)));
  return side .* (log_tail - log1m_exp(log_tail));
}
