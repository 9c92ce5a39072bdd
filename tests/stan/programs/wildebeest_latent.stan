// Written by popssm, method 'latent'.
// Stages: wildebeest.
// Each year, in order:
//   Harvest 'catch': wildebeest
//   Dynamics: wildebeest
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years - 1] catch_millions;  // by step
  vector[n_years] rain;  // by year
  vector[n_years] se_millions;  // by year

  // Survey 'estimate_millions', without its blanks
  int<lower=0> n_estimate_millions;  // number of values
  vector[n_estimate_millions] estimate_millions;  // as measured
  // position of its year
  array[n_estimate_millions] int<lower=1, upper=n_years> estimate_millions_year;

  array[n_years] int<lower=0, upper=1> growth_known;  // 1 if the covariates of growth are known
}
parameters {
  real r;  // in Dynamics
  real<lower=0> crowding;  // in Dynamics
  real<lower=0> sigma;  // in Dynamics

  // Noise in the population
  real initial_wildebeest_z;  // for a LogNormal draw
  vector[n_years - 1] new_wildebeest_z;  // for a LogNormal draw
}
transformed parameters {
  // Abundance at each census
  vector[n_years] N_wildebeest;
  {
    // The initial state
    real initial_wildebeest = 0.3 * exp(0.5 * initial_wildebeest_z);
    N_wildebeest[1] = initial_wildebeest;
  }
  for (t in 1:(n_years - 1)) {
    // Harvest 'catch': wildebeest
    real wildebeest_taken = fmin(catch_millions[t], N_wildebeest[t]);

    // Dynamics: wildebeest
    real growth = r - crowding * N_wildebeest[t] / rain[t];
    real new_wildebeest = (N_wildebeest[t] - wildebeest_taken) * exp(growth)
        * exp(sigma * new_wildebeest_z[t]);

    // The next census
    N_wildebeest[t + 1] = new_wildebeest;
  }
}
model {
  // Priors
  r ~ normal(0.15, 0.1);
  crowding ~ normal(0, 0.2);
  sigma ~ normal(0, 0.1);

  // Noise in the population
  initial_wildebeest_z ~ std_normal();
  new_wildebeest_z ~ std_normal();

  if (!prior_only) {
    // Survey 'estimate_millions'
    estimate_millions ~ normal(N_wildebeest[estimate_millions_year],
        se_millions[estimate_millions_year]);
  }
}
generated quantities {
  // Abundance by year and stage
  matrix[n_years, 1] N;
  for (t in 1:n_years) {
    N[t] = [N_wildebeest[t]];
  }

  // Survey 'estimate_millions': the log-likelihood of each value, and a replicate of it
  vector[n_estimate_millions] estimate_millions_log_lik;
  vector[n_estimate_millions] estimate_millions_rep;
  for (i in 1:n_estimate_millions) {
    int t = estimate_millions_year[i];
    estimate_millions_log_lik[i] = normal_lpdf(estimate_millions[i] | N_wildebeest[t],
        se_millions[t]);
    estimate_millions_rep[i] = normal_rng(N_wildebeest[t], se_millions[t]);
  }

  // Named expressions. An edit to one of the same name above belongs here too.
  vector[n_years] growth;
  for (t in 1:n_years) {
    if (growth_known[t]) {
      growth[t] = r - crowding * N_wildebeest[t] / rain[t];
    }
  }
}
