// The multinomial log probability of each row's counts given their total, less its coefficient.
// A class has a chance in proportion to its weight, among those that were `told` apart.
vector composition_log_lik(matrix counts, matrix told, matrix weight) {
  vector[cols(counts)] ones = rep_vector(1, cols(counts));
  return (counts .* log(weight + 1e-200)) * ones
      - (counts * ones) .* log((told .* weight) * ones + 1e-15);
}
