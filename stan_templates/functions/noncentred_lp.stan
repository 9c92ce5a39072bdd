// Normal values with a mean and an sd, from the variates of centred_lp.
vector noncentred_lp(vector u, vector mu, vector sd, array[] vector guide) {
  target += sum(log(sd));
  return mu + sd .* centred_lp(u, sd, mu, guide);
}
