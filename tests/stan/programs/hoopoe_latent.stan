// Written by popssm, method 'latent'.
// Stages: recruit, survivor, immigrant.
// Each year, in order:
//   Birth: recruit -> fledgling, immigrant -> fledgling, survivor -> fledgling; drawn together with
//     a later step
//   Survival: fledgling, recruit, survivor, immigrant
//   Transition: fledgling -> recruit, recruit -> survivor, immigrant -> survivor
//   Immigration: immigrant
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // Stands for a Poisson(mu) draw, from standard normal z. `rare` is 1 if it is often zero.
  real poisson_draw(real mu, real z, int rare) {
    return rare ? rare_step(mu, mu, z) : poisson_step(mu, z);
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

  // A positive amount with the mean and variance of Poisson(mu), from standard normal z.
  real poisson_step(real mu, real z) {
    real v = log1p(inv(mu + 1e-9));
    return mu * exp(sqrt(v) * z - 0.5 * v);
  }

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

  // The Cormack-Jolly-Seber log-likelihood of each row of an m-array, for survival phi and
  // detection p. The multinomial coefficient is left out. Rates are by years since marking, and by
  // step.
  vector m_array_of_recaptures(array[] matrix m, array[] int released, array[] vector phi,
      array[] vector p) {
    int steps = rows(phi[1]);
    int ages = size(m);
    vector[size(released)] log_lik = rep_vector(0, size(released));
    for (i in 1:size(released)) {
      for (age in 1:ages) {
        if (sum(m[age, i]) > 0) {
          vector[steps] cells = rep_vector(0, steps);
          real at_large = 1;  // alive, and not yet met again
          real unnoticed = 0;  // dead, and never met again
          for (t in released[i]:steps) {
            int a = min(age + t - released[i], ages);
            cells[t] = at_large * phi[a, t] * p[a, t];
            unnoticed += at_large * (1 - phi[a, t]);
            at_large *= phi[a, t] * (1 - p[a, t]);
          }
          log_lik[i] += weighted_log(m[age, i]', append_row(cells, unnoticed + at_large));
        }
      }
    }
    return log_lik;
  }

  // The log probability that n[t] animals each did a thing with chance p[t]; 0 * log(0) is 0.
  real weighted_log(vector n, vector p) {
    return dot_product(n, log(p + 1e-300));
  }

  // A Poisson draw, with a mean that Stan's integers can hold.
  real count_rng(real mu) {
    return poisson_rng(fmin(fmax(mu, 1e-12), 1e9));
  }
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=1, upper=n_years> first;  // position of the year of the initial state
  int<lower=first, upper=n_years> last;  // position of the last census
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years] mothers_age1;  // by year
  vector[n_years] mothers_older;  // by year

  // Nonzero for a flow of so few animals that it is often none; -1 if it is the failures that are
  // few
  int<lower=-1, upper=1> fledgling_survivors_rare;
  int<lower=-1, upper=1> all_survivors_rare;
  int<lower=-1, upper=1> immigrants_rare;

  // Survey 'count', without its blanks
  int<lower=0> n_count;  // number of values
  vector[n_count] count;  // as measured
  array[n_count] int<lower=1, upper=n_years> count_year;  // position of its year

  // Survey 'fledglings_age1', without its blanks
  int<lower=0> n_fledglings_age1;  // number of values
  array[n_fledglings_age1] int<lower=0> fledglings_age1;  // as counted
  // position of its year
  array[n_fledglings_age1] int<lower=1, upper=n_years> fledglings_age1_year;

  // Survey 'fledglings_older', without its blanks
  int<lower=0> n_fledglings_older;  // number of values
  array[n_fledglings_older] int<lower=0> fledglings_older;  // as counted
  // position of its year
  array[n_fledglings_older] int<lower=1, upper=n_years> fledglings_older_year;

  // Marked animals 'juveniles', as an m-array for each class of years since marking. A row holds
  // one year's releases: those next seen alive at the end of each step, and last those never met
  // again.
  int<lower=0> n_juveniles_releases;  // number of rows
  // position of each one's year
  array[n_juveniles_releases] int<lower=1, upper=n_years> juveniles_year;
  array[2] matrix<lower=0>[n_juveniles_releases, n_years] juveniles;  // animals in each cell
  vector[n_years - 1] juveniles_sampled;  // 1 if live animals were sought at the end of the step

  // Marked animals 'adults', as an m-array. A row holds one year's releases: those next seen alive
  // at the end of each step, and last those never met again.
  int<lower=0> n_adults_releases;  // number of rows
  array[n_adults_releases] int<lower=1, upper=n_years> adults_year;  // position of each one's year
  array[1] matrix<lower=0>[n_adults_releases, n_years] adults;  // animals in each cell
  vector[n_years - 1] adults_sampled;  // 1 if live animals were sought at the end of the step
}
parameters {
  real<lower=0, upper=10> mean_f1;  // in Birth, 'fledglings_age1'
  real<lower=0, upper=3> sd_f1;  // in the prior of f1_effect
  vector[n_years] f1_effect_z;  // standardised f1_effect
  real<lower=0, upper=10> mean_f2;  // in Birth, 'fledglings_older'
  real<lower=0, upper=3> sd_f2;  // in the prior of f2_effect
  vector[n_years] f2_effect_z;  // standardised f2_effect
  real<lower=0, upper=1> mean_phi_j;  // in Survival, 'juveniles'
  real<lower=0, upper=3> sd_phi_j;  // in the prior of phi_j_effect
  vector[n_years - 1] phi_j_effect_z;  // standardised phi_j_effect
  real<lower=0, upper=1> mean_phi_a;  // in Survival, 'juveniles', 'adults'
  real<lower=0, upper=3> sd_phi_a;  // in the prior of phi_a_effect
  vector[n_years - 1] phi_a_effect_z;  // standardised phi_a_effect
  real<lower=0, upper=3> mean_omega;  // in Immigration
  real<lower=0, upper=3> sd_omega;  // in the prior of omega_effect
  vector[n_years - 1] omega_effect_z;  // standardised omega_effect
  real<lower=0.4, upper=20> sigma;  // in 'count'
  real<lower=0, upper=1> pj;  // in 'juveniles'
  real<lower=0, upper=1> p;  // in 'juveniles', 'adults'

  // Noise in the population
  real<lower=0, upper=1> initial_recruit_z;  // for a Uniform draw
  real<lower=0, upper=1> initial_survivor_z;  // for a Uniform draw
  real<lower=0, upper=1> initial_immigrant_z;  // for a Uniform draw
  vector[n_years - 1] fledgling_survivors_z;  // for a Poisson draw
  vector[n_years - 1] all_survivors_z;  // for a Binomial draw
  vector[n_years - 1] immigrants_z;  // for a Poisson draw
}
transformed parameters {
  vector[n_years] f1_effect = sd_f1 * f1_effect_z;  // random effect by year
  vector[n_years] f2_effect = sd_f2 * f2_effect_z;  // random effect by year
  vector[n_years - 1] phi_j_effect = sd_phi_j * phi_j_effect_z;  // random effect by year
  vector[n_years - 1] phi_a_effect = sd_phi_a * phi_a_effect_z;  // random effect by year
  vector[n_years - 1] omega_effect = sd_omega * omega_effect_z;  // random effect by year
  vector[n_years] f1 = exp(log(mean_f1) + f1_effect);
  vector[n_years] f2 = exp(log(mean_f2) + f2_effect);
  vector[n_years - 1] phi_j = inv_logit(logit(mean_phi_j) + phi_j_effect);
  vector[n_years - 1] phi_a = inv_logit(logit(mean_phi_a) + phi_a_effect);
  vector[n_years - 1] omega = exp(log(mean_omega) + omega_effect);

  // Abundance at each census
  vector[n_years] N_recruit = rep_vector(0, n_years);
  vector[n_years] N_survivor = rep_vector(0, n_years);
  vector[n_years] N_immigrant = rep_vector(0, n_years);
  {
    // The initial state
    real initial_recruit = 0.5 + 50 * initial_recruit_z;
    real initial_survivor = 0.5 + 50 * initial_survivor_z;
    real initial_immigrant = 0.5 + 50 * initial_immigrant_z;
    N_recruit[first] = initial_recruit;
    N_survivor[first] = initial_survivor;
    N_immigrant[first] = initial_immigrant;
  }
  for (t in first:(last - 1)) {
    // Survival: fledgling, recruit, survivor, immigrant
    real fledgling_survivors = poisson_draw(((N_recruit[t] + N_immigrant[t]) * (f1[t] / 2)
        + N_survivor[t] * (f2[t] / 2)) * phi_j[t], fledgling_survivors_z[t],
        fledgling_survivors_rare);
    real all_survivors = binomial_draw(N_recruit[t] + N_survivor[t] + N_immigrant[t], phi_a[t],
        all_survivors_z[t], all_survivors_rare);

    // Immigration: immigrant
    real immigrants = poisson_draw(omega[t] * (N_recruit[t] + N_survivor[t] + N_immigrant[t]),
        immigrants_z[t], immigrants_rare);

    // The next census
    N_recruit[t + 1] = fledgling_survivors;
    N_survivor[t + 1] = all_survivors;
    N_immigrant[t + 1] = immigrants;
  }

  // Marked animals 'juveniles': the log-likelihood of each year's releases
  vector[n_juveniles_releases] juveniles_log_lik = m_array_of_recaptures(juveniles, juveniles_year,
      {phi_j, phi_a}, {juveniles_sampled * pj, juveniles_sampled * p});

  // Marked animals 'adults': the log-likelihood of each year's releases
  vector[n_adults_releases] adults_log_lik = m_array_of_recaptures(adults, adults_year, {phi_a},
      {adults_sampled * p});
}
model {
  // Priors
  mean_f1 ~ uniform(0, 10);
  sd_f1 ~ uniform(0, 3);
  f1_effect_z ~ std_normal();
  mean_f2 ~ uniform(0, 10);
  sd_f2 ~ uniform(0, 3);
  f2_effect_z ~ std_normal();
  mean_phi_j ~ uniform(0, 1);
  sd_phi_j ~ uniform(0, 3);
  phi_j_effect_z ~ std_normal();
  mean_phi_a ~ uniform(0, 1);
  sd_phi_a ~ uniform(0, 3);
  phi_a_effect_z ~ std_normal();
  mean_omega ~ uniform(0, 3);
  sd_omega ~ uniform(0, 3);
  omega_effect_z ~ std_normal();
  sigma ~ uniform(0.4, 20);
  pj ~ uniform(0, 1);
  p ~ uniform(0, 1);

  // Noise in the population
  initial_recruit_z ~ uniform(0, 1);
  initial_survivor_z ~ uniform(0, 1);
  initial_immigrant_z ~ uniform(0, 1);
  fledgling_survivors_z ~ std_normal();
  all_survivors_z ~ std_normal();
  immigrants_z ~ std_normal();

  if (!prior_only) {
    // Survey 'count'
    count ~ normal(N_recruit[count_year] + N_survivor[count_year] + N_immigrant[count_year], sigma);

    // Survey 'fledglings_age1'
    fledglings_age1 ~ poisson(mothers_age1[fledglings_age1_year] .* f1[fledglings_age1_year]);

    // Survey 'fledglings_older'
    fledglings_older ~ poisson(mothers_older[fledglings_older_year] .* f2[fledglings_older_year]);

    // Marked animals 'juveniles'
    target += sum(juveniles_log_lik);

    // Marked animals 'adults'
    target += sum(adults_log_lik);
  }
}
generated quantities {
  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 3] N;
  for (t in first:last) {
    N[t] = [N_recruit[t], N_survivor[t], N_immigrant[t]];
  }

  // Survey 'count': the log-likelihood of each value, and a replicate of it
  vector[n_count] count_log_lik;
  vector[n_count] count_rep;
  for (i in 1:n_count) {
    int t = count_year[i];
    real count_mean = N_recruit[t] + N_survivor[t] + N_immigrant[t];
    count_log_lik[i] = normal_lpdf(count[i] | count_mean, sigma);
    count_rep[i] = normal_rng(count_mean, sigma);
  }

  // Survey 'fledglings_age1': the log-likelihood of each value, and a replicate of it
  vector[n_fledglings_age1] fledglings_age1_log_lik;
  vector[n_fledglings_age1] fledglings_age1_rep;
  for (i in 1:n_fledglings_age1) {
    int t = fledglings_age1_year[i];
    real fledglings_age1_mean = mothers_age1[t] * f1[t];
    fledglings_age1_log_lik[i] = poisson_lpmf(fledglings_age1[i] | fledglings_age1_mean);
    fledglings_age1_rep[i] = count_rng(fledglings_age1_mean);
  }

  // Survey 'fledglings_older': the log-likelihood of each value, and a replicate of it
  vector[n_fledglings_older] fledglings_older_log_lik;
  vector[n_fledglings_older] fledglings_older_rep;
  for (i in 1:n_fledglings_older) {
    int t = fledglings_older_year[i];
    real fledglings_older_mean = mothers_older[t] * f2[t];
    fledglings_older_log_lik[i] = poisson_lpmf(fledglings_older[i] | fledglings_older_mean);
    fledglings_older_rep[i] = count_rng(fledglings_older_mean);
  }
}
