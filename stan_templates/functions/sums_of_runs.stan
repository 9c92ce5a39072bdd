// The sum of each run of values, given where each begins and where another would.
vector sums_of_runs(vector values, array[] int begins) {
  int runs = size(begins) - 1;
  vector[runs + 1] before = cumulative_sum(append_row(0, values))[begins];
  return tail(before, runs) - head(before, runs);
}
