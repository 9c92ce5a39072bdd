// Written by popssm, method 'latent'.
// Stages: pup, f1, f2, f3, f4, f5, f6.
// Sites, in order: north_sea, inner_hebrides, outer_hebrides, orkney.
// Each year, in order:
//   Survival: pup, f1, f2, f3, f4, f5, f6
//   Ageing: pup -> f1, f1 -> f2, f2 -> f3, f3 -> f4, f4 -> f5, f5 -> f6
//   Movement: f5
//   Birth: f6 -> pup
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // Stands for a Binomial(n, p) draw at each site, from standard normal z. `rare` is 1 if hardly
  // any animal succeeds, -1 if hardly any fails, and otherwise 0, which costs half as much.
  row_vector binomial_draw(row_vector n, row_vector p, row_vector z, int rare) {
    return rare ? rare_fate_step(n, p, z, rare) : binomial_step(n, p, z);
  }

  // Stands for Binomial(n, p) when few animals succeed (side 1), or few fail (side -1).
  row_vector rare_fate_step(row_vector n, row_vector p, row_vector z, int side) {
    row_vector[cols(z)] few = n .* (0.5 + side * (p - 0.5));
    return n * (1 - side) / 2 + side * fmin(rare_step(few, n .* p .* (1 - p), side * z), n);
  }

  // Amounts with given means and very nearly given variances, from standard normal z. Like counts
  // of rare events they are often all but zero. `shift` was fitted to give those variances.
  row_vector rare_step(row_vector mu, row_vector sigma2, row_vector z) {
    row_vector[cols(z)] r = (square(mu) + 1e-18) ./ (sigma2 + 1e-9);
    row_vector[cols(z)] shift = sqrt(r) - 0.437 * pow(log1p(square(1.468 ./ r)) + 1e-12, 0.77);
    return 0.4 * mu .* ramp((z + shift) / 0.4) ./ (sqrt(1.16) * ramp(shift / sqrt(1.16)));
  }

  // A smooth max(x, 0): its mean when standard normal noise is added to x.
  row_vector ramp(row_vector x) {
    return x .* Phi(x) + exp(-0.5 * square(x)) / sqrt(2 * pi());
  }

  // Amounts between 0 and n with the means of Binomial(n, p), and very nearly its variances, from
  // standard normal z. Each fraction is normal on the probit scale, with variance v.
  row_vector binomial_step(row_vector n, row_vector p, row_vector z) {
    int sites = cols(z);
    row_vector[sites] inside = 1e-12 + (1 - 2e-12) * p;
    row_vector[sites] h = inv_Phi(inside);
    row_vector[sites] h2 = square(h) + 1e-6;
    row_vector[sites] spread = 2 * pi() * h2 .* exp(h2) .* inside .* (1 - inside);
    row_vector[sites] r = log1p(spread ./ (n + 1e-9)) ./ h2;
    row_vector[sites] v = r .* (1 + r .* (1 + r));
    return n .* Phi(h .* sqrt(1 + v) + sqrt(v) .* z);
  }

  // For each pair of sites, the value at the one that an animal moves to, which is the column.
  matrix at_destination(row_vector x) {
    return rep_matrix(x, cols(x));
  }

  // For each pair of sites, the value at the one that an animal leaves, which is the row.
  matrix at_origin(row_vector x) {
    return rep_matrix(x', cols(x));
  }

  // For each origin, the sum over all destinations.
  row_vector row_sums(matrix x) {
    return (x * rep_vector(1, cols(x)))';
  }

  // Positive amounts with the means and variances of Poisson(mu), from standard normal z.
  row_vector poisson_step(row_vector mu, row_vector z) {
    row_vector[cols(z)] v = log1p(inv(mu + 1e-9));
    return mu .* exp(sqrt(v) .* z - 0.5 * v);
  }
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=4, upper=4> n_sites;  // in the order above
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  matrix[n_years - 1, n_sites] first_pups;  // by step and site
  matrix[n_sites, n_sites] distance;  // by origin and destination

  // Nonzero for a flow of so few animals that it is often none; -1 if it is the failures that are
  // few
  int<lower=-1, upper=1> pup_survivors_rare;
  int<lower=-1, upper=1> f1_survivors_rare;
  int<lower=-1, upper=1> f2_survivors_rare;
  int<lower=-1, upper=1> f3_survivors_rare;
  int<lower=-1, upper=1> f4_survivors_rare;
  int<lower=-1, upper=1> f5_and_f6_survivors_rare;
  int<lower=-1, upper=1> pup_births_rare;

  // Survey 'pups', without its blanks
  int<lower=0> n_pups;  // number of values
  vector[n_pups] pups;  // as measured
  array[n_pups] int<lower=1, upper=n_years> pups_year;  // position of its year
  array[n_pups] int<lower=1, upper=n_sites> pups_site;  // and of its site
}
transformed data {
  matrix[n_sites, n_sites] same_site = identity_matrix(n_sites);
  matrix[n_sites, n_sites] other_site = 1 - same_site;

  array[n_pups] int pups_cell;  // position in a table of years by sites, read row by row
  for (i in 1:n_pups) {
    pups_cell[i] = (pups_year[i] - 1) * n_sites + pups_site[i];
  }
}
parameters {
  real<lower=0, upper=1> phi_j;  // in the initial state, Survival, Movement
  row_vector<lower=0>[n_sites] beta;  // by site, in the initial state, Survival, Movement
  real<lower=0, upper=1> phi_ad;  // in the initial state, Survival
  real<lower=0, upper=1> alpha;  // in the initial state, Birth
  real<lower=0> gamma_dd;  // in Movement
  real<lower=0> gamma_dist;  // in Movement
  real<lower=0> psi;  // in 'pups'

  // Noise in the population
  row_vector[n_sites] initial_pup_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f1_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f2_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f3_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f4_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f5_z;  // for a LogNormal draw
  row_vector[n_sites] initial_f6_z;  // for a LogNormal draw
  matrix[n_years - 1, n_sites] pup_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f1_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f2_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f3_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f4_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f5_and_f6_survivors_z;  // for a Binomial draw
  matrix[n_years - 1, n_sites] f5_after_moving_z;  // for a multinomial draw
  matrix[n_years - 1, n_sites] pup_births_z;  // for a Binomial draw
}
transformed parameters {
  // Abundance at each census
  matrix[n_years, n_sites] N_pup;
  matrix[n_years, n_sites] N_f1;
  matrix[n_years, n_sites] N_f2;
  matrix[n_years, n_sites] N_f3;
  matrix[n_years, n_sites] N_f4;
  matrix[n_years, n_sites] N_f5;
  matrix[n_years, n_sites] N_f6;
  {
    // The initial state
    row_vector[n_sites] initial_pup = first_pups[1] .* exp(0.2 * initial_pup_z);
    row_vector[n_sites] initial_f1_median = 0.5 * first_pups[1] * phi_j
        ./ (1 + beta .* first_pups[1]);
    row_vector[n_sites] initial_f1 = initial_f1_median .* exp(0.2 * initial_f1_z);
    row_vector[n_sites] initial_f2 = initial_f1_median * phi_ad .* exp(0.2 * initial_f2_z);
    row_vector[n_sites] initial_f3 = initial_f1_median * square(phi_ad) .* exp(0.2 * initial_f3_z);
    row_vector[n_sites] initial_f4 = initial_f1_median * phi_ad ^ 3 .* exp(0.2 * initial_f4_z);
    row_vector[n_sites] initial_f5 = initial_f1_median * phi_ad ^ 4 .* exp(0.2 * initial_f5_z);
    row_vector[n_sites] initial_f6 = first_pups[1] / alpha .* exp(0.2 * initial_f6_z);
    N_pup[1] = initial_pup;
    N_f1[1] = initial_f1;
    N_f2[1] = initial_f2;
    N_f3[1] = initial_f3;
    N_f4[1] = initial_f4;
    N_f5[1] = initial_f5;
    N_f6[1] = initial_f6;
  }
  for (t in 1:(n_years - 1)) {
    // Survival: pup, f1, f2, f3, f4, f5, f6
    row_vector[n_sites] phi_pup = phi_j ./ (1 + beta .* N_pup[t]);
    row_vector[n_sites] pup_survivors = binomial_draw(N_pup[t], 0.5 * phi_pup, pup_survivors_z[t],
        pup_survivors_rare);
    row_vector[n_sites] f1_survivors = binomial_draw(N_f1[t], rep_row_vector(phi_ad, n_sites),
        f1_survivors_z[t], f1_survivors_rare);
    row_vector[n_sites] f2_survivors = binomial_draw(N_f2[t], rep_row_vector(phi_ad, n_sites),
        f2_survivors_z[t], f2_survivors_rare);
    row_vector[n_sites] f3_survivors = binomial_draw(N_f3[t], rep_row_vector(phi_ad, n_sites),
        f3_survivors_z[t], f3_survivors_rare);
    row_vector[n_sites] f4_survivors = binomial_draw(N_f4[t], rep_row_vector(phi_ad, n_sites),
        f4_survivors_z[t], f4_survivors_rare);
    row_vector[n_sites] f5_and_f6_survivors = binomial_draw(N_f5[t] + N_f6[t],
        rep_row_vector(phi_ad, n_sites), f5_and_f6_survivors_z[t], f5_and_f6_survivors_rare);

    // Movement: f5
    matrix[n_sites, n_sites] move_odds = gamma_dd
        * fmax(at_destination(phi_pup) - at_origin(phi_pup), 0) .* exp(-gamma_dist * distance)
        .* other_site + same_site;
    matrix[n_sites, n_sites] moves = move_odds ./ at_origin(row_sums(move_odds));
    row_vector[n_sites] f5_after_moving_unscaled = poisson_step(f4_survivors * moves,
        f5_after_moving_z[t]);
    row_vector[n_sites] f5_after_moving = f5_after_moving_unscaled
        * (sum(f4_survivors) / fmax(sum(f5_after_moving_unscaled), 1e-12));

    // Birth: f6 -> pup
    row_vector[n_sites] pup_births = binomial_draw(f5_and_f6_survivors,
        rep_row_vector(alpha, n_sites), pup_births_z[t], pup_births_rare);

    // The next census
    N_pup[t + 1] = pup_births;
    N_f1[t + 1] = pup_survivors;
    N_f2[t + 1] = f1_survivors;
    N_f3[t + 1] = f2_survivors;
    N_f4[t + 1] = f3_survivors;
    N_f5[t + 1] = f5_after_moving;
    N_f6[t + 1] = f5_and_f6_survivors;
  }
}
model {
  // Priors
  phi_j ~ beta(14.53, 6.23);
  beta ~ gamma(4, 1 ./ [0.000207, 0.000296, 7.4e-05, 5.76e-05]);
  phi_ad ~ beta(22.05, 1.15);
  alpha ~ beta(22.05, 1.15);
  gamma_dd ~ gamma(1, 1 / 3.89);
  gamma_dist ~ gamma(2.25, 1 / 0.22);
  psi ~ gamma(2.1, 1 / 66.67);

  // Noise in the population
  initial_pup_z ~ std_normal();
  initial_f1_z ~ std_normal();
  initial_f2_z ~ std_normal();
  initial_f3_z ~ std_normal();
  initial_f4_z ~ std_normal();
  initial_f5_z ~ std_normal();
  initial_f6_z ~ std_normal();
  to_vector(pup_survivors_z) ~ std_normal();
  to_vector(f1_survivors_z) ~ std_normal();
  to_vector(f2_survivors_z) ~ std_normal();
  to_vector(f3_survivors_z) ~ std_normal();
  to_vector(f4_survivors_z) ~ std_normal();
  to_vector(f5_and_f6_survivors_z) ~ std_normal();
  to_vector(f5_after_moving_z) ~ std_normal();
  to_vector(pup_births_z) ~ std_normal();

  if (!prior_only) {
    // Survey 'pups'
    pups ~ normal(to_vector(N_pup')[pups_cell], to_vector(N_pup')[pups_cell] / sqrt(psi));
  }
}
generated quantities {
  // Abundance by year, stage and site
  array[n_years] matrix[7, n_sites] N;
  for (t in 1:n_years) {
    N[t] = [N_pup[t], N_f1[t], N_f2[t], N_f3[t], N_f4[t], N_f5[t], N_f6[t]];
  }

  // Survey 'pups': the log-likelihood of each value, and a replicate of it
  vector[n_pups] pups_log_lik;
  vector[n_pups] pups_rep;
  for (i in 1:n_pups) {
    int t = pups_year[i];
    int j = pups_site[i];
    real pups_mean = N_pup[t, j];
    real pups_sd = N_pup[t, j] / sqrt(psi);
    pups_log_lik[i] = normal_lpdf(pups[i] | pups_mean, pups_sd);
    pups_rep[i] = normal_rng(pups_mean, pups_sd);
  }

  // Named expressions. An edit to one of the same name above belongs here too.
  matrix[n_years, n_sites] phi_pup;
  for (t in 1:n_years) {
    phi_pup[t] = phi_j ./ (1 + beta .* N_pup[t]);
  }
}
