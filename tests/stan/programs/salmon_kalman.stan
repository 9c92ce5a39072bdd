// Written by popssm, method 'kalman'.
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
  // The extended Kalman filter of the population. The state has the mean x and the covariance P. It
  // returns the log-likelihood of the counts, followed by the history that `backward_sample_rng`
  // needs.
  vector kalman_filter(int n_years, vector juveniles_data, array[] int juveniles_at,
      vector age2_data, array[] int age2_at, vector age34_data, array[] int age34_at, real alpha,
      real beta, real cv_bh, vector phi2, real rho2f, real rho2m, real phi3, real rho3f, real rho3m,
      real phi4, real cv_j, real cv_a, real juvenile_recruits_mean_over_median) {
    // Positions in the state
    int n_states = 11;
    int juvenile = 1;
    int ocean2f = 2;
    int ocean2m = 3;
    int ocean3f = 4;
    int ocean3m = 5;
    int spawner2f = 6;
    int spawner2m = 7;
    int spawner3f = 8;
    int spawner3m = 9;
    int spawner4f = 10;
    int spawner4m = 11;

    // The initial state
    vector[n_states] x;
    x[juvenile] = 300000.0 * exp(square(1.0) / 2);
    x[ocean2f] = 2000.0 * exp(square(1.0) / 2);
    x[ocean2m] = 2000.0 * exp(square(1.0) / 2);
    x[ocean3f] = 200.0 * exp(square(1.0) / 2);
    x[ocean3m] = 200.0 * exp(square(1.0) / 2);
    x[spawner2f] = 20.0 * exp(square(1.0) / 2);
    x[spawner2m] = 20.0 * exp(square(1.0) / 2);
    x[spawner3f] = 70.0 * exp(square(1.0) / 2);
    x[spawner3m] = 70.0 * exp(square(1.0) / 2);
    x[spawner4f] = 10.0 * exp(square(1.0) / 2);
    x[spawner4m] = 10.0 * exp(square(1.0) / 2);
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[juvenile, juvenile] = square(x[juvenile]) * expm1(square(1.0));
    P[ocean2f, ocean2f] = square(x[ocean2f]) * expm1(square(1.0));
    P[ocean2m, ocean2m] = square(x[ocean2m]) * expm1(square(1.0));
    P[ocean3f, ocean3f] = square(x[ocean3f]) * expm1(square(1.0));
    P[ocean3m, ocean3m] = square(x[ocean3m]) * expm1(square(1.0));
    P[spawner2f, spawner2f] = square(x[spawner2f]) * expm1(square(1.0));
    P[spawner2m, spawner2m] = square(x[spawner2m]) * expm1(square(1.0));
    P[spawner3f, spawner3f] = square(x[spawner3f]) * expm1(square(1.0));
    P[spawner3m, spawner3m] = square(x[spawner3m]) * expm1(square(1.0));
    P[spawner4f, spawner4f] = square(x[spawner4f]) * expm1(square(1.0));
    P[spawner4m, spawner4m] = square(x[spawner4m]) * expm1(square(1.0));

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in 1:n_years) {
      // Update with 'juveniles', on the log scale
      if (juveniles_at[t] > 0) {
        real juveniles = x[juvenile];
        real y = juveniles_data[juveniles_at[t]];
        real expected = log(juveniles);
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[juvenile] = 1 / juveniles;
        real R = log1p(square(cv_j));  // observation variance
        real v = log(y) - expected;  // innovation
        real F = H * P * H' + R;  // its variance
        log_lik += lognormal_lpdf(y | expected, sqrt(F));
        vector[n_states] K = P * H' / F;  // Kalman gain
        x += K * damped(v, 1 - R / F);
        P -= K * (H * P);
      }

      // Update with 'age2', on the log scale
      if (age2_at[t] > 0) {
        real age2 = x[spawner2f] + x[spawner2m];
        real y = age2_data[age2_at[t]];
        real expected = log(age2);
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[spawner2f] = 1 / age2;
        H[spawner2m] = 1 / age2;
        real R = log1p(square(cv_a));  // observation variance
        real v = log(y) - expected;  // innovation
        real F = H * P * H' + R;  // its variance
        log_lik += lognormal_lpdf(y | expected, sqrt(F));
        vector[n_states] K = P * H' / F;  // Kalman gain
        x += K * damped(v, 1 - R / F);
        P -= K * (H * P);
      }

      // Update with 'age34', on the log scale
      if (age34_at[t] > 0) {
        real age34 = x[spawner3f] + x[spawner3m] + x[spawner4f] + x[spawner4m];
        real y = age34_data[age34_at[t]];
        real expected = log(age34);
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[spawner3f:spawner4m] = rep_row_vector(1 / age34, 4);
        real R = log1p(square(cv_a));  // observation variance
        real v = log(y) - expected;  // innovation
        real F = H * P * H' + R;  // its variance
        log_lik += lognormal_lpdf(y | expected, sqrt(F));
        vector[n_states] K = P * H' / F;  // Kalman gain
        x += K * damped(v, 1 - R / F);
        P -= K * (H * P);
      }

      vector[n_states] x_filtered = x;
      matrix[n_states, n_states] P_filtered = P;

      // Predict the next census, from the mean and variance of each flow of animals. A has their
      // slopes, so an edit to a flow belongs there too.
      if (t < n_years) {
        // Survival: juvenile, ocean2f, ocean2m, ocean3f, ocean3m, spawner2f, spawner2m, spawner3f,
        // spawner3m, spawner4f, spawner4m
        real juvenile_survivors = x[juvenile] * phi2[t];
        real juvenile_survivors_var = fmax(juvenile_survivors * (1 - phi2[t]), 0);
        real ocean2f_survivors = x[ocean2f] * phi3;
        real ocean2f_survivors_var = fmax(ocean2f_survivors * (1 - phi3), 0);
        real ocean2m_survivors = x[ocean2m] * phi3;
        real ocean2m_survivors_var = fmax(ocean2m_survivors * (1 - phi3), 0);
        real ocean3f_survivors = x[ocean3f] * phi4;
        real ocean3f_survivors_var = fmax(ocean3f_survivors * (1 - phi4), 0);
        real ocean3m_survivors = x[ocean3m] * phi4;
        real ocean3m_survivors_var = fmax(ocean3m_survivors * (1 - phi4), 0);

        // SexAssignment: juvenile -> ocean2f, juvenile -> ocean2m
        real juvenile_to_ocean2f = juvenile_survivors * 0.5;
        real juvenile_to_ocean2f_var = fmax(juvenile_to_ocean2f * 0.5, 0);

        // Transition 'maturation': ocean2f -> spawner2f, ocean2m -> spawner2m, ocean3f ->
        // spawner3f, ocean3m -> spawner3m
        real ocean2f_to_spawner2f = juvenile_to_ocean2f * rho2f;
        real ocean2f_to_spawner2f_var = fmax(ocean2f_to_spawner2f * (1 - rho2f), 0);
        real ocean2m_to_spawner2m = (juvenile_survivors - juvenile_to_ocean2f) * rho2m;
        real ocean2m_to_spawner2m_var = fmax(ocean2m_to_spawner2m * (1 - rho2m), 0);
        real ocean3f_to_spawner3f = ocean2f_survivors * rho3f;
        real ocean3f_to_spawner3f_var = fmax(ocean3f_to_spawner3f * (1 - rho3f), 0);
        real ocean3m_to_spawner3m = ocean2m_survivors * rho3m;
        real ocean3m_to_spawner3m_var = fmax(ocean3m_to_spawner3m * (1 - rho3m), 0);

        // Recruitment: juvenile
        real juvenile_recruits_median = alpha * (x[spawner2f] + x[spawner3f] + x[spawner4f])
            / (1 + beta * (x[spawner2f] + x[spawner3f] + x[spawner4f]));
        real juvenile_recruits = juvenile_recruits_median * juvenile_recruits_mean_over_median;
        real juvenile_recruits_var = square(juvenile_recruits) * square(cv_bh);

        // Derivatives, by the chain rule
        real d_juvenile_recruits_d_spawner2f = juvenile_recruits_mean_over_median
            * (1 / (1 + beta * (x[spawner2f] + x[spawner3f] + x[spawner4f])) * alpha
            - juvenile_recruits_median / (1 + beta * (x[spawner2f] + x[spawner3f] + x[spawner4f]))
            * beta);

        // The projection matrix, as the slope of next year's stages (rows) in this year's (columns)
        A[juvenile, spawner2f] = d_juvenile_recruits_d_spawner2f;
        A[juvenile, spawner3f] = d_juvenile_recruits_d_spawner2f;
        A[juvenile, spawner4f] = d_juvenile_recruits_d_spawner2f;
        A[ocean2f, juvenile] = 0.5 * phi2[t] - rho2f * (0.5 * phi2[t]);
        A[ocean2m, juvenile] = phi2[t] - 0.5 * phi2[t] - rho2m * (phi2[t] - 0.5 * phi2[t]);
        A[ocean3f, ocean2f] = phi3 - rho3f * phi3;
        A[ocean3m, ocean2m] = phi3 - rho3m * phi3;
        A[spawner2f, juvenile] = rho2f * (0.5 * phi2[t]);
        A[spawner2m, juvenile] = rho2m * (phi2[t] - 0.5 * phi2[t]);
        A[spawner3f, ocean2f] = rho3f * phi3;
        A[spawner3m, ocean2m] = rho3m * phi3;
        A[spawner4f, ocean3f] = phi4;
        A[spawner4m, ocean3m] = phi4;

        // The process variance
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[juvenile, juvenile] = juvenile_recruits_var;
        Q[spawner4f, spawner4f] = ocean3f_survivors_var;
        Q[spawner4m, spawner4m] = ocean3m_survivors_var;
        // Some flows, with the variances V, reach several stages, with the slopes G
        vector[8] V;
        matrix[n_states, 8] G = rep_matrix(0, n_states, 8);
        V[1] = juvenile_survivors_var;
        G[ocean2f, 1] = 0.5 - rho2f * 0.5;
        G[ocean2m, 1] = 0.5 - rho2m * 0.5;
        G[spawner2f, 1] = rho2f * 0.5;
        G[spawner2m, 1] = rho2m * 0.5;
        V[2] = ocean2f_survivors_var;
        G[ocean3f, 2] = 1 - rho3f;
        G[spawner3f, 2] = rho3f;
        V[3] = ocean2m_survivors_var;
        G[ocean3m, 3] = 1 - rho3m;
        G[spawner3m, 3] = rho3m;
        V[4] = juvenile_to_ocean2f_var;
        G[ocean2f, 4] = 1 - rho2f;
        G[ocean2m, 4] = -1 + rho2m;
        G[spawner2f, 4] = rho2f;
        G[spawner2m, 4] = -rho2m;
        V[5] = ocean2f_to_spawner2f_var;
        G[ocean2f, 5] = -1;
        G[spawner2f, 5] = 1;
        V[6] = ocean2m_to_spawner2m_var;
        G[ocean2m, 6] = -1;
        G[spawner2m, 6] = 1;
        V[7] = ocean3f_to_spawner3f_var;
        G[ocean3f, 7] = -1;
        G[spawner3f, 7] = 1;
        V[8] = ocean3m_to_spawner3m_var;
        G[ocean3m, 8] = -1;
        G[spawner3m, 8] = 1;
        Q += G * diag_matrix(V) * G';

        // The next mean and covariance
        vector[n_states] x_next;
        x_next[juvenile] = juvenile_recruits;
        x_next[ocean2f] = juvenile_to_ocean2f - ocean2f_to_spawner2f;
        x_next[ocean2m] = juvenile_survivors - juvenile_to_ocean2f - ocean2m_to_spawner2m;
        x_next[ocean3f] = ocean2f_survivors - ocean3f_to_spawner3f;
        x_next[ocean3m] = ocean2m_survivors - ocean3m_to_spawner3m;
        x_next[spawner2f] = ocean2f_to_spawner2f;
        x_next[spawner2m] = ocean2m_to_spawner2m;
        x_next[spawner3f] = ocean3f_to_spawner3f;
        x_next[spawner3m] = ocean3m_to_spawner3m;
        x_next[spawner4f] = ocean3f_survivors;
        x_next[spawner4m] = ocean3m_survivors;
        x = x_next;
        P = A * P * A' + Q;
      }
      history[:, t] = packed(x_filtered, P_filtered, x, P, A);
    }
    return append_row(log_lik, to_vector(history));
  }

  // An innovation v on the log scale, such that a fall multiplies abundance by exp(weight * v). The
  // straight line 1 + weight * v might pass below zero.
  real damped(real v, real weight) {
    real w = fmax(weight, 1e-12);
    return fmax(v, 0) + expm1(w * fmin(v, 0)) / w;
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
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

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
transformed data {
  // Where each year's value is in juveniles_data, or 0 if there is none to use
  array[n_years] int juveniles_at = rep_array(0, n_years);
  for (i in 1:n_juveniles) {
    juveniles_at[juveniles_year[i]] = prior_only ? 0 : i;
  }

  // Where each year's value is in age2_data, or 0 if there is none to use
  array[n_years] int age2_at = rep_array(0, n_years);
  for (i in 1:n_age2) {
    age2_at[age2_year[i]] = prior_only ? 0 : i;
  }

  // Where each year's value is in age34_data, or 0 if there is none to use
  array[n_years] int age34_at = rep_array(0, n_years);
  for (i in 1:n_age34) {
    age34_at[age34_year[i]] = prior_only ? 0 : i;
  }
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
}
transformed parameters {
  real juvenile_recruits_mean_over_median = exp(log1p(square(cv_bh)) / 2);
  real juveniles_sigma = sqrt(log1p(square(cv_j)));
  real age2_sigma = sqrt(log1p(square(cv_a)));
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

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, juveniles_data, juveniles_at, age2_data, age2_at, age34_data,
        age34_at, alpha, beta, cv_bh, phi2, rho2f, rho2m, phi3, rho3f, rho3m, phi4, cv_j, cv_a,
        juvenile_recruits_mean_over_median)[1];
  }
}
generated quantities {
  // Abundance at each census, drawn given these parameters and all the counts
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
    array[11] int animals = rep_array(1, 11);  // 1 if a state cannot be negative
    matrix[n_years, 11] path = backward_sample_rng(kalman_filter(n_years, juveniles_data,
        juveniles_at, age2_data, age2_at, age34_data, age34_at, alpha, beta, cv_bh, phi2, rho2f,
        rho2m, phi3, rho3f, rho3m, phi4, cv_j, cv_a, juvenile_recruits_mean_over_median)[2:],
        animals, n_years, 1, n_years);
    N_juvenile = path[:, 1];
    N_ocean2f = path[:, 2];
    N_ocean2m = path[:, 3];
    N_ocean3f = path[:, 4];
    N_ocean3m = path[:, 5];
    N_spawner2f = path[:, 6];
    N_spawner2m = path[:, 7];
    N_spawner3f = path[:, 8];
    N_spawner3m = path[:, 9];
    N_spawner4f = path[:, 10];
    N_spawner4m = path[:, 11];
  }

  // Abundance by year and stage
  matrix[n_years, 11] N;
  for (t in 1:n_years) {
    N[t] = [N_juvenile[t], N_ocean2f[t], N_ocean2m[t], N_ocean3f[t], N_ocean3m[t], N_spawner2f[t],
        N_spawner2m[t], N_spawner3f[t], N_spawner3m[t], N_spawner4f[t], N_spawner4m[t]];
  }

  // Survey 'juveniles': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
  vector[n_juveniles] juveniles_log_lik;
  vector[n_juveniles] juveniles_rep;
  for (i in 1:n_juveniles) {
    int t = juveniles_year[i];
    real juveniles = N_juvenile[t];
    juveniles_log_lik[i] = lognormal_lpdf(juveniles_data[i] | log(juveniles), juveniles_sigma);
    juveniles_rep[i] = lognormal_rng(log(juveniles), juveniles_sigma);
  }

  // Survey 'age2': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
  vector[n_age2] age2_log_lik;
  vector[n_age2] age2_rep;
  for (i in 1:n_age2) {
    int t = age2_year[i];
    real age2 = N_spawner2f[t] + N_spawner2m[t];
    age2_log_lik[i] = lognormal_lpdf(age2_data[i] | log(age2), age2_sigma);
    age2_rep[i] = lognormal_rng(log(age2), age2_sigma);
  }

  // Survey 'age34': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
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
