// One program for every engine test, so that CmdStan compiles once.
data {
  int<lower=0> n;
  array[n, 2] int empty_table;
  array[2] matrix[n, 3] empty_stack;
  array[2] matrix[2, 3] labels;
  matrix[2, 2] covariance;
  real highest;  // points with x[1] above it are rejected
  real<upper=5> lowest;  // generated quantities fail when x[1] is below it
}
parameters {
  vector[2] x;
  real<lower=0> rate;
  simplex[3] share;
  matrix[2, n] nothing;
}
model {
  if (x[1] > highest) {
    reject("x is too high");
  }
  x ~ multi_normal([1, -2]', covariance);
  rate ~ gamma(3, 2);
  share ~ dirichlet([2, 3, 5]');
  to_vector(nothing) ~ std_normal();
}
generated quantities {
  array[2] matrix[2, 3] echo = labels;
  real noise = normal_rng(0, x[1] < lowest ? -1 : 1);
}
