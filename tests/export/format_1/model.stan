// Written by popssm, method 'exact'.
// Stages: adult.
// Each year, in order:
//   Survival: adult
//   Immigration: adult
// A rate of year t acts on the step to t + 1; a count or a detection belongs to year t itself.
functions {
  // The binomial chance of each value k (columns) in each case (rows), or 0 if p is out of range.
  matrix binomial_table(vector k, vector n, vector p) {
    matrix[rows(n), rows(k)] kept = rep_matrix(k', rows(n));
    matrix[rows(n), rows(k)] lost = rep_matrix(n, rows(k)) - kept;
    vector[rows(n)] valid = to_vector(not_negative(to_matrix(p .* (1 - p))));
    return not_negative(lost) .* exp(lchoose(kept + fmax(lost, 0), kept)
        + rep_matrix(log(fmax(p, 1e-300)), rows(k)) .* kept
        + rep_matrix(log(fmax(1 - p, 1e-300)), rows(k)) .* fmax(lost, 0)
        + rep_matrix(1e6 * (valid - 1), rows(k)));
  }

  // 1 where x is zero or more, but for rounding, and 0 elsewhere.
  matrix not_negative(matrix x) {
    return 1 + floor(fmin(fmax(x + 1e-9, -0.5), 0.5));
  }

  // The Poisson chance of each value k (columns) in each case (rows), or 0 if the mean is negative.
  matrix poisson_table(vector k, vector mu) {
    vector[rows(mu)] valid = to_vector(not_negative(to_matrix(mu)));
    return exp(log(fmax(mu, 1e-300)) * k' - rep_matrix(lgamma(k' + 1), rows(mu))
        + rep_matrix(1e6 * (valid - 1) - fmax(mu, 0), rows(k)));
  }

  // A table of n cells, each the sum of the old cells in one row of the matrix `from`. That is
  // given column by column, and is padded with the position after the last old cell.
  vector regroup(vector table, array[] int from, int n) {
    int width = size(from) %/% n;
    return to_matrix(append_row(table, 0)[from], n, width) * rep_vector(1, width);
  }

  // A table with a 1 in one cell, which is drawn in proportion to its weight.
  vector cell_rng(vector weights) {
    int n = rows(weights);
    real drawn = categorical_rng(weights / sum(weights));
    return fmax(1 - abs(linspaced_vector(n, 1, n) - drawn), 0);
  }

  // One cell of a table that was regrouped by `from`, given the chance that each new cell leads
  // `onward` to what has been drawn.
  vector earlier_cell_rng(vector table, array[] int from, vector onward) {
    vector[rows(table) + 1] leads = rep_vector(0, rows(table) + 1);
    leads[from] = to_vector(rep_matrix(onward, size(from) %/% rows(onward)));
    return cell_rng(table .* head(leads, rows(table)));
  }

  // A Poisson draw, with a mean that Stan's integers can hold.
  real count_rng(real mu) {
    return poisson_rng(fmin(fmax(mu, 1e-12), 1e9));
  }

  // A Binomial(round(n), p) draw without an integer n: each round counts the uniforms below p that
  // lie on one side of their median, which has a beta distribution.
  real detections_rng(real n, real p) {
    real left = round(n);
    real chance = p;
    real seen = 0;
    while (left > 0) {
      real half = ceil(left / 2);
      real middle = beta_rng(half, left + 1 - half);
      if (middle < chance) {
        seen += half;
        left -= half;
        chance = (chance - middle) / (1 - middle);
      } else {
        left = half - 1;
        chance /= middle;
      }
    }
    return seen;
  }

  // The binomial log probability of seeing y animals of n, where n need not be whole.
  real log_lik_of_detection(real y, real n, real p) {
    if (n <= y - 1) {
      return negative_infinity();
    }
    return lchoose(n, y) + y * log(p + 1e-300) + (n - y) * log(1 - p + 1e-300);
  }
}
data {
  int<lower=1> n_years;  // spanned by all the data
  int<lower=0, upper=1> prior_only;  // 1 ignores the observations

  // The forward algorithm keeps a table of chances, with a cell for each combination of the numbers
  // of animals that it still needs. A flow's law reads some of them, whose combinations are its
  // cases.
  int<lower=1> n_cells;  // at a census

  // The flow 'initial_adult': its values, its cases, and how to regroup the table for it
  int<lower=1> n_initial_adult_values;  // values that it may take
  vector[n_initial_adult_values] initial_adult_values;  // those values
  int<lower=1> n_initial_adult_cases;  // cases of its law
  int<lower=1> n_initial_adult_rows;  // rows of its table
  int<lower=0> n_initial_adult_cells;  // cells after regrouping
  int<lower=0> n_initial_adult_from;  // entries of the next list
  array[n_initial_adult_from] int<lower=1> initial_adult_from;  // the old cells in each new one

  // How to regroup the table into the first census
  int<lower=0> n_first_census_cells;  // cells after regrouping
  int<lower=0> n_first_census_from;  // entries of the next list
  array[n_first_census_from] int<lower=1> first_census_from;  // the old cells in each new one

  // The flow 'adult_survivors': its values, its cases, and how to regroup the table for it
  int<lower=1> n_adult_survivors_values;  // values that it may take
  vector[n_adult_survivors_values] adult_survivors_values;  // those values
  int<lower=1> n_adult_survivors_cases;  // cases of its law
  vector[n_adult_survivors_cases] adult_survivors_given_adult;  // a number of animals in each case
  int<lower=1> n_adult_survivors_rows;  // rows of its table
  int<lower=0> n_adult_survivors_cells;  // cells after regrouping
  int<lower=0> n_adult_survivors_from;  // entries of the next list
  array[n_adult_survivors_from] int<lower=1> adult_survivors_from;  // the old cells in each new one

  // The flow 'adult_immigrants': its values, its cases, and how to regroup the table for it
  int<lower=1> n_adult_immigrants_values;  // values that it may take
  vector[n_adult_immigrants_values] adult_immigrants_values;  // those values
  int<lower=1> n_adult_immigrants_cases;  // cases of its law
  int<lower=1> n_adult_immigrants_rows;  // rows of its table
  int<lower=0> n_adult_immigrants_cells;  // cells after regrouping
  int<lower=0> n_adult_immigrants_from;  // entries of the next list
  // the old cells in each new one
  array[n_adult_immigrants_from] int<lower=1> adult_immigrants_from;

  // How to regroup the table into the next census
  int<lower=0> n_next_census_cells;  // cells after regrouping
  int<lower=0> n_next_census_from;  // entries of the next list
  array[n_next_census_from] int<lower=1> next_census_from;  // the old cells in each new one

  // Survey 'count'
  int<lower=1> n_count_cases;  // cases of its law
  vector[n_count_cases] count_given_adult;  // a number of animals in each case
  array[n_cells] int<lower=1> count_case;  // the case of each cell

  // Survey 'count', without its blanks
  int<lower=0> n_count;  // number of values
  array[n_count] int<lower=0> count;  // as counted
  array[n_count] int<lower=1, upper=n_years> count_year;  // position of its year
}
transformed data {
  // Where each year's value is in count, or 0 if there is none to use
  array[n_years] int count_at = rep_array(0, n_years);
  for (i in 1:n_count) {
    count_at[count_year[i]] = prior_only ? 0 : i;
  }
}
parameters {
  real<lower=0, upper=1> phi;  // 'φ', in Survival
}
model {
  // Priors
  phi ~ beta(2, 2);

  if (!prior_only) {
    // The counts, summed over whole animals by the forward algorithm
    {
      matrix[n_adult_survivors_cases, n_adult_survivors_values] adult_survivors_chances =
          binomial_table(adult_survivors_values, adult_survivors_given_adult,
          rep_vector(phi, n_adult_survivors_cases));
      matrix[n_adult_immigrants_cases, n_adult_immigrants_values] adult_immigrants_chances =
          poisson_table(adult_immigrants_values, rep_vector(0.8, n_adult_immigrants_cases));
      {
        vector[n_cells] chance;  // of each cell, given the counts so far
        {
          // The initial state: a column for each value of 'initial_adult'
          matrix[n_initial_adult_cases, n_initial_adult_values] initial_adult_chances =
              poisson_table(initial_adult_values, rep_vector(3, n_initial_adult_cases));
          matrix[n_initial_adult_rows, n_initial_adult_values] initial_adult =
              to_matrix(regroup(rep_vector(1, 1), initial_adult_from, n_initial_adult_cells),
              n_initial_adult_rows, n_initial_adult_cases) * initial_adult_chances;
          chance = regroup(to_vector(initial_adult), first_census_from, n_first_census_cells);
        }

        for (t in 1:n_years) {
          // Weigh each cell by the chance of 'count'
          if (count_at[t] > 0) {
            vector[n_count_cases] count_chances = to_vector(binomial_table([count[count_at[t]]]',
                count_given_adult, rep_vector(0.9, n_count_cases)));
            chance .*= count_chances[count_case];
          }
          real total_chance = sum(chance);
          target += log(total_chance);
          chance /= total_chance;

          if (t < n_years) {
            // Survival: a column for each value of 'adult_survivors'
            matrix[n_adult_survivors_rows, n_adult_survivors_values] adult_survivors =
                to_matrix(regroup(chance, adult_survivors_from, n_adult_survivors_cells),
                n_adult_survivors_rows, n_adult_survivors_cases) * adult_survivors_chances;
            // Immigration: a column for each value of 'adult_immigrants'
            matrix[n_adult_immigrants_rows, n_adult_immigrants_values] adult_immigrants =
                to_matrix(regroup(to_vector(adult_survivors), adult_immigrants_from,
                n_adult_immigrants_cells), n_adult_immigrants_rows, n_adult_immigrants_cases)
                * adult_immigrants_chances;
            chance = regroup(to_vector(adult_immigrants), next_census_from, n_next_census_cells);
          }
        }
      }
    }
  }
}
generated quantities {
  // Whole animals at each census, drawn given these parameters and all the counts
  vector[n_years] N_adult;
  {
    real initial_adult_drawn = 0;
    vector[n_years] adult_survivors_drawn = rep_vector(0, n_years);
    vector[n_years] adult_immigrants_drawn = rep_vector(0, n_years);
    if (!prior_only) {
      // The forward pass of the model block again. An edit there belongs here too.
      array[n_years] vector[n_cells] filtered;
      matrix[n_adult_survivors_cases, n_adult_survivors_values] adult_survivors_chances =
          binomial_table(adult_survivors_values, adult_survivors_given_adult,
          rep_vector(phi, n_adult_survivors_cases));
      matrix[n_adult_immigrants_cases, n_adult_immigrants_values] adult_immigrants_chances =
          poisson_table(adult_immigrants_values, rep_vector(0.8, n_adult_immigrants_cases));
      vector[n_cells] chance;  // of each cell, given the counts so far
      {
        // The initial state: a column for each value of 'initial_adult'
        matrix[n_initial_adult_cases, n_initial_adult_values] initial_adult_chances =
            poisson_table(initial_adult_values, rep_vector(3, n_initial_adult_cases));
        matrix[n_initial_adult_rows, n_initial_adult_values] initial_adult =
            to_matrix(regroup(rep_vector(1, 1), initial_adult_from, n_initial_adult_cells),
            n_initial_adult_rows, n_initial_adult_cases) * initial_adult_chances;
        chance = regroup(to_vector(initial_adult), first_census_from, n_first_census_cells);
      }

      for (t in 1:n_years) {
        // Weigh each cell by the chance of 'count'
        if (count_at[t] > 0) {
          vector[n_count_cases] count_chances = to_vector(binomial_table([count[count_at[t]]]',
              count_given_adult, rep_vector(0.9, n_count_cases)));
          chance .*= count_chances[count_case];
        }
        real total_chance = sum(chance);
        chance /= total_chance;
        filtered[t] = chance;

        if (t < n_years) {
          // Survival: a column for each value of 'adult_survivors'
          matrix[n_adult_survivors_rows, n_adult_survivors_values] adult_survivors =
              to_matrix(regroup(chance, adult_survivors_from, n_adult_survivors_cells),
              n_adult_survivors_rows, n_adult_survivors_cases) * adult_survivors_chances;
          // Immigration: a column for each value of 'adult_immigrants'
          matrix[n_adult_immigrants_rows, n_adult_immigrants_values] adult_immigrants =
              to_matrix(regroup(to_vector(adult_survivors), adult_immigrants_from,
              n_adult_immigrants_cells), n_adult_immigrants_rows, n_adult_immigrants_cases)
              * adult_immigrants_chances;
          chance = regroup(to_vector(adult_immigrants), next_census_from, n_next_census_cells);
        }
      }

      // The backward pass
      vector[n_cells] cell = cell_rng(filtered[n_years]);
      for (years_back in 1:(n_years - 1)) {
        int t = n_years - years_back;
        // Survival: a column for each value of 'adult_survivors'
        matrix[n_adult_survivors_rows, n_adult_survivors_values] adult_survivors =
            to_matrix(regroup(filtered[t], adult_survivors_from, n_adult_survivors_cells),
            n_adult_survivors_rows, n_adult_survivors_cases) * adult_survivors_chances;
        // Immigration: a column for each value of 'adult_immigrants'
        matrix[n_adult_immigrants_rows, n_adult_immigrants_values] adult_immigrants =
            to_matrix(regroup(to_vector(adult_survivors), adult_immigrants_from,
            n_adult_immigrants_cells), n_adult_immigrants_rows, n_adult_immigrants_cases)
            * adult_immigrants_chances;

        // Back through those tables, from the cell that was drawn
        matrix[n_adult_immigrants_rows, n_adult_immigrants_values] adult_immigrants_cell =
            to_matrix(earlier_cell_rng(to_vector(adult_immigrants), next_census_from, cell),
            n_adult_immigrants_rows, n_adult_immigrants_values);
        adult_immigrants_drawn[t] = sum(adult_immigrants_cell * adult_immigrants_values);
        matrix[n_adult_survivors_rows, n_adult_survivors_values] adult_survivors_cell =
            to_matrix(earlier_cell_rng(to_vector(adult_survivors), adult_immigrants_from,
            to_vector(adult_immigrants_cell * adult_immigrants_chances')), n_adult_survivors_rows,
            n_adult_survivors_values);
        adult_survivors_drawn[t] = sum(adult_survivors_cell * adult_survivors_values);
        cell = earlier_cell_rng(filtered[t], adult_survivors_from,
            to_vector(adult_survivors_cell * adult_survivors_chances'));
      }
      // The initial state: a column for each value of 'initial_adult'
      matrix[n_initial_adult_cases, n_initial_adult_values] initial_adult_chances =
          poisson_table(initial_adult_values, rep_vector(3, n_initial_adult_cases));
      matrix[n_initial_adult_rows, n_initial_adult_values] initial_adult =
          to_matrix(regroup(rep_vector(1, 1), initial_adult_from, n_initial_adult_cells),
          n_initial_adult_rows, n_initial_adult_cases) * initial_adult_chances;

      // Back through those tables, from the cell that was drawn
      matrix[n_initial_adult_rows, n_initial_adult_values] initial_adult_cell =
          to_matrix(earlier_cell_rng(to_vector(initial_adult), first_census_from, cell),
          n_initial_adult_rows, n_initial_adult_values);
      initial_adult_drawn = sum(initial_adult_cell * initial_adult_values);
    }

    // The initial state. A flow that no count bears on is drawn from its own law.
    real initial_adult_now = prior_only ? count_rng(3) : initial_adult_drawn;
    N_adult[1] = initial_adult_now;
    for (t in 1:(n_years - 1)) {
      real adult_survivors_now = prior_only ? detections_rng(N_adult[t], phi)
          : adult_survivors_drawn[t];
      real adult_immigrants_now = prior_only ? count_rng(0.8) : adult_immigrants_drawn[t];
      N_adult[t + 1] = adult_survivors_now + adult_immigrants_now;
    }
  }

  // Abundance by year and stage
  matrix[n_years, 1] N;
  for (t in 1:n_years) {
    N[t] = [N_adult[t]];
  }

  // Survey 'count': the log-likelihood of each value, given the abundance that was drawn, and a
  // replicate of it
  vector[n_count] count_log_lik;
  vector[n_count] count_rep;
  for (i in 1:n_count) {
    int t = count_year[i];
    count_log_lik[i] = log_lik_of_detection(count[i], N_adult[t], 0.9);
    count_rep[i] = detections_rng(N_adult[t], 0.9);
  }
}
