// The standardised values of normal effects, sampled around what the data say of them. There the
// log-likelihood of an effect e has the slope guide[1] - guide[2] * e - guide[3] * anchor.
vector centred_lp(vector u, vector sd, vector anchor, array[] vector guide) {
  vector[rows(u)] width = inv(sqrt(1 + square(sd) .* guide[2]));
  target += sum(log(width));
  return width .* (u + width .* sd .* (guide[1] - guide[3] .* anchor));
}
