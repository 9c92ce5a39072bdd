// The log odds of a value or more given that it is between bounds, from the odds at all three.
vector tail_odds_given_bounds(vector odds, vector odds_low, vector odds_high) {
  return odds_or_certainty(log_mass_between(odds, odds_high) - log_mass_between(odds_low, odds),
      zero_or_more(odds - odds_low), zero_or_more(odds_high - odds)
      .* (1 - zero_or_more(odds - odds_low)));
}
