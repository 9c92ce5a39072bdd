// The chance of never being encountered after the start of each step. In a step an animal dies
// unnoticed with chance `gone`, and survives unseen with chance `unseen`.
vector never_again(vector gone, vector unseen) {
  int steps = rows(gone);
  vector[steps] chi;
  real later = 1;
  for (back in 1:steps) {
    int t = steps + 1 - back;
    later = fma(unseen[t], later, gone[t]);
    chi[t] = later;
  }
  return chi;
}
