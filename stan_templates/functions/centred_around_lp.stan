// As centred_lp, for effects that are normal around `mu`.
vector centred_around_lp(vector u, vector mu, vector sd, vector anchor, array[] vector guide) {
  return centred_lp(u, sd, anchor, {guide[1] - guide[2] .* mu, guide[2], guide[3]});
}
