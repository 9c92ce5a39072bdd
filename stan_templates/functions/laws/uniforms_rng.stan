// So many draws that are uniform between 0 and 1.
vector uniforms_rng(int n) {
  vector[n] drawn;
  for (i in 1:n) {
    drawn[i] = uniform_rng(0, 1);
  }
  return drawn;
}
