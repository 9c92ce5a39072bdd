// Written by popssm, method 'kalman'.
// Stages: ewe_lamb, yearling, ewe, ram_lamb, ram.
// Each year, in order:
//   Survival: ewe_lamb, yearling, ewe, ram_lamb, ram
//   Birth: ewe_lamb -> newborn, yearling -> newborn, ewe -> newborn
//   Ageing: ewe_lamb -> yearling, yearling -> ewe
//   Ageing: ram_lamb -> ram
//   SexAssignment: newborn -> ewe_lamb, newborn -> ram_lamb
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The extended Kalman filter of the population. The state has the mean x and the covariance P. It
  // returns the log-likelihood of the counts, followed by the history that `backward_sample_rng`
  // needs.
  vector kalman_filter(int n_years, int first, int last, vector count, array[] int count_at,
      real phi_f1_0, real phi_f1_N, real phi_f1_P, real phi_f1_NP, real g1_0, real g1_n, real g1_p,
      real s1_0, real s1_n, real s1_p, real phi_f2_0, real phi_f2_N, real phi_f2_P, real phi_f2_NP,
      real g2_0, real twins2_0, real s2_0, real s2_p, real phi_f3_0, real phi_f3_N, real phi_f3_P,
      real phi_f3_NP, real g3_0, real twins3_0, real s3_0, real s3_n, real s3_p, real s3_np,
      real phi_m1_0, real phi_m1_N, real phi_m1_P, real phi_m1_NP, real phi_m2_0, real phi_m2_N,
      real phi_m2_P, real phi_m2_NP, real sigma, vector nao_djfm_scaled, vector counted,
      vector uncounted) {
    // Positions in the state
    int n_states = 5;
    int ewe_lamb = 1;
    int yearling = 2;
    int ewe = 3;
    int ram_lamb = 4;
    int ram = 5;

    // The initial state
    vector[n_states] x;
    x[ewe_lamb] = 110.0;
    x[yearling] = 50.0;
    x[ewe] = 350.0;
    x[ram_lamb] = 80.0;
    x[ram] = 120.0;
    matrix[n_states, n_states] P = rep_matrix(0, n_states, n_states);
    P[ewe_lamb, ewe_lamb] = square(22.0);
    P[yearling, yearling] = square(10.0);
    P[ewe, ewe] = square(70.0);
    P[ram_lamb, ram_lamb] = square(16.0);
    P[ram, ram] = square(24.0);

    real log_lik = 0;
    matrix[n_states, n_states] A = rep_matrix(0, n_states, n_states);
    matrix[n_states * (2 + 3 * n_states), n_years] history = rep_matrix(0,
        n_states * (2 + 3 * n_states), n_years);
    for (t in first:last) {
      // Update with 'count'
      if (count_at[t] > 0) {
        real y = count[count_at[t]];
        real expected = x[ewe_lamb] + x[yearling] + x[ewe] + x[ram_lamb] + x[ram];
        row_vector[n_states] H = rep_row_vector(0, n_states);  // its slope in the state
        H[ewe_lamb:ram] = rep_row_vector(1, 5);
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

      // Predict the next census, from the mean and variance of each flow of animals. A has their
      // slopes, so an edit to a flow belongs there too.
      if (t < last) {
        // Survival: ewe_lamb, yearling, ewe, ram_lamb, ram
        real counted_scaled = (counted[t]
            + uncounted[t] * (x[ewe_lamb] + x[yearling] + x[ewe] + x[ram_lamb] + x[ram]) - 1200)
            / 100;
        real phi_f1 = inv_logit(phi_f1_0 + phi_f1_N * nao_djfm_scaled[t] + phi_f1_P * counted_scaled
            + phi_f1_NP * (nao_djfm_scaled[t] * counted_scaled));
        real ewe_lamb_survivors = x[ewe_lamb] * phi_f1;
        real ewe_lamb_survivors_var = fmax(ewe_lamb_survivors * (1 - phi_f1), 0);
        real phi_f2 = inv_logit(phi_f2_0 + phi_f2_N * nao_djfm_scaled[t] + phi_f2_P * counted_scaled
            + phi_f2_NP * (nao_djfm_scaled[t] * counted_scaled));
        real yearling_survivors = x[yearling] * phi_f2;
        real yearling_survivors_var = fmax(yearling_survivors * (1 - phi_f2), 0);
        real phi_f3 = inv_logit(phi_f3_0 + phi_f3_N * nao_djfm_scaled[t] + phi_f3_P * counted_scaled
            + phi_f3_NP * (nao_djfm_scaled[t] * counted_scaled));
        real ewe_survivors = x[ewe] * phi_f3;
        real ewe_survivors_var = fmax(ewe_survivors * (1 - phi_f3), 0);
        real phi_m1 = inv_logit(phi_m1_0 + phi_m1_N * nao_djfm_scaled[t] + phi_m1_P * counted_scaled
            + phi_m1_NP * (nao_djfm_scaled[t] * counted_scaled));
        real ram_lamb_survivors = x[ram_lamb] * phi_m1;
        real ram_lamb_survivors_var = fmax(ram_lamb_survivors * (1 - phi_m1), 0);
        real phi_m2 = inv_logit(phi_m2_0 + phi_m2_N * nao_djfm_scaled[t] + phi_m2_P * counted_scaled
            + phi_m2_NP * (nao_djfm_scaled[t] * counted_scaled));
        real ram_survivors = x[ram] * phi_m2;
        real ram_survivors_var = fmax(ram_survivors * (1 - phi_m2), 0);

        // Birth: ewe_lamb -> newborn, yearling -> newborn, ewe -> newborn
        real F1 = inv_logit(g1_0 + g1_n * nao_djfm_scaled[t] + g1_p * counted_scaled)
            * inv_logit(s1_0 + s1_n * nao_djfm_scaled[t] + s1_p * counted_scaled);
        real F2 = inv_logit(g2_0) * (1 + inv_logit(twins2_0))
            * inv_logit(s2_0 + s2_p * counted_scaled);
        real F3_S3_0_chance = inv_logit(s3_0 + s3_n * nao_djfm_scaled[t] + s3_p * counted_scaled
            + s3_np * (nao_djfm_scaled[t] * counted_scaled));
        real F3 = inv_logit(g3_0) * (1 + inv_logit(twins3_0)) * F3_S3_0_chance;
        real newborn_births = ewe_lamb_survivors * F1 + yearling_survivors * F2
            + ewe_survivors * F3;
        real newborn_births_var = fmax(newborn_births, 0);

        // SexAssignment: newborn -> ewe_lamb, newborn -> ram_lamb
        real newborn_to_ewe_lamb = newborn_births * 0.59;
        real newborn_to_ewe_lamb_var = fmax(newborn_to_ewe_lamb * 0.41, 0);

        // Derivatives, by the chain rule
        real d_newborn_births_d_ewe_lamb = F1 * phi_f1;
        real d_newborn_to_ewe_lamb_d_ewe_lamb = 0.59 * d_newborn_births_d_ewe_lamb;
        real d_phi_f1_d_total = phi_f1 * (1 - phi_f1)
            * (phi_f1_P * (0.01 * uncounted[t])
            + phi_f1_NP * (nao_djfm_scaled[t] * (0.01 * uncounted[t])));
        real d_ewe_lamb_survivors_d_total = x[ewe_lamb] * d_phi_f1_d_total;
        real d_F1_d_total = inv_logit(s1_0 + s1_n * nao_djfm_scaled[t] + s1_p * counted_scaled)
            * (inv_logit(g1_0 + g1_n * nao_djfm_scaled[t] + g1_p * counted_scaled)
            * (1 - inv_logit(g1_0 + g1_n * nao_djfm_scaled[t] + g1_p * counted_scaled))
            * (g1_p * (0.01 * uncounted[t])))
            + inv_logit(g1_0 + g1_n * nao_djfm_scaled[t] + g1_p * counted_scaled)
            * (inv_logit(s1_0 + s1_n * nao_djfm_scaled[t] + s1_p * counted_scaled)
            * (1 - inv_logit(s1_0 + s1_n * nao_djfm_scaled[t] + s1_p * counted_scaled))
            * (s1_p * (0.01 * uncounted[t])));
        real d_phi_f2_d_total = phi_f2 * (1 - phi_f2)
            * (phi_f2_P * (0.01 * uncounted[t])
            + phi_f2_NP * (nao_djfm_scaled[t] * (0.01 * uncounted[t])));
        real d_yearling_survivors_d_total = x[yearling] * d_phi_f2_d_total;
        real d_F2_d_total = inv_logit(g2_0) * (1 + inv_logit(twins2_0))
            * (inv_logit(s2_0 + s2_p * counted_scaled)
            * (1 - inv_logit(s2_0 + s2_p * counted_scaled)) * (s2_p * (0.01 * uncounted[t])));
        real d_phi_f3_d_total = phi_f3 * (1 - phi_f3)
            * (phi_f3_P * (0.01 * uncounted[t])
            + phi_f3_NP * (nao_djfm_scaled[t] * (0.01 * uncounted[t])));
        real d_ewe_survivors_d_total = x[ewe] * d_phi_f3_d_total;
        real d_F3_d_total = inv_logit(g3_0) * (1 + inv_logit(twins3_0))
            * (F3_S3_0_chance * (1 - F3_S3_0_chance)
            * (s3_p * (0.01 * uncounted[t])
            + s3_np * (nao_djfm_scaled[t] * (0.01 * uncounted[t]))));
        real d_newborn_births_d_total = F1 * d_ewe_lamb_survivors_d_total
            + ewe_lamb_survivors * d_F1_d_total + F2 * d_yearling_survivors_d_total
            + yearling_survivors * d_F2_d_total + F3 * d_ewe_survivors_d_total
            + ewe_survivors * d_F3_d_total;
        real d_newborn_to_ewe_lamb_d_total = 0.59 * d_newborn_births_d_total;
        real d_newborn_births_d_yearling = F2 * phi_f2;
        real d_newborn_to_ewe_lamb_d_yearling = 0.59 * d_newborn_births_d_yearling;
        real d_newborn_births_d_ewe = F3 * phi_f3;
        real d_newborn_to_ewe_lamb_d_ewe = 0.59 * d_newborn_births_d_ewe;
        real d_phi_m1_d_total = phi_m1 * (1 - phi_m1)
            * (phi_m1_P * (0.01 * uncounted[t])
            + phi_m1_NP * (nao_djfm_scaled[t] * (0.01 * uncounted[t])));
        real d_ram_lamb_survivors_d_total = x[ram_lamb] * d_phi_m1_d_total;
        real d_phi_m2_d_total = phi_m2 * (1 - phi_m2)
            * (phi_m2_P * (0.01 * uncounted[t])
            + phi_m2_NP * (nao_djfm_scaled[t] * (0.01 * uncounted[t])));
        real d_ram_survivors_d_total = x[ram] * d_phi_m2_d_total;

        // The projection matrix, as the slope of next year's stages (rows) in this year's (columns)
        A[ewe_lamb, ewe_lamb] = d_newborn_to_ewe_lamb_d_ewe_lamb + d_newborn_to_ewe_lamb_d_total;
        A[ewe_lamb, yearling] = d_newborn_to_ewe_lamb_d_yearling + d_newborn_to_ewe_lamb_d_total;
        A[ewe_lamb, ewe] = d_newborn_to_ewe_lamb_d_ewe + d_newborn_to_ewe_lamb_d_total;
        A[ewe_lamb, ram_lamb] = d_newborn_to_ewe_lamb_d_total;
        A[ewe_lamb, ram] = d_newborn_to_ewe_lamb_d_total;
        A[yearling, ewe_lamb] = phi_f1 + d_ewe_lamb_survivors_d_total;
        A[yearling, yearling:ram] = rep_row_vector(d_ewe_lamb_survivors_d_total, 4);
        A[ewe, ewe_lamb] = d_yearling_survivors_d_total + d_ewe_survivors_d_total;
        A[ewe, yearling] = phi_f2 + d_yearling_survivors_d_total + d_ewe_survivors_d_total;
        A[ewe, ewe] = phi_f3 + d_yearling_survivors_d_total + d_ewe_survivors_d_total;
        A[ewe, ram_lamb] = d_yearling_survivors_d_total + d_ewe_survivors_d_total;
        A[ewe, ram] = d_yearling_survivors_d_total + d_ewe_survivors_d_total;
        A[ram_lamb, ewe_lamb] = d_newborn_births_d_ewe_lamb - d_newborn_to_ewe_lamb_d_ewe_lamb
            + d_newborn_births_d_total - d_newborn_to_ewe_lamb_d_total;
        A[ram_lamb, yearling] = d_newborn_births_d_yearling - d_newborn_to_ewe_lamb_d_yearling
            + d_newborn_births_d_total - d_newborn_to_ewe_lamb_d_total;
        A[ram_lamb, ewe] = d_newborn_births_d_ewe - d_newborn_to_ewe_lamb_d_ewe
            + d_newborn_births_d_total - d_newborn_to_ewe_lamb_d_total;
        A[ram_lamb, ram_lamb] = d_newborn_births_d_total - d_newborn_to_ewe_lamb_d_total;
        A[ram_lamb, ram] = d_newborn_births_d_total - d_newborn_to_ewe_lamb_d_total;
        A[ram, ewe_lamb] = d_ram_lamb_survivors_d_total + d_ram_survivors_d_total;
        A[ram, yearling] = d_ram_lamb_survivors_d_total + d_ram_survivors_d_total;
        A[ram, ewe] = d_ram_lamb_survivors_d_total + d_ram_survivors_d_total;
        A[ram, ram_lamb] = phi_m1 + d_ram_lamb_survivors_d_total + d_ram_survivors_d_total;
        A[ram, ram] = phi_m2 + d_ram_lamb_survivors_d_total + d_ram_survivors_d_total;

        // The process variance
        real d_newborn_to_ewe_lamb_d_ewe_lamb_survivors = 0.59 * F1;
        real d_newborn_to_ewe_lamb_d_yearling_survivors = 0.59 * F2;
        real d_newborn_to_ewe_lamb_d_ewe_survivors = 0.59 * F3;
        matrix[n_states, n_states] Q = rep_matrix(0, n_states, n_states);
        Q[ram, ram] = ram_lamb_survivors_var + ram_survivors_var;
        // Some flows, with the variances V, reach several stages, with the slopes G
        vector[5] V;
        matrix[n_states, 5] G = rep_matrix(0, n_states, 5);
        V[1] = ewe_lamb_survivors_var;
        G[ewe_lamb, 1] = d_newborn_to_ewe_lamb_d_ewe_lamb_survivors;
        G[yearling, 1] = 1;
        G[ram_lamb, 1] = F1 - d_newborn_to_ewe_lamb_d_ewe_lamb_survivors;
        V[2] = yearling_survivors_var;
        G[ewe_lamb, 2] = d_newborn_to_ewe_lamb_d_yearling_survivors;
        G[ewe, 2] = 1;
        G[ram_lamb, 2] = F2 - d_newborn_to_ewe_lamb_d_yearling_survivors;
        V[3] = ewe_survivors_var;
        G[ewe_lamb, 3] = d_newborn_to_ewe_lamb_d_ewe_survivors;
        G[ewe, 3] = 1;
        G[ram_lamb, 3] = F3 - d_newborn_to_ewe_lamb_d_ewe_survivors;
        V[4] = newborn_births_var;
        G[ewe_lamb, 4] = 0.59;
        G[ram_lamb, 4] = 0.41;
        V[5] = newborn_to_ewe_lamb_var;
        G[ewe_lamb, 5] = 1;
        G[ram_lamb, 5] = -1;
        Q += G * diag_matrix(V) * G';

        // The next mean and covariance
        vector[n_states] x_next;
        x_next[ewe_lamb] = newborn_to_ewe_lamb;
        x_next[yearling] = ewe_lamb_survivors;
        x_next[ewe] = yearling_survivors + ewe_survivors;
        x_next[ram_lamb] = newborn_births - newborn_to_ewe_lamb;
        x_next[ram] = ram_lamb_survivors + ram_survivors;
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
  int<lower=1, upper=n_years> first;  // position of the year of the initial state
  int<lower=first, upper=n_years> last;  // position of the last census
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // Covariates. A year that is blank, and that the model does not use, holds a filler.
  vector[n_years] nao_djfm_lead1;  // 'nao_djfm', 1 year later, by year
  vector[n_years] counted;  // by year
  vector[n_years] uncounted;  // by year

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

  // Where each year's value is in count, or 0 if there is none to use
  array[n_years] int count_at = rep_array(0, n_years);
  for (i in 1:n_count) {
    count_at[count_year[i]] = prior_only ? 0 : i;
  }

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

  if (!prior_only) {
    // The counts, with abundance integrated out
    target += kalman_filter(n_years, first, last, count, count_at, phi_f1_0, phi_f1_N, phi_f1_P,
        phi_f1_NP, g1_0, g1_n, g1_p, s1_0, s1_n, s1_p, phi_f2_0, phi_f2_N, phi_f2_P, phi_f2_NP,
        g2_0, twins2_0, s2_0, s2_p, phi_f3_0, phi_f3_N, phi_f3_P, phi_f3_NP, g3_0, twins3_0, s3_0,
        s3_n, s3_p, s3_np, phi_m1_0, phi_m1_N, phi_m1_P, phi_m1_NP, phi_m2_0, phi_m2_N, phi_m2_P,
        phi_m2_NP, sigma, nao_djfm_scaled, counted, uncounted)[1];

    // Estimates 'marked', in place of the likelihood that they came from
    marked ~ multi_normal_cholesky([phi_f1_0, phi_f1_N, phi_f1_P, phi_f1_NP, phi_f2_0, phi_f2_N,
        phi_f2_P, phi_f2_NP, phi_f3_0, phi_f3_N, phi_f3_P, phi_f3_NP, phi_m1_0, phi_m1_N, phi_m1_P,
        phi_m1_NP, phi_m2_0, phi_m2_N, phi_m2_P, phi_m2_NP, g1_0, g1_n, g1_p, s1_0, s1_n, s1_p,
        g2_0, twins2_0, s2_0, s2_p, g3_0, twins3_0, s3_0, s3_n, s3_p, s3_np]', marked_cholesky);
  }
}
generated quantities {
  // Abundance at each census, drawn given these parameters and all the counts
  vector[n_years] N_ewe_lamb;
  vector[n_years] N_yearling;
  vector[n_years] N_ewe;
  vector[n_years] N_ram_lamb;
  vector[n_years] N_ram;
  {
    array[5] int animals = rep_array(1, 5);  // 1 if a state cannot be negative
    matrix[n_years, 5] path = backward_sample_rng(kalman_filter(n_years, first, last, count,
        count_at, phi_f1_0, phi_f1_N, phi_f1_P, phi_f1_NP, g1_0, g1_n, g1_p, s1_0, s1_n, s1_p,
        phi_f2_0, phi_f2_N, phi_f2_P, phi_f2_NP, g2_0, twins2_0, s2_0, s2_p, phi_f3_0, phi_f3_N,
        phi_f3_P, phi_f3_NP, g3_0, twins3_0, s3_0, s3_n, s3_p, s3_np, phi_m1_0, phi_m1_N, phi_m1_P,
        phi_m1_NP, phi_m2_0, phi_m2_N, phi_m2_P, phi_m2_NP, sigma, nao_djfm_scaled, counted,
        uncounted)[2:], animals, n_years, first, last);
    N_ewe_lamb = path[:, 1];
    N_yearling = path[:, 2];
    N_ewe = path[:, 3];
    N_ram_lamb = path[:, 4];
    N_ram = path[:, 5];
  }

  // Abundance by year and stage; not a number outside the years of the population
  matrix[n_years, 5] N;
  for (t in first:last) {
    N[t] = [N_ewe_lamb[t], N_yearling[t], N_ewe[t], N_ram_lamb[t], N_ram[t]];
  }

  // Survey 'count': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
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
