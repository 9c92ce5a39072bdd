// Written by popssm, method 'kalman'.
// Stages: pup, f1, f2, f3, f4, f5, f6.
// Sites, in order: north_sea, inner_hebrides, outer_hebrides, orkney.
// Each year, in order:
//   Survival: pup, f1, f2, f3, f4, f5, f6
//   Ageing: pup -> f1, f1 -> f2, f2 -> f3, f3 -> f4, f4 -> f5, f5 -> f6
//   Movement: f5
//   Birth: f6 -> pup
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The extended Kalman filter of the population. The state has the mean x and the covariance P. It
  // returns the log-likelihood of the counts, followed by the history that `backward_sample_rng`
  // needs.
  vector kalman_filter(int n_years, int n_sites, vector pups, array[,] int pups_at, real phi_j,
      row_vector beta, real phi_ad, real alpha, real gamma_dd, real gamma_dist, real psi,
      matrix first_pups, matrix distance, matrix same_site, matrix other_site) {
    // Positions in the state, one for each site
    int n_states = 28;
    array[n_sites] int pup = linspaced_int_array(n_sites, 1, 4);
    array[n_sites] int f1 = linspaced_int_array(n_sites, 5, 8);
    array[n_sites] int f2 = linspaced_int_array(n_sites, 9, 12);
    array[n_sites] int f3 = linspaced_int_array(n_sites, 13, 16);
    array[n_sites] int f4 = linspaced_int_array(n_sites, 17, 20);
    array[n_sites] int f5 = linspaced_int_array(n_sites, 21, 24);
    array[n_sites] int f6 = linspaced_int_array(n_sites, 25, 28);

    // The initial state
    vector[n_states] x;
    x[pup] = (first_pups[1] * exp(square(0.2) / 2))';
    x[f1] = (0.5 * first_pups[1] * phi_j ./ (1 + beta .* first_pups[1]) * exp(square(0.2) / 2))';
    x[f2] = (0.5 * first_pups[1] * phi_j ./ (1 + beta .* first_pups[1]) * phi_ad
        * exp(square(0.2) / 2))';
    x[f3] = (0.5 * first_pups[1] * phi_j ./ (1 + beta .* first_pups[1]) * square(phi_ad)
        * exp(square(0.2) / 2))';
    x[f4] = (0.5 * first_pups[1] * phi_j ./ (1 + beta .* first_pups[1]) * phi_ad ^ 3
        * exp(square(0.2) / 2))';
    x[f5] = (0.5 * first_pups[1] * phi_j ./ (1 + beta .* first_pups[1]) * phi_ad ^ 4
        * exp(square(0.2) / 2))';
    x[f6] = (first_pups[1] / alpha * exp(square(0.2) / 2))';
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[pup, pup] = diag_matrix((square(x[pup]') * expm1(square(0.2)))');
    P[f1, f1] = diag_matrix((square(x[f1]') * expm1(square(0.2)))');
    P[f2, f2] = diag_matrix((square(x[f2]') * expm1(square(0.2)))');
    P[f3, f3] = diag_matrix((square(x[f3]') * expm1(square(0.2)))');
    P[f4, f4] = diag_matrix((square(x[f4]') * expm1(square(0.2)))');
    P[f5, f5] = diag_matrix((square(x[f5]') * expm1(square(0.2)))');
    P[f6, f6] = diag_matrix((square(x[f6]') * expm1(square(0.2)))');

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in 1:n_years) {
      // Observation variances, at the state as it was predicted
      row_vector[n_sites] pups_error_var = square(x[pup]' / sqrt(psi));

      // Update with 'pups', one site after another
      for (j in 1:n_sites) {
        if (pups_at[t, j] > 0) {
          real y = pups[pups_at[t, j]];
          real expected = x[pup[j]];
          row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
          H[pup[j]] = 1;
          real R = pups_error_var[j];  // observation variance
          real v = y - expected;  // innovation
          real F = H * P * H' + R;  // its variance
          log_lik += normal_lpdf(y | expected, sqrt(F));
          vector[n_states] K = P * H' / F;  // Kalman gain
          x += K * v;
          P -= K * (H * P);
        }
      }

      vector[n_states] x_filtered = x;
      matrix[n_states, n_states] P_filtered = P;

      // Predict the next census, from the mean and variance of each flow of animals. A has their
      // slopes, so an edit to a flow belongs there too.
      if (t < n_years) {
        // Survival: pup, f1, f2, f3, f4, f5, f6
        row_vector[n_sites] phi_pup = phi_j ./ (1 + beta .* x[pup]');
        row_vector[n_sites] pup_survivors = x[pup]' .* (0.5 * phi_pup);
        row_vector[n_sites] pup_survivors_var = fmax(pup_survivors .* (1 - 0.5 * phi_pup), 0);
        row_vector[n_sites] f1_survivors = x[f1]' * phi_ad;
        row_vector[n_sites] f1_survivors_var = fmax(f1_survivors * (1 - phi_ad), 0);
        row_vector[n_sites] f2_survivors = x[f2]' * phi_ad;
        row_vector[n_sites] f2_survivors_var = fmax(f2_survivors * (1 - phi_ad), 0);
        row_vector[n_sites] f3_survivors = x[f3]' * phi_ad;
        row_vector[n_sites] f3_survivors_var = fmax(f3_survivors * (1 - phi_ad), 0);
        row_vector[n_sites] f4_survivors = x[f4]' * phi_ad;
        row_vector[n_sites] f4_survivors_var = fmax(f4_survivors * (1 - phi_ad), 0);
        row_vector[n_sites] f5_and_f6_survivors = (x[f5]' + x[f6]') * phi_ad;
        row_vector[n_sites] f5_and_f6_survivors_var = fmax(f5_and_f6_survivors * (1 - phi_ad), 0);

        // Movement: f5
        matrix[n_sites, n_sites] move_odds = gamma_dd
            * fmax(at_destination(phi_pup) - at_origin(phi_pup), 0) .* exp(-gamma_dist * distance)
            .* other_site + same_site;
        matrix[n_sites, n_sites] moves = move_odds ./ at_origin(row_sums(move_odds));
        row_vector[n_sites] f5_after_moving = f4_survivors * moves;
        matrix[n_sites, n_sites] f5_after_moving_var = diag_matrix((fmax(f4_survivors, 0) * moves)')
            - at_origin(fmax(f4_survivors, 0) * moves)
            .* at_destination(fmax(f4_survivors, 0) * moves
            / fmax(sum(fmax(f4_survivors, 0)), 1e-12));

        // Birth: f6 -> pup
        row_vector[n_sites] pup_births = f5_and_f6_survivors * alpha;
        row_vector[n_sites] pup_births_var = fmax(pup_births * (1 - alpha), 0);

        // Derivatives, by the chain rule
        row_vector[n_sites] d_phi_pup_d_pup = -(phi_pup ./ (1 + beta .* x[pup]') .* beta);
        row_vector[n_sites] d_pup_survival_d_pup = 0.5 * d_phi_pup_d_pup;
        row_vector[n_sites] d_pup_survivors_d_pup = 0.5 * phi_pup + x[pup]' .* d_pup_survival_d_pup;
        matrix[n_sites, n_sites] d_move_odds_d_phi_pup_at_destination = other_site
            .* (exp(-gamma_dist * distance)
            .* (gamma_dd * step_matrix(at_destination(phi_pup) - at_origin(phi_pup))));
        matrix[n_sites, n_sites] d_moves_d_phi_pup_at_destination = 1
            ./ at_origin(row_sums(move_odds)) .* d_move_odds_d_phi_pup_at_destination;
        row_vector[n_sites] d_f5_after_moving_d_pup_within_site = f4_survivors
            * d_moves_d_phi_pup_at_destination .* d_phi_pup_d_pup;
        matrix[n_sites, n_sites] d_move_odds_d_phi_pup_at_origin =
            -d_move_odds_d_phi_pup_at_destination;
        matrix[n_sites, n_sites] d_moves_d_phi_pup_at_origin = 1 ./ at_origin(row_sums(move_odds))
            .* d_move_odds_d_phi_pup_at_origin;
        matrix[n_sites, n_sites] d_moves_d_move_odds_total_at_origin = -(moves
            ./ at_origin(row_sums(move_odds)));
        row_vector[n_sites] d_move_odds_total_d_pup_within_site =
            row_sums(d_move_odds_d_phi_pup_at_origin) .* d_phi_pup_d_pup;
        matrix[n_sites, n_sites] d_move_odds_total_d_pup_across_sites =
            d_move_odds_d_phi_pup_at_destination .* at_destination(d_phi_pup_d_pup);
        matrix[n_sites, n_sites] d_f5_after_moving_d_pup_across_sites = (at_origin(f4_survivors)
            .* d_moves_d_phi_pup_at_origin)' .* at_destination(d_phi_pup_d_pup)
            + (at_origin(f4_survivors) .* d_moves_d_move_odds_total_at_origin)'
            .* at_destination(d_move_odds_total_d_pup_within_site)
            + (at_origin(f4_survivors) .* d_moves_d_move_odds_total_at_origin)'
            * d_move_odds_total_d_pup_across_sites;
        matrix[n_sites, n_sites] d_f5_after_moving_d_f4_survivors = moves';
        matrix[n_sites, n_sites] d_f5_after_moving_d_f4 = d_f5_after_moving_d_f4_survivors * phi_ad;

        // The projection matrix, as the slope of next year's stages (rows) in this year's (columns)
        A[pup, f5] = alpha * phi_ad * identity_matrix(n_sites);
        A[pup, f6] = alpha * phi_ad * identity_matrix(n_sites);
        A[f1, pup] = diag_matrix(d_pup_survivors_d_pup');
        A[f2, f1] = phi_ad * identity_matrix(n_sites);
        A[f3, f2] = phi_ad * identity_matrix(n_sites);
        A[f4, f3] = phi_ad * identity_matrix(n_sites);
        A[f5, pup] = diag_matrix(d_f5_after_moving_d_pup_within_site')
            + d_f5_after_moving_d_pup_across_sites;
        A[f5, f4] = d_f5_after_moving_d_f4;
        A[f6, f5] = phi_ad * identity_matrix(n_sites);
        A[f6, f6] = phi_ad * identity_matrix(n_sites);

        // The process variance
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[pup, pup] = diag_matrix((square(alpha) * f5_and_f6_survivors_var + pup_births_var)');
        Q[pup, f6] = diag_matrix((alpha * f5_and_f6_survivors_var)');
        Q[f6, pup] = Q[pup, f6]';
        Q[f1, f1] = diag_matrix(pup_survivors_var');
        Q[f2, f2] = diag_matrix(f1_survivors_var');
        Q[f3, f3] = diag_matrix(f2_survivors_var');
        Q[f4, f4] = diag_matrix(f3_survivors_var');
        Q[f5, f5] = d_f5_after_moving_d_f4_survivors .* at_destination(f4_survivors_var)
            * d_f5_after_moving_d_f4_survivors' + f5_after_moving_var;
        Q[f6, f6] = diag_matrix(f5_and_f6_survivors_var');

        // The next mean and covariance
        vector[n_states] x_next;
        x_next[pup] = pup_births';
        x_next[f1] = pup_survivors';
        x_next[f2] = f1_survivors';
        x_next[f3] = f2_survivors';
        x_next[f4] = f3_survivors';
        x_next[f5] = f5_after_moving';
        x_next[f6] = f5_and_f6_survivors';
        x = x_next;
        P = A * P * A' + Q;
      }
      history[:, t] = packed(x_filtered, P_filtered, x, P, A);
    }
    return append_row(log_lik, to_vector(history));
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

  // 1 where x is zero or more, and 0 elsewhere.
  matrix step_matrix(matrix x) {
    matrix[rows(x), cols(x)] y;
    for (j in 1:cols(x)) {
      for (i in 1:rows(x)) {
        y[i, j] = step(x[i, j]);
      }
    }
    return y;
  }

  // A year of the filter's history as one vector: the state given the counts so far, its prediction
  // for the next year, and the projection matrix between them.
  vector packed(vector x, matrix P, vector x_next, matrix P_next, matrix A) {
    return to_vector(append_col(append_col(append_col(x, P), append_col(x_next, P_next)), A));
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
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=4, upper=4> n_sites;  // in the order above
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  matrix[n_years - 1, n_sites] first_pups;  // by step and site
  matrix[n_sites, n_sites] distance;  // by origin and destination

  // Survey 'pups', without its blanks
  int<lower=0> n_pups;  // number of values
  vector[n_pups] pups;  // as measured
  array[n_pups] int<lower=1, upper=n_years> pups_year;  // position of its year
  array[n_pups] int<lower=1, upper=n_sites> pups_site;  // and of its site
}
transformed data {
  matrix[n_sites, n_sites] same_site = identity_matrix(n_sites);
  matrix[n_sites, n_sites] other_site = 1 - same_site;

  // Where each year's value is in pups, or 0 if there is none to use
  array[n_years, n_sites] int pups_at = rep_array(0, n_years, n_sites);
  for (i in 1:n_pups) {
    pups_at[pups_year[i], pups_site[i]] = prior_only ? 0 : i;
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

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, n_sites, pups, pups_at, phi_j, beta, phi_ad, alpha, gamma_dd,
        gamma_dist, psi, first_pups, distance, same_site, other_site)[1];
  }
}
generated quantities {
  // Abundance at each census, drawn given these parameters and all the counts
  matrix[n_years, n_sites] N_pup;
  matrix[n_years, n_sites] N_f1;
  matrix[n_years, n_sites] N_f2;
  matrix[n_years, n_sites] N_f3;
  matrix[n_years, n_sites] N_f4;
  matrix[n_years, n_sites] N_f5;
  matrix[n_years, n_sites] N_f6;
  {
    array[28] int animals = rep_array(1, 28);  // 1 if a state cannot be negative
    matrix[n_years, 28] path = backward_sample_rng(kalman_filter(n_years, n_sites, pups, pups_at,
        phi_j, beta, phi_ad, alpha, gamma_dd, gamma_dist, psi, first_pups, distance, same_site,
        other_site)[2:], animals, n_years, 1, n_years);
    N_pup = path[:, 1:4];
    N_f1 = path[:, 5:8];
    N_f2 = path[:, 9:12];
    N_f3 = path[:, 13:16];
    N_f4 = path[:, 17:20];
    N_f5 = path[:, 21:24];
    N_f6 = path[:, 25:28];
  }

  // Abundance by year, stage and site
  array[n_years] matrix[7, n_sites] N;
  for (t in 1:n_years) {
    N[t] = [N_pup[t], N_f1[t], N_f2[t], N_f3[t], N_f4[t], N_f5[t], N_f6[t]];
  }

  // Survey 'pups': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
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
