// Written by popssm, method 'kalman'.
// Stages: wildebeest.
// Each year, in order:
//   Harvest 'catch': wildebeest
//   Dynamics: wildebeest
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The extended Kalman filter of the population. The state has the mean x and the covariance P. It
  // returns the log-likelihood of the counts, followed by the history that `backward_sample_rng`
  // needs.
  vector kalman_filter(int n_years, vector estimate_millions, array[] int estimate_millions_at,
      real r, real crowding, real sigma, vector se_millions, vector catch_millions, vector rain,
      real new_wildebeest_mean_over_median) {
    // Positions in the state
    int n_states = 1;
    int wildebeest = 1;

    // The initial state
    vector[n_states] x;
    x[wildebeest] = 0.3 * exp(square(0.5) / 2);
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[wildebeest, wildebeest] = square(x[wildebeest]) * expm1(square(0.5));

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in 1:n_years) {
      // Update with 'estimate_millions'
      if (estimate_millions_at[t] > 0) {
        real y = estimate_millions[estimate_millions_at[t]];
        real expected = x[wildebeest];
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[wildebeest] = 1;
        real R = square(se_millions[t]);  // observation variance
        real v = y - expected;  // innovation
        real F = H * P * H' + R;  // its variance
        log_lik += normal_lpdf(y | expected, sqrt(F));
        vector[n_states] K = P * H' / F;  // Kalman gain
        x += K * v;
        P -= K * (H * P);
      }

      vector[n_states] x_filtered = x;
      matrix[n_states, n_states] P_filtered = P;

      // Predict the next census, from the mean and variance of each flow of animals. A has their
      // slopes, so an edit to a flow belongs there too.
      if (t < n_years) {
        // Harvest 'catch': wildebeest
        real wildebeest_taken = fmin(catch_millions[t], x[wildebeest]);

        // Dynamics: wildebeest
        real growth = r - crowding * x[wildebeest] / rain[t];
        real new_wildebeest = (x[wildebeest] - wildebeest_taken) * exp(growth)
            * new_wildebeest_mean_over_median;
        real new_wildebeest_var = square(new_wildebeest) * expm1(square(sigma));

        // Derivatives, by the chain rule
        real d_wildebeest_taken_d_wildebeest = step(catch_millions[t] - x[wildebeest]);
        real d_new_wildebeest_d_wildebeest = new_wildebeest_mean_over_median
            * (exp(growth) * (1 - d_wildebeest_taken_d_wildebeest)
            - (x[wildebeest] - wildebeest_taken) * (exp(growth) * (1 / rain[t] * crowding)));

        // The projection matrix, as the slope of next year's stages (rows) in this year's (columns)
        A[wildebeest, wildebeest] = d_new_wildebeest_d_wildebeest;

        // The process variance
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[wildebeest, wildebeest] = new_wildebeest_var;

        // The next mean and covariance
        vector[n_states] x_next;
        x_next[wildebeest] = new_wildebeest;
        x = x_next;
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

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years] se_millions;  // by year
  vector[n_years - 1] catch_millions;  // by step
  vector[n_years] rain;  // by year

  // Survey 'estimate_millions', without its blanks
  int<lower=0> n_estimate_millions;  // number of values
  vector[n_estimate_millions] estimate_millions;  // as measured
  // position of its year
  array[n_estimate_millions] int<lower=1, upper=n_years> estimate_millions_year;

  array[n_years] int<lower=0, upper=1> growth_known;  // 1 if the covariates of growth are known
}
transformed data {
  // Where each year's value is in estimate_millions, or 0 if there is none to use
  array[n_years] int estimate_millions_at = rep_array(0, n_years);
  for (i in 1:n_estimate_millions) {
    estimate_millions_at[estimate_millions_year[i]] = prior_only ? 0 : i;
  }
}
parameters {
  real r;  // in Dynamics
  real<lower=0> crowding;  // in Dynamics
  real<lower=0> sigma;  // in Dynamics
}
transformed parameters {
  real new_wildebeest_mean_over_median = exp(square(sigma) / 2);
}
model {
  // Priors
  r ~ normal(0.15, 0.1);
  crowding ~ normal(0, 0.2);
  sigma ~ normal(0, 0.1);

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, estimate_millions, estimate_millions_at, r, crowding, sigma,
        se_millions, catch_millions, rain, new_wildebeest_mean_over_median)[1];
  }
}
generated quantities {
  // Abundance at each census, drawn given these parameters and all the counts
  vector[n_years] N_wildebeest;
  {
    array[1] int animals = rep_array(1, 1);  // 1 if a state cannot be negative
    matrix[n_years, 1] path = backward_sample_rng(kalman_filter(n_years, estimate_millions,
        estimate_millions_at, r, crowding, sigma, se_millions, catch_millions, rain,
        new_wildebeest_mean_over_median)[2:], animals, n_years, 1, n_years);
    N_wildebeest = path[:, 1];
  }

  // Abundance by year and stage
  matrix[n_years, 1] N;
  for (t in 1:n_years) {
    N[t] = [N_wildebeest[t]];
  }

  // Survey 'estimate_millions': the log-likelihood of each value, given the abundance that was
  // drawn, and a replicate of it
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
