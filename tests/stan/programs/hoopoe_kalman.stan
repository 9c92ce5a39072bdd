// Written by popssm, method 'kalman'.
// Stages: recruit, survivor, immigrant.
// Each year, in order:
//   Birth: recruit -> fledgling, immigrant -> fledgling, survivor -> fledgling; drawn together with
//     a later step
//   Survival: fledgling, recruit, survivor, immigrant
//   Transition: fledgling -> recruit, recruit -> survivor, immigrant -> survivor
//   Immigration: immigrant
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The Kalman filter of the population. The state has the mean x and the covariance P. It returns
  // the log-likelihood of the counts, followed by the history that `backward_sample_rng` needs.
  vector kalman_filter(int n_years, int first, int last, vector count, array[] int count_at,
      real sigma, vector f1, vector f2, vector phi_j, vector phi_a, vector omega) {
    // Positions in the state
    int n_states = 3;
    int recruit = 1;
    int survivor = 2;
    int immigrant = 3;

    // The initial state
    vector[n_states] x;
    x[recruit] = (0.5 + 50.5) / 2;
    x[survivor] = (0.5 + 50.5) / 2;
    x[immigrant] = (0.5 + 50.5) / 2;
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[recruit, recruit] = square(50.5 - 0.5) / 12;
    P[survivor, survivor] = square(50.5 - 0.5) / 12;
    P[immigrant, immigrant] = square(50.5 - 0.5) / 12;

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in first:last) {
      // Update with 'count'
      if (count_at[t] > 0) {
        real y = count[count_at[t]];
        real expected = x[recruit] + x[survivor] + x[immigrant];
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[recruit] = 1;
        H[survivor] = 1;
        H[immigrant] = 1;
        real R = square(sigma);  // observation variance
        real v = y - expected;  // innovation
        real F = H * P * H' + R;  // its variance
        log_lik += normal_lpdf(y | expected, sqrt(F));
        vector[n_states] K = P * H' / F;  // Kalman gain
        x += K * v;
        P -= K * (H * P);
      }

      vector[n_states] x_filtered = x;
      matrix[n_states, n_states] P_filtered = P;

      // Predict the next census. A gives its mean, and the flows of animals give only its variance,
      // so an edit to a rate belongs in both.
      if (t < last) {
        // Survival: fledgling, recruit, survivor, immigrant
        real fledgling_survivors = ((x[recruit] + x[immigrant]) * (f1[t] / 2)
            + x[survivor] * (f2[t] / 2)) * phi_j[t];
        real fledgling_survivors_var = fmax(fledgling_survivors, 0);
        real all_survivors = (x[recruit] + x[survivor] + x[immigrant]) * phi_a[t];
        real all_survivors_var = fmax(all_survivors * (1 - phi_a[t]), 0);

        // Immigration: immigrant
        real immigrants = omega[t] * (x[recruit] + x[survivor] + x[immigrant]);
        real immigrants_var = fmax(immigrants, 0);

        // The projection matrix: next year's animals (rows) for each of this year's (columns)
        A[recruit, recruit] = phi_j[t] * (f1[t] / 2);
        A[recruit, survivor] = phi_j[t] * (f2[t] / 2);
        A[recruit, immigrant] = phi_j[t] * (f1[t] / 2);
        A[survivor, recruit] = phi_a[t];
        A[survivor, survivor] = phi_a[t];
        A[survivor, immigrant] = phi_a[t];
        A[immigrant, recruit] = omega[t];
        A[immigrant, survivor] = omega[t];
        A[immigrant, immigrant] = omega[t];

        // The process variance
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[recruit, recruit] = fledgling_survivors_var;
        Q[survivor, survivor] = all_survivors_var;
        Q[immigrant, immigrant] = immigrants_var;

        // The next mean and covariance
        x = A * x;
        P = A * P * A' + Q;
      }
      history[:, t] = packed(x_filtered, P_filtered, x, P, A);
    }
    return append_row(log_lik, to_vector(history));
  }

  // A year of the filter's history as one vector: the state given the counts so far, its prediction
  // for the next year, and the projection matrix between them.
  vector packed(vector x, matrix P, vector x_next, matrix P_next, matrix A) {
    return to_vector(append_col(append_col(append_col(x, P), append_col(x_next, P_next)), A));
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

  // A path of the states given all the counts, with a row for each year: each state is drawn given
  // the one after it (Carter and Kohn 1994, Fruhwirth-Schnatter 1994).
  matrix backward_sample_rng(vector history, array[] int animals, int n_years, int first,
      int last) {
    int n = size(animals);
    matrix[n * (2 + 3 * n), n_years] years = to_matrix(history, n * (2 + 3 * n), n_years);
    matrix[n_years, n] path = rep_matrix(not_a_number(), n_years, n);
    vector[n] drawn = rep_vector(0, n);
    for (back in first:last) {
      int t = first + last - back;
      matrix[n, 2 + 3 * n] year = to_matrix(years[:, t], n, 2 + 3 * n);
      vector[n] x = year[:, 1];
      matrix[n, n] P = year[:, 2:(n + 1)];
      vector[n] x_next = year[:, n + 2];
      matrix[n, n] P_next = year[:, (n + 3):(2 * n + 2)];
      matrix[n, n] A = year[:, (2 * n + 3):(3 * n + 2)];
      if (t == last) {
        drawn = rest_of_normal_rng(x, P, rep_vector(0, 0));
      } else {
        matrix[2 * n, 2 * n] joint = append_row(append_col(P_next, A * P), append_col(P * A', P));
        drawn = rest_of_normal_rng(append_row(x_next, x), joint, drawn);
      }
      path[t, :] = above_zero(drawn, P, animals)';
    }
    return path;
  }

  // The rest of a multivariate normal vector, given its first elements. It conditions on one at a
  // time, since the covariance is singular if a stage has no noise of its own.
  vector rest_of_normal_rng(vector mu, matrix Sigma, vector given) {
    vector[rows(mu)] x = mu;
    matrix[rows(mu), rows(mu)] P = Sigma;
    for (i in 1:rows(mu)) {
      if (P[i, i] > 1e-11 * abs(Sigma[i, i])) {
        real value = x[i] + sqrt(P[i, i]) * normal_rng(0, 1);
        if (i <= rows(given)) {
          value = given[i];
        }
        vector[rows(mu)] K = P[:, i] / P[i, i];
        x += K * (value - x[i]);
        P -= K * P[i];
      }
    }
    return x[(rows(given) + 1):rows(mu)];
  }

  // A drawn state with no negative number of animals. The lowest is conditioned to be a mere trace,
  // and so on, which leaves a well-counted total as it was.
  vector above_zero(vector drawn, matrix Sigma, array[] int animals) {
    int n = rows(drawn);
    real trace = 1e-6;
    vector[n] x = drawn;
    matrix[n, n] P = Sigma;
    int rounds = 0;
    while (rounds < n && min(x .* to_vector(animals)) < 0) {
      vector[n] sizes = x .* to_vector(animals);  // CmdStan sorts an expression wrongly
      int i = sort_indices_asc(sizes)[1];
      if (P[i, i] > 1e-9) {
        vector[n] K = P[:, i] / P[i, i];
        x += K * (trace - x[i]);
        P -= K * P[i];
      }
      x[i] = trace;
      rounds += 1;
    }
    return x;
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
transformed data {
  // Where each year's value is in count, or 0 if there is none to use
  array[n_years] int count_at = rep_array(0, n_years);
  for (i in 1:n_count) {
    count_at[count_year[i]] = prior_only ? 0 : i;
  }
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

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, first, last, count, count_at, sigma, f1, f2, phi_j, phi_a,
        omega)[1];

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
  // Abundance at each census, drawn given these parameters and all the counts
  vector[n_years] N_recruit;
  vector[n_years] N_survivor;
  vector[n_years] N_immigrant;
  {
    array[3] int animals = rep_array(1, 3);  // 1 if a state cannot be negative
    matrix[n_years, 3] path = backward_sample_rng(kalman_filter(n_years, first, last, count,
        count_at, sigma, f1, f2, phi_j, phi_a, omega)[2:], animals, n_years, first, last);
    N_recruit = path[:, 1];
    N_survivor = path[:, 2];
    N_immigrant = path[:, 3];
  }

  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 3] N;
  for (t in first:last) {
    N[t] = [N_recruit[t], N_survivor[t], N_immigrant[t]];
  }

  // Survey 'count': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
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
