// Written by popssm, method 'latent'.
// Stages: yearling, adult.
// Each year, in order:
//   Birth: adult -> chick; drawn together with a later step
//   Survival: chick, yearling, adult
//   Ageing: chick -> yearling, yearling -> adult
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

  // Seber's log-likelihood of each row of an m-array of dead recoveries, for survival phi and
  // reporting r. The multinomial coefficient is left out. Rates are by years since marking, and by
  // step.
  vector m_array_of_recoveries(array[] matrix m, array[] int released, array[] vector phi,
      array[] vector r) {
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
            cells[t] = at_large * (1 - phi[a, t]) * r[a, t];
            unnoticed += at_large * (1 - phi[a, t]) * (1 - r[a, t]);
            at_large *= phi[a, t];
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
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=1, upper=n_years> first;  // position of the year of the initial state
  int<lower=first, upper=n_years> last;  // position of the last census
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years - 1] year;  // by step
  vector[n_years - 1] frost_days;  // by step

  // Nonzero for a flow of so few animals that it is often none; -1 if it is the failures that are
  // few
  int<lower=-1, upper=1> chick_survivors_rare;
  int<lower=-1, upper=1> yearling_and_adult_survivors_rare;

  // Survey 'index', without its blanks
  int<lower=0> n_index;  // number of values
  vector[n_index] index;  // as measured
  array[n_index] int<lower=1, upper=n_years> index_year;  // position of its year

  // Marked animals 'rings', as an m-array for each class of years since marking. A row holds one
  // year's releases: those found dead during each step, and last those never met again.
  int<lower=0> n_rings_releases;  // number of rows
  array[n_rings_releases] int<lower=1, upper=n_years> rings_year;  // position of each one's year
  array[2] matrix<lower=0>[n_rings_releases, n_years] rings;  // animals in each cell
  vector[n_years - 1] rings_reported;  // 1 if dead animals were sought during the step
}
transformed data {
  vector[n_years - 1] year_scaled = (year - 1981.5) / 16.5;
  vector[n_years - 1] frost_days_scaled = frost_days - 11.08;
  vector[n_years - 1] year_scaled_for_reporting = (year - 1980) / 17;
}
parameters {
  real productivity_intercept;  // in Birth
  real productivity_slope;  // in Birth
  real s1_intercept;  // in Survival, 'rings'
  real s1_slope;  // in Survival, 'rings'
  real sa_intercept;  // in Survival, 'rings'
  real sa_slope;  // in Survival, 'rings'
  real<lower=0> sigma;  // in 'index'
  real reporting_intercept;  // in 'rings'
  real reporting_slope;  // in 'rings'

  // Noise in the population
  real<lower=0> initial_yearling;  // cut off at zero
  real<lower=0> initial_adult;  // cut off at zero
  vector[n_years - 1] chick_survivors_z;  // for a Poisson draw
  vector[n_years - 1] yearling_and_adult_survivors_z;  // for a Binomial draw
}
transformed parameters {
  vector[n_years - 1] productivity = exp(productivity_intercept + productivity_slope * year_scaled);
  vector[n_years - 1] s1 = inv_logit(s1_intercept + s1_slope * frost_days_scaled);
  vector[n_years - 1] sa = inv_logit(sa_intercept + sa_slope * frost_days_scaled);
  vector[n_years - 1] reporting = inv_logit(reporting_intercept
      + reporting_slope * year_scaled_for_reporting);

  // Abundance at each census
  vector[n_years] N_yearling = rep_vector(0, n_years);
  vector[n_years] N_adult = rep_vector(0, n_years);
  {
    // The initial state
    N_yearling[first] = initial_yearling;
    N_adult[first] = initial_adult;
  }
  for (t in first:(last - 1)) {
    // Survival: chick, yearling, adult
    real chick_survivors = poisson_draw(N_adult[t] * productivity[t] * s1[t], chick_survivors_z[t],
        chick_survivors_rare);
    real yearling_and_adult_survivors = binomial_draw(N_yearling[t] + N_adult[t], sa[t],
        yearling_and_adult_survivors_z[t], yearling_and_adult_survivors_rare);

    // The next census
    N_yearling[t + 1] = chick_survivors;
    N_adult[t + 1] = yearling_and_adult_survivors;
  }

  // Marked animals 'rings': the log-likelihood of each year's releases
  vector[n_rings_releases] rings_log_lik = m_array_of_recoveries(rings, rings_year, {s1, sa},
      {rings_reported .* reporting, rings_reported .* reporting});
}
model {
  // Priors
  productivity_intercept ~ normal(0, 10);
  productivity_slope ~ normal(0, 10);
  s1_intercept ~ normal(0, 10);
  s1_slope ~ normal(0, 10);
  sa_intercept ~ normal(0, 10);
  sa_slope ~ normal(0, 10);
  sigma ~ normal(0, 500);
  reporting_intercept ~ normal(0, 10);
  reporting_slope ~ normal(0, 10);

  // Noise in the population
  initial_yearling ~ normal(400, 100);
  initial_adult ~ normal(1000, 200);
  chick_survivors_z ~ std_normal();
  yearling_and_adult_survivors_z ~ std_normal();

  if (!prior_only) {
    // Survey 'index'
    index ~ normal(N_adult[index_year], sigma);

    // Marked animals 'rings'
    target += sum(rings_log_lik);
  }
}
generated quantities {
  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 2] N;
  for (t in first:last) {
    N[t] = [N_yearling[t], N_adult[t]];
  }

  // Survey 'index': the log-likelihood of each value, and a replicate of it
  vector[n_index] index_log_lik;
  vector[n_index] index_rep;
  for (i in 1:n_index) {
    int t = index_year[i];
    index_log_lik[i] = normal_lpdf(index[i] | N_adult[t], sigma);
    index_rep[i] = normal_rng(N_adult[t], sigma);
  }
}
