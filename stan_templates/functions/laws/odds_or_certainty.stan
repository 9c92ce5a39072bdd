// Log odds that are vast where a value is `sure` to be reached, and vastly low where it is `never`.
vector odds_or_certainty(vector odds, vector sure, vector never) {
  return (1 - sure - never) .* odds + 1e100 * (sure - never);
}
