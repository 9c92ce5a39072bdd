// Written by popssm, method 'latent'.
// Stages: juvenile, ocean2f, ocean2m, ocean3f, ocean3m, spawner2f, spawner2m, spawner3f, spawner3m,
// spawner4f, spawner4m.
// Each year, in order:
//   Survival: juvenile, ocean2f, ocean2m, ocean3f, ocean3m, spawner2f, spawner2m, spawner3f,
//     spawner3m, spawner4f, spawner4m
//   Ageing: ocean2f -> ocean3f, ocean3f -> spawner4f
//   Ageing: ocean2m -> ocean3m, ocean3m -> spawner4m
//   SexAssignment: juvenile -> ocean2f, juvenile -> ocean2m
//   Transition 'maturation': ocean2f -> spawner2f, ocean2m -> spawner2m, ocean3f -> spawner3f,
//     ocean3m -> spawner3m
//   Recruitment: juvenile
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // Stands for a Binomial(n, p) draw, from standard normal z. `rare` is 1 if hardly any animal
  // succeeds, -1 if hardly any fails, and otherwise 0, which costs half as much.
  real binomial_draw(real n, real p, real z, int rare) {
    return rare ? rare_fate_step(n, p, z, rare) : binomial_step(n, p, z);
  }

  // Stands for Binomial(n, p) when few animals succeed (side 1), or few fail (side -1).
  real rare_fate_step(real n, real p, real z, int side) {
    real few = n * (0.5 + side * (p - 0.5));
    return n * (1 - side) / 2 + side * fmin(rare_step(few, n * p * (1 - p), side * z), n);
  }

  // An amount with a given mean and very nearly a given variance, from standard normal z. Like a
  // count of rare events it is often all but zero. `shift` was fitted to give that variance.
  real rare_step(real mu, real sigma2, real z) {
    real r = (square(mu) + 1e-18) / (sigma2 + 1e-9);
    real shift = sqrt(r) - 0.437 * pow(log1p(square(1.468 / r)) + 1e-12, 0.77);
    return mu * 0.4 * ramp((z + shift) / 0.4) / (sqrt(1.16) * ramp(shift / sqrt(1.16)));
  }

  // A smooth max(x, 0): its mean when standard normal noise is added to x.
  real ramp(real x) {
    return x * Phi(x) + exp(-0.5 * square(x)) / sqrt(2 * pi());
  }

  // An amount between 0 and n with the mean of Binomial(n, p), and very nearly its variance, from
  // standard normal z. The fraction is normal on the probit scale, with variance v.
  real binomial_step(real n, real p, real z) {
    real inside = 1e-12 + (1 - 2e-12) * p;
    real h = inv_Phi(inside);
    real h2 = square(h) + 1e-6;
    real r = log1p(2 * pi() * h2 * exp(h2) * inside * (1 - inside) / (n + 1e-9)) / h2;
    real v = r * (1 + r * (1 + r));
    return n * Phi(h * sqrt(1 + v) + sqrt(v) * z);
  }
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Nonzero for a flow of so few animals that it is often none; -1 if it is the failures that are
  // few
  int<lower=-1, upper=1> juvenile_survivors_rare;
  int<lower=-1, upper=1> ocean2f_survivors_rare;
  int<lower=-1, upper=1> ocean2m_survivors_rare;
  int<lower=-1, upper=1> ocean3f_survivors_rare;
  int<lower=-1, upper=1> ocean3m_survivors_rare;
  int<lower=-1, upper=1> juvenile_to_ocean2f_rare;
  int<lower=-1, upper=1> ocean2f_to_spawner2f_rare;
  int<lower=-1, upper=1> ocean2m_to_spawner2m_rare;
  int<lower=-1, upper=1> ocean3f_to_spawner3f_rare;
  int<lower=-1, upper=1> ocean3m_to_spawner3m_rare;

  // Survey 'juveniles', without its blanks
  int<lower=0> n_juveniles;  // number of values
  vector[n_juveniles] juveniles_data;  // as measured
  array[n_juveniles] int<lower=1, upper=n_years> juveniles_year;  // position of its year

  // Survey 'age2', without its blanks
  int<lower=0> n_age2;  // number of values
  vector[n_age2] age2_data;  // as measured
  array[n_age2] int<lower=1, upper=n_years> age2_year;  // position of its year

  // Survey 'age34', without its blanks
  int<lower=0> n_age34;  // number of values
  vector[n_age34] age34_data;  // as measured
  array[n_age34] int<lower=1, upper=n_years> age34_year;  // position of its year
}
parameters {
  real<lower=0> alpha;  // in Recruitment
  real<lower=0, upper=1> beta;  // in Recruitment
  real<lower=0, upper=1> cv_bh;  // in Recruitment
  vector<lower=0, upper=1>[n_years - 1] phi2;  // by year, in Survival
  real<lower=0, upper=1> rho2f;  // in Transition 'maturation'
  real<lower=0, upper=1> rho2m;  // in Transition 'maturation'
  real<lower=0, upper=1> phi3;  // in Survival
  real<lower=0, upper=1> rho3f;  // in Transition 'maturation'
  real<lower=0, upper=1> rho3m;  // in Transition 'maturation'
  real<lower=0, upper=1> phi4;  // in Survival
  real<lower=0> cv_j;  // in 'juveniles'
  real<lower=0> cv_a;  // in 'age2', 'age34'

  // Noise in the population
  real initial_juvenile_z;  // for a LogNormal draw
  real initial_ocean2f_z;  // for a LogNormal draw
  real initial_ocean2m_z;  // for a LogNormal draw
  real initial_ocean3f_z;  // for a LogNormal draw
  real initial_ocean3m_z;  // for a LogNormal draw
  real initial_spawner2f_z;  // for a LogNormal draw
  real initial_spawner2m_z;  // for a LogNormal draw
  real initial_spawner3f_z;  // for a LogNormal draw
  real initial_spawner3m_z;  // for a LogNormal draw
  real initial_spawner4f_z;  // for a LogNormal draw
  real initial_spawner4m_z;  // for a LogNormal draw
  vector[n_years - 1] juvenile_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ocean2f_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ocean2m_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ocean3f_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ocean3m_survivors_z;  // for a Binomial draw
  vector[n_years - 1] juvenile_to_ocean2f_z;  // for a Binomial draw
  vector[n_years - 1] ocean2f_to_spawner2f_z;  // for a Binomial draw
  vector[n_years - 1] ocean2m_to_spawner2m_z;  // for a Binomial draw
  vector[n_years - 1] ocean3f_to_spawner3f_z;  // for a Binomial draw
  vector[n_years - 1] ocean3m_to_spawner3m_z;  // for a Binomial draw
  vector[n_years - 1] juvenile_recruits_z;  // for a LogNormal draw
}
transformed parameters {
  real juvenile_recruits_sigma = sqrt(log1p(square(cv_bh)));
  real juveniles_sigma = sqrt(log1p(square(cv_j)));
  real age2_sigma = sqrt(log1p(square(cv_a)));

  // Abundance at each census
  vector[n_years] N_juvenile;
  vector[n_years] N_ocean2f;
  vector[n_years] N_ocean2m;
  vector[n_years] N_ocean3f;
  vector[n_years] N_ocean3m;
  vector[n_years] N_spawner2f;
  vector[n_years] N_spawner2m;
  vector[n_years] N_spawner3f;
  vector[n_years] N_spawner3m;
  vector[n_years] N_spawner4f;
  vector[n_years] N_spawner4m;
  {
    // The initial state
    real initial_juvenile = 300000 * exp(initial_juvenile_z);
    real initial_ocean2f = 2000 * exp(initial_ocean2f_z);
    real initial_ocean2m = 2000 * exp(initial_ocean2m_z);
    real initial_ocean3f = 200 * exp(initial_ocean3f_z);
    real initial_ocean3m = 200 * exp(initial_ocean3m_z);
    real initial_spawner2f = 20 * exp(initial_spawner2f_z);
    real initial_spawner2m = 20 * exp(initial_spawner2m_z);
    real initial_spawner3f = 70 * exp(initial_spawner3f_z);
    real initial_spawner3m = 70 * exp(initial_spawner3m_z);
    real initial_spawner4f = 10 * exp(initial_spawner4f_z);
    real initial_spawner4m = 10 * exp(initial_spawner4m_z);
    N_juvenile[1] = initial_juvenile;
    N_ocean2f[1] = initial_ocean2f;
    N_ocean2m[1] = initial_ocean2m;
    N_ocean3f[1] = initial_ocean3f;
    N_ocean3m[1] = initial_ocean3m;
    N_spawner2f[1] = initial_spawner2f;
    N_spawner2m[1] = initial_spawner2m;
    N_spawner3f[1] = initial_spawner3f;
    N_spawner3m[1] = initial_spawner3m;
    N_spawner4f[1] = initial_spawner4f;
    N_spawner4m[1] = initial_spawner4m;
  }
  for (t in 1:(n_years - 1)) {
    // Survival: juvenile, ocean2f, ocean2m, ocean3f, ocean3m, spawner2f, spawner2m, spawner3f,
    // spawner3m, spawner4f, spawner4m
    real juvenile_survivors = binomial_draw(N_juvenile[t], phi2[t], juvenile_survivors_z[t],
        juvenile_survivors_rare);
    real ocean2f_survivors = binomial_draw(N_ocean2f[t], phi3, ocean2f_survivors_z[t],
        ocean2f_survivors_rare);
    real ocean2m_survivors = binomial_draw(N_ocean2m[t], phi3, ocean2m_survivors_z[t],
        ocean2m_survivors_rare);
    real ocean3f_survivors = binomial_draw(N_ocean3f[t], phi4, ocean3f_survivors_z[t],
        ocean3f_survivors_rare);
    real ocean3m_survivors = binomial_draw(N_ocean3m[t], phi4, ocean3m_survivors_z[t],
        ocean3m_survivors_rare);

    // SexAssignment: juvenile -> ocean2f, juvenile -> ocean2m
    real juvenile_to_ocean2f = binomial_draw(juvenile_survivors, 0.5, juvenile_to_ocean2f_z[t],
        juvenile_to_ocean2f_rare);

    // Transition 'maturation': ocean2f -> spawner2f, ocean2m -> spawner2m, ocean3f -> spawner3f,
    // ocean3m -> spawner3m
    real ocean2f_to_spawner2f = binomial_draw(juvenile_to_ocean2f, rho2f, ocean2f_to_spawner2f_z[t],
        ocean2f_to_spawner2f_rare);
    real ocean2m_to_spawner2m = binomial_draw(juvenile_survivors - juvenile_to_ocean2f, rho2m,
        ocean2m_to_spawner2m_z[t], ocean2m_to_spawner2m_rare);
    real ocean3f_to_spawner3f = binomial_draw(ocean2f_survivors, rho3f, ocean3f_to_spawner3f_z[t],
        ocean3f_to_spawner3f_rare);
    real ocean3m_to_spawner3m = binomial_draw(ocean2m_survivors, rho3m, ocean3m_to_spawner3m_z[t],
        ocean3m_to_spawner3m_rare);

    // Recruitment: juvenile
    real juvenile_recruits = alpha * (N_spawner2f[t] + N_spawner3f[t] + N_spawner4f[t])
        / (1 + beta * (N_spawner2f[t] + N_spawner3f[t] + N_spawner4f[t]))
        * exp(juvenile_recruits_sigma * juvenile_recruits_z[t]);

    // The next census
    N_juvenile[t + 1] = juvenile_recruits;
    N_ocean2f[t + 1] = juvenile_to_ocean2f - ocean2f_to_spawner2f;
    N_ocean2m[t + 1] = juvenile_survivors - juvenile_to_ocean2f - ocean2m_to_spawner2m;
    N_ocean3f[t + 1] = ocean2f_survivors - ocean3f_to_spawner3f;
    N_ocean3m[t + 1] = ocean2m_survivors - ocean3m_to_spawner3m;
    N_spawner2f[t + 1] = ocean2f_to_spawner2f;
    N_spawner2m[t + 1] = ocean2m_to_spawner2m;
    N_spawner3f[t + 1] = ocean3f_to_spawner3f;
    N_spawner3m[t + 1] = ocean3m_to_spawner3m;
    N_spawner4f[t + 1] = ocean3f_survivors;
    N_spawner4m[t + 1] = ocean3m_survivors;
  }
}
model {
  // Priors
  alpha ~ gamma(4.68, 1.0 / 1068);
  beta ~ beta(0.988, 997);
  cv_bh ~ beta(4.44, 3.3);
  phi2 ~ beta(1.55, 308);
  rho2f ~ beta(1.6, 14.5);
  rho2m ~ beta(1.6, 14.5);
  phi3 ~ beta(1, 1.05);
  rho3f ~ beta(3, 2);
  rho3m ~ beta(3, 2);
  phi4 ~ beta(1, 1.05);
  cv_j ~ gamma(3.68, 1 / 0.286);
  cv_a ~ gamma(3.68, 1 / 0.286);

  // Noise in the population
  initial_juvenile_z ~ std_normal();
  initial_ocean2f_z ~ std_normal();
  initial_ocean2m_z ~ std_normal();
  initial_ocean3f_z ~ std_normal();
  initial_ocean3m_z ~ std_normal();
  initial_spawner2f_z ~ std_normal();
  initial_spawner2m_z ~ std_normal();
  initial_spawner3f_z ~ std_normal();
  initial_spawner3m_z ~ std_normal();
  initial_spawner4f_z ~ std_normal();
  initial_spawner4m_z ~ std_normal();
  juvenile_survivors_z ~ std_normal();
  ocean2f_survivors_z ~ std_normal();
  ocean2m_survivors_z ~ std_normal();
  ocean3f_survivors_z ~ std_normal();
  ocean3m_survivors_z ~ std_normal();
  juvenile_to_ocean2f_z ~ std_normal();
  ocean2f_to_spawner2f_z ~ std_normal();
  ocean2m_to_spawner2m_z ~ std_normal();
  ocean3f_to_spawner3f_z ~ std_normal();
  ocean3m_to_spawner3m_z ~ std_normal();
  juvenile_recruits_z ~ std_normal();

  if (!prior_only) {
    // Survey 'juveniles'
    {
      vector[n_juveniles] juveniles = N_juvenile[juveniles_year];
      juveniles_data ~ lognormal(log(juveniles), sqrt(log1p(square(cv_j))));
    }

    // Survey 'age2'
    {
      vector[n_age2] age2 = N_spawner2f[age2_year] + N_spawner2m[age2_year];
      age2_data ~ lognormal(log(age2), age2_sigma);
    }

    // Survey 'age34'
    {
      vector[n_age34] age34 = N_spawner3f[age34_year] + N_spawner3m[age34_year]
          + N_spawner4f[age34_year] + N_spawner4m[age34_year];
      age34_data ~ lognormal(log(age34), age2_sigma);
    }
  }
}
generated quantities {
  // Abundance by year and stage
  matrix[n_years, 11] N;
  for (t in 1:n_years) {
    N[t] = [N_juvenile[t], N_ocean2f[t], N_ocean2m[t], N_ocean3f[t], N_ocean3m[t], N_spawner2f[t],
        N_spawner2m[t], N_spawner3f[t], N_spawner3m[t], N_spawner4f[t], N_spawner4m[t]];
  }

  // Survey 'juveniles': the log-likelihood of each value, and a replicate of it
  vector[n_juveniles] juveniles_log_lik;
  vector[n_juveniles] juveniles_rep;
  for (i in 1:n_juveniles) {
    int t = juveniles_year[i];
    real juveniles = N_juvenile[t];
    juveniles_log_lik[i] = lognormal_lpdf(juveniles_data[i] | log(juveniles), juveniles_sigma);
    juveniles_rep[i] = lognormal_rng(log(juveniles), juveniles_sigma);
  }

  // Survey 'age2': the log-likelihood of each value, and a replicate of it
  vector[n_age2] age2_log_lik;
  vector[n_age2] age2_rep;
  for (i in 1:n_age2) {
    int t = age2_year[i];
    real age2 = N_spawner2f[t] + N_spawner2m[t];
    age2_log_lik[i] = lognormal_lpdf(age2_data[i] | log(age2), age2_sigma);
    age2_rep[i] = lognormal_rng(log(age2), age2_sigma);
  }

  // Survey 'age34': the log-likelihood of each value, and a replicate of it
  vector[n_age34] age34_log_lik;
  vector[n_age34] age34_rep;
  for (i in 1:n_age34) {
    int t = age34_year[i];
    real age34 = N_spawner3f[t] + N_spawner3m[t] + N_spawner4f[t] + N_spawner4m[t];
    age34_log_lik[i] = lognormal_lpdf(age34_data[i] | log(age34), age2_sigma);
    age34_rep[i] = lognormal_rng(log(age34), age2_sigma);
  }

  // Named expressions. An edit to one of the same name above belongs here too.
  vector[n_years] juveniles;
  for (t in 1:n_years) {
    juveniles[t] = N_juvenile[t];
  }
  vector[n_years] age2;
  for (t in 1:n_years) {
    age2[t] = N_spawner2f[t] + N_spawner2m[t];
  }
  vector[n_years] age34;
  for (t in 1:n_years) {
    age34[t] = N_spawner3f[t] + N_spawner3m[t] + N_spawner4f[t] + N_spawner4m[t];
  }
}
