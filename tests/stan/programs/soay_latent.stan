// Written by popssm, method 'latent'.
// Stages: ewe_lamb, yearling, ewe, ram_lamb, ram.
// Each year, in order:
//   Survival: ewe_lamb, yearling, ewe, ram_lamb, ram
//   Birth: ewe_lamb -> newborn, yearling -> newborn, ewe -> newborn
//   Ageing: ewe_lamb -> yearling, yearling -> ewe
//   Ageing: ram_lamb -> ram
//   SexAssignment: newborn -> ewe_lamb, newborn -> ram_lamb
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

  // Stands for a Poisson(mu) draw, from standard normal z. `rare` is 1 if it is often zero.
  real poisson_draw(real mu, real z, int rare) {
    return rare ? rare_step(mu, mu, z) : poisson_step(mu, z);
  }

  // A positive amount with the mean and variance of Poisson(mu), from standard normal z.
  real poisson_step(real mu, real z) {
    real v = log1p(inv(mu + 1e-9));
    return mu * exp(sqrt(v) * z - 0.5 * v);
  }
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=1, upper=n_years> first;  // position of the year of the initial state
  int<lower=first, upper=n_years> last;  // position of the last census
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years] nao_djfm_lead1;  // 'nao_djfm', 1 year later, by year
  vector[n_years] counted;  // by year
  vector[n_years] uncounted;  // by year

  // Nonzero for a flow of so few animals that it is often none; -1 if it is the failures that are
  // few
  int<lower=-1, upper=1> ewe_lamb_survivors_rare;
  int<lower=-1, upper=1> yearling_survivors_rare;
  int<lower=-1, upper=1> ewe_survivors_rare;
  int<lower=-1, upper=1> ram_lamb_survivors_rare;
  int<lower=-1, upper=1> ram_survivors_rare;
  int<lower=-1, upper=1> newborn_births_rare;
  int<lower=-1, upper=1> newborn_to_ewe_lamb_rare;

  // Survey 'count', without its blanks
  int<lower=0> n_count;  // number of values
  vector[n_count] count;  // as measured
  array[n_count] int<lower=1, upper=n_years> count_year;  // position of its year

  // Estimates 'marked', made elsewhere
  vector[36] marked;  // the estimates
  cov_matrix[36] marked_cov;  // of their errors

  array[n_years] int<lower=0, upper=1> phi_f1_known;  // 1 if the covariates of phi_f1 are known
  array[n_years] int<lower=0, upper=1> phi_f2_known;  // 1 if the covariates of phi_f2 are known
  array[n_years] int<lower=0, upper=1> phi_f3_known;  // 1 if the covariates of phi_f3 are known
  array[n_years] int<lower=0, upper=1> phi_m1_known;  // 1 if the covariates of phi_m1 are known
  array[n_years] int<lower=0, upper=1> phi_m2_known;  // 1 if the covariates of phi_m2 are known
  array[n_years] int<lower=0, upper=1> F1_known;  // 1 if the covariates of F1 are known
  array[n_years] int<lower=0, upper=1> F2_known;  // 1 if the covariates of F2 are known
  array[n_years] int<lower=0, upper=1> F3_known;  // 1 if the covariates of F3 are known
}
transformed data {
  vector[n_years] nao_djfm_scaled = (nao_djfm_lead1 - 1.7) / 10;

  matrix[36, 36] marked_cholesky = cholesky_decompose(marked_cov);
}
parameters {
  real phi_f1_0;  // in Survival, 'marked'
  real phi_f1_N;  // in Survival, 'marked'
  real phi_f1_P;  // in Survival, 'marked'
  real phi_f1_NP;  // in Survival, 'marked'
  real g1_0;  // 'G1_0', in Birth, 'marked'
  real g1_n;  // 'G1_N', in Birth, 'marked'
  real g1_p;  // 'G1_P', in Birth, 'marked'
  real s1_0;  // 'S1_0', in Birth, 'marked'
  real s1_n;  // 'S1_N', in Birth, 'marked'
  real s1_p;  // 'S1_P', in Birth, 'marked'
  real phi_f2_0;  // in Survival, 'marked'
  real phi_f2_N;  // in Survival, 'marked'
  real phi_f2_P;  // in Survival, 'marked'
  real phi_f2_NP;  // in Survival, 'marked'
  real g2_0;  // 'G2_0', in Birth, 'marked'
  real twins2_0;  // in Birth, 'marked'
  real s2_0;  // 'S2_0', in Birth, 'marked'
  real s2_p;  // 'S2_P', in Birth, 'marked'
  real phi_f3_0;  // in Survival, 'marked'
  real phi_f3_N;  // in Survival, 'marked'
  real phi_f3_P;  // in Survival, 'marked'
  real phi_f3_NP;  // in Survival, 'marked'
  real g3_0;  // 'G3_0', in Birth, 'marked'
  real twins3_0;  // in Birth, 'marked'
  real s3_0;  // 'S3_0', in Birth, 'marked'
  real s3_n;  // 'S3_N', in Birth, 'marked'
  real s3_p;  // 'S3_P', in Birth, 'marked'
  real s3_np;  // 'S3_NP', in Birth, 'marked'
  real phi_m1_0;  // in Survival, 'marked'
  real phi_m1_N;  // in Survival, 'marked'
  real phi_m1_P;  // in Survival, 'marked'
  real phi_m1_NP;  // in Survival, 'marked'
  real phi_m2_0;  // in Survival, 'marked'
  real phi_m2_N;  // in Survival, 'marked'
  real phi_m2_P;  // in Survival, 'marked'
  real phi_m2_NP;  // in Survival, 'marked'
  real<lower=0> sigma;  // in 'count'

  // Noise in the population
  real<lower=0> initial_ewe_lamb;  // cut off at zero
  real<lower=0> initial_yearling;  // cut off at zero
  real<lower=0> initial_ewe;  // cut off at zero
  real<lower=0> initial_ram_lamb;  // cut off at zero
  real<lower=0> initial_ram;  // cut off at zero
  vector[n_years - 1] ewe_lamb_survivors_z;  // for a Binomial draw
  vector[n_years - 1] yearling_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ewe_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ram_lamb_survivors_z;  // for a Binomial draw
  vector[n_years - 1] ram_survivors_z;  // for a Binomial draw
  vector[n_years - 1] newborn_births_z;  // for a Poisson draw
  vector[n_years - 1] newborn_to_ewe_lamb_z;  // for a Binomial draw
}
transformed parameters {
  // Abundance at each census
  vector[n_years] N_ewe_lamb = rep_vector(0, n_years);
  vector[n_years] N_yearling = rep_vector(0, n_years);
  vector[n_years] N_ewe = rep_vector(0, n_years);
  vector[n_years] N_ram_lamb = rep_vector(0, n_years);
  vector[n_years] N_ram = rep_vector(0, n_years);
  {
    // The initial state
    N_ewe_lamb[first] = initial_ewe_lamb;
    N_yearling[first] = initial_yearling;
    N_ewe[first] = initial_ewe;
    N_ram_lamb[first] = initial_ram_lamb;
    N_ram[first] = initial_ram;
  }
  for (t in first:(last - 1)) {
    // Survival: ewe_lamb, yearling, ewe, ram_lamb, ram
    real counted_scaled = (counted[t]
        + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t])
        - 1200) / 100;
    real phi_f1 = inv_logit(phi_f1_0 + phi_f1_N * nao_djfm_scaled[t] + phi_f1_P * counted_scaled
        + phi_f1_NP * (nao_djfm_scaled[t] * counted_scaled));
    real ewe_lamb_survivors = binomial_draw(N_ewe_lamb[t], phi_f1, ewe_lamb_survivors_z[t],
        ewe_lamb_survivors_rare);
    real phi_f2 = inv_logit(phi_f2_0 + phi_f2_N * nao_djfm_scaled[t] + phi_f2_P * counted_scaled
        + phi_f2_NP * (nao_djfm_scaled[t] * counted_scaled));
    real yearling_survivors = binomial_draw(N_yearling[t], phi_f2, yearling_survivors_z[t],
        yearling_survivors_rare);
    real phi_f3 = inv_logit(phi_f3_0 + phi_f3_N * nao_djfm_scaled[t] + phi_f3_P * counted_scaled
        + phi_f3_NP * (nao_djfm_scaled[t] * counted_scaled));
    real ewe_survivors = binomial_draw(N_ewe[t], phi_f3, ewe_survivors_z[t], ewe_survivors_rare);
    real phi_m1 = inv_logit(phi_m1_0 + phi_m1_N * nao_djfm_scaled[t] + phi_m1_P * counted_scaled
        + phi_m1_NP * (nao_djfm_scaled[t] * counted_scaled));
    real ram_lamb_survivors = binomial_draw(N_ram_lamb[t], phi_m1, ram_lamb_survivors_z[t],
        ram_lamb_survivors_rare);
    real phi_m2 = inv_logit(phi_m2_0 + phi_m2_N * nao_djfm_scaled[t] + phi_m2_P * counted_scaled
        + phi_m2_NP * (nao_djfm_scaled[t] * counted_scaled));
    real ram_survivors = binomial_draw(N_ram[t], phi_m2, ram_survivors_z[t], ram_survivors_rare);

    // Birth: ewe_lamb -> newborn, yearling -> newborn, ewe -> newborn
    real F1 = inv_logit(g1_0 + g1_n * nao_djfm_scaled[t] + g1_p * counted_scaled)
        * inv_logit(s1_0 + s1_n * nao_djfm_scaled[t] + s1_p * counted_scaled);
    real F2 = inv_logit(g2_0) * (1 + inv_logit(twins2_0)) * inv_logit(s2_0 + s2_p * counted_scaled);
    real F3 = inv_logit(g3_0) * (1 + inv_logit(twins3_0))
        * inv_logit(s3_0 + s3_n * nao_djfm_scaled[t] + s3_p * counted_scaled
        + s3_np * (nao_djfm_scaled[t] * counted_scaled));
    real newborn_births = poisson_draw(ewe_lamb_survivors * F1 + yearling_survivors * F2
        + ewe_survivors * F3, newborn_births_z[t], newborn_births_rare);

    // SexAssignment: newborn -> ewe_lamb, newborn -> ram_lamb
    real newborn_to_ewe_lamb = binomial_draw(newborn_births, 0.59, newborn_to_ewe_lamb_z[t],
        newborn_to_ewe_lamb_rare);

    // The next census
    N_ewe_lamb[t + 1] = newborn_to_ewe_lamb;
    N_yearling[t + 1] = ewe_lamb_survivors;
    N_ewe[t + 1] = yearling_survivors + ewe_survivors;
    N_ram_lamb[t + 1] = newborn_births - newborn_to_ewe_lamb;
    N_ram[t + 1] = ram_lamb_survivors + ram_survivors;
  }
}
model {
  // Priors
  phi_f1_0 ~ normal(0, 10);
  phi_f1_N ~ normal(0, 10);
  phi_f1_P ~ normal(0, 10);
  phi_f1_NP ~ normal(0, 10);
  g1_0 ~ normal(0, 10);
  g1_n ~ normal(0, 10);
  g1_p ~ normal(0, 10);
  s1_0 ~ normal(0, 10);
  s1_n ~ normal(0, 10);
  s1_p ~ normal(0, 10);
  phi_f2_0 ~ normal(0, 10);
  phi_f2_N ~ normal(0, 10);
  phi_f2_P ~ normal(0, 10);
  phi_f2_NP ~ normal(0, 10);
  g2_0 ~ normal(0, 10);
  twins2_0 ~ normal(0, 10);
  s2_0 ~ normal(0, 10);
  s2_p ~ normal(0, 10);
  phi_f3_0 ~ normal(0, 10);
  phi_f3_N ~ normal(0, 10);
  phi_f3_P ~ normal(0, 10);
  phi_f3_NP ~ normal(0, 10);
  g3_0 ~ normal(0, 10);
  twins3_0 ~ normal(0, 10);
  s3_0 ~ normal(0, 10);
  s3_n ~ normal(0, 10);
  s3_p ~ normal(0, 10);
  s3_np ~ normal(0, 10);
  phi_m1_0 ~ normal(0, 10);
  phi_m1_N ~ normal(0, 10);
  phi_m1_P ~ normal(0, 10);
  phi_m1_NP ~ normal(0, 10);
  phi_m2_0 ~ normal(0, 10);
  phi_m2_N ~ normal(0, 10);
  phi_m2_P ~ normal(0, 10);
  phi_m2_NP ~ normal(0, 10);
  sigma ~ normal(0, 300);

  // Noise in the population
  initial_ewe_lamb ~ normal(110, 22);
  initial_yearling ~ normal(50, 10);
  initial_ewe ~ normal(350, 70);
  initial_ram_lamb ~ normal(80, 16);
  initial_ram ~ normal(120, 24);
  ewe_lamb_survivors_z ~ std_normal();
  yearling_survivors_z ~ std_normal();
  ewe_survivors_z ~ std_normal();
  ram_lamb_survivors_z ~ std_normal();
  ram_survivors_z ~ std_normal();
  newborn_births_z ~ std_normal();
  newborn_to_ewe_lamb_z ~ std_normal();

  if (!prior_only) {
    // Survey 'count'
    count ~ normal(N_ewe_lamb[count_year] + N_yearling[count_year] + N_ewe[count_year]
        + N_ram_lamb[count_year] + N_ram[count_year], sigma);

    // Estimates 'marked', in place of the likelihood that they came from
    marked ~ multi_normal_cholesky([phi_f1_0, phi_f1_N, phi_f1_P, phi_f1_NP, phi_f2_0, phi_f2_N,
        phi_f2_P, phi_f2_NP, phi_f3_0, phi_f3_N, phi_f3_P, phi_f3_NP, phi_m1_0, phi_m1_N, phi_m1_P,
        phi_m1_NP, phi_m2_0, phi_m2_N, phi_m2_P, phi_m2_NP, g1_0, g1_n, g1_p, s1_0, s1_n, s1_p,
        g2_0, twins2_0, s2_0, s2_p, g3_0, twins3_0, s3_0, s3_n, s3_p, s3_np]', marked_cholesky);
  }
}
generated quantities {
  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 5] N;
  for (t in first:last) {
    N[t] = [N_ewe_lamb[t], N_yearling[t], N_ewe[t], N_ram_lamb[t], N_ram[t]];
  }

  // Survey 'count': the log-likelihood of each value, and a replicate of it
  vector[n_count] count_log_lik;
  vector[n_count] count_rep;
  for (i in 1:n_count) {
    int t = count_year[i];
    real count_mean = N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t];
    count_log_lik[i] = normal_lpdf(count[i] | count_mean, sigma);
    count_rep[i] = normal_rng(count_mean, sigma);
  }

  // Estimates 'marked': the log-likelihood of them all
  vector[1] marked_log_lik;
  marked_log_lik[1] = multi_normal_cholesky_lpdf(marked |
      [phi_f1_0, phi_f1_N, phi_f1_P, phi_f1_NP, phi_f2_0, phi_f2_N, phi_f2_P, phi_f2_NP, phi_f3_0,
      phi_f3_N, phi_f3_P, phi_f3_NP, phi_m1_0, phi_m1_N, phi_m1_P, phi_m1_NP, phi_m2_0, phi_m2_N,
      phi_m2_P, phi_m2_NP, g1_0, g1_n, g1_p, s1_0, s1_n, s1_p, g2_0, twins2_0, s2_0, s2_p, g3_0,
      twins3_0, s3_0, s3_n, s3_p, s3_np]', marked_cholesky);

  // Named expressions. An edit to one of the same name above belongs here too.
  vector[n_years] phi_f1;
  for (t in first:last) {
    if (phi_f1_known[t]) {
      phi_f1[t] = inv_logit(phi_f1_0 + phi_f1_N * nao_djfm_scaled[t]
          + phi_f1_P * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + phi_f1_NP * (nao_djfm_scaled[t]
          * ((counted[t] + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t]
          + N_ram[t]) - 1200) / 100)));
    }
  }
  vector[n_years] phi_f2;
  for (t in first:last) {
    if (phi_f2_known[t]) {
      phi_f2[t] = inv_logit(phi_f2_0 + phi_f2_N * nao_djfm_scaled[t]
          + phi_f2_P * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + phi_f2_NP * (nao_djfm_scaled[t]
          * ((counted[t] + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t]
          + N_ram[t]) - 1200) / 100)));
    }
  }
  vector[n_years] phi_f3;
  for (t in first:last) {
    if (phi_f3_known[t]) {
      phi_f3[t] = inv_logit(phi_f3_0 + phi_f3_N * nao_djfm_scaled[t]
          + phi_f3_P * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + phi_f3_NP * (nao_djfm_scaled[t]
          * ((counted[t] + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t]
          + N_ram[t]) - 1200) / 100)));
    }
  }
  vector[n_years] phi_m1;
  for (t in first:last) {
    if (phi_m1_known[t]) {
      phi_m1[t] = inv_logit(phi_m1_0 + phi_m1_N * nao_djfm_scaled[t]
          + phi_m1_P * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + phi_m1_NP * (nao_djfm_scaled[t]
          * ((counted[t] + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t]
          + N_ram[t]) - 1200) / 100)));
    }
  }
  vector[n_years] phi_m2;
  for (t in first:last) {
    if (phi_m2_known[t]) {
      phi_m2[t] = inv_logit(phi_m2_0 + phi_m2_N * nao_djfm_scaled[t]
          + phi_m2_P * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + phi_m2_NP * (nao_djfm_scaled[t]
          * ((counted[t] + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t]
          + N_ram[t]) - 1200) / 100)));
    }
  }
  vector[n_years] F1;
  for (t in first:last) {
    if (F1_known[t]) {
      F1[t] = inv_logit(g1_0 + g1_n * nao_djfm_scaled[t]
          + g1_p * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100))
          * inv_logit(s1_0 + s1_n * nao_djfm_scaled[t]
          + s1_p * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100));
    }
  }
  vector[n_years] F2;
  for (t in first:last) {
    if (F2_known[t]) {
      F2[t] = inv_logit(g2_0) * (1 + inv_logit(twins2_0))
          * inv_logit(s2_0 + s2_p * ((counted[t]
          + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t])
          - 1200) / 100));
    }
  }
  vector[n_years] F3;
  for (t in first:last) {
    if (F3_known[t]) {
      F3[t] = inv_logit(g3_0) * (1 + inv_logit(twins3_0))
          * inv_logit(s3_0 + s3_n * nao_djfm_scaled[t]
          + s3_p * ((counted[t] + uncounted[t]
          * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t]) - 1200) / 100)
          + s3_np * (nao_djfm_scaled[t] * ((counted[t]
          + uncounted[t] * (N_ewe_lamb[t] + N_yearling[t] + N_ewe[t] + N_ram_lamb[t] + N_ram[t])
          - 1200) / 100)));
    }
  }
}
