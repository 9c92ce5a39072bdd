// Written by popssm, method 'kalman'.
// Stages: yearling, adult.
// Each year, in order:
//   Birth: adult -> chick; drawn together with a later step
//   Survival: chick, yearling, adult
//   Ageing: chick -> yearling, yearling -> adult
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The Kalman filter of the population. The state has the mean x and the covariance P. It returns
  // the log-likelihood of the counts, followed by the history that `backward_sample_rng` needs.
  vector kalman_filter(int n_years, int first, int last, vector index, array[] int index_at,
      real sigma, vector productivity, vector s1, vector sa) {
    // Positions in the state
    int n_states = 2;
    int yearling = 1;
    int adult = 2;

    // The initial state
    vector[n_states] x;
    x[yearling] = 400.0;
    x[adult] = 1000.0;
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[yearling, yearling] = square(100.0);
    P[adult, adult] = square(200.0);

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in first:last) {
      // Update with 'index'
      if (index_at[t] > 0) {
        real y = index[index_at[t]];
        real expected = x[adult];
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[adult] = 1;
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
        // Survival: chick, yearling, adult
        real chick_survivors = x[adult] * productivity[t] * s1[t];
        real chick_survivors_var = fmax(chick_survivors, 0);
        real yearling_and_adult_survivors = (x[yearling] + x[adult]) * sa[t];
        real yearling_and_adult_survivors_var = fmax(yearling_and_adult_survivors * (1 - sa[t]), 0);

        // The projection matrix: next year's animals (rows) for each of this year's (columns)
        A[yearling, adult] = s1[t] * productivity[t];
        A[adult, yearling] = sa[t];
        A[adult, adult] = sa[t];

        // The process variance
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[yearling, yearling] = chick_survivors_var;
        Q[adult, adult] = yearling_and_adult_survivors_var;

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
  int<lower=1, upper=n_years> first;  // position of the year of the initial state
  int<lower=first, upper=n_years> last;  // position of the last census
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years - 1] year;  // by step
  vector[n_years - 1] frost_days;  // by step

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

  // Where each year's value is in index, or 0 if there is none to use
  array[n_years] int index_at = rep_array(0, n_years);
  for (i in 1:n_index) {
    index_at[index_year[i]] = prior_only ? 0 : i;
  }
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
}
transformed parameters {
  vector[n_years - 1] productivity = exp(productivity_intercept + productivity_slope * year_scaled);
  vector[n_years - 1] s1 = inv_logit(s1_intercept + s1_slope * frost_days_scaled);
  vector[n_years - 1] sa = inv_logit(sa_intercept + sa_slope * frost_days_scaled);
  vector[n_years - 1] reporting = inv_logit(reporting_intercept
      + reporting_slope * year_scaled_for_reporting);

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

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, first, last, index, index_at, sigma, productivity, s1, sa)[1];

    // Marked animals 'rings'
    target += sum(rings_log_lik);
  }
}
generated quantities {
  // Abundance at each census, drawn given these parameters and all the counts
  vector[n_years] N_yearling;
  vector[n_years] N_adult;
  {
    array[2] int animals = rep_array(1, 2);  // 1 if a state cannot be negative
    matrix[n_years, 2] path = backward_sample_rng(kalman_filter(n_years, first, last, index,
        index_at, sigma, productivity, s1, sa)[2:], animals, n_years, first, last);
    N_yearling = path[:, 1];
    N_adult = path[:, 2];
  }

  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 2] N;
  for (t in first:last) {
    N[t] = [N_yearling[t], N_adult[t]];
  }

  // Survey 'index': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
  vector[n_index] index_log_lik;
  vector[n_index] index_rep;
  for (i in 1:n_index) {
    int t = index_year[i];
    index_log_lik[i] = normal_lpdf(index[i] | N_adult[t], sigma);
    index_rep[i] = normal_rng(N_adult[t], sigma);
  }
}
