// The Dirichlet-multinomial log probability of each row's counts given their total, less its
// coefficient. The shapes are in proportion to the weights, and add up to the concentration.
vector clustered_composition_log_lik(matrix counts, matrix told, matrix weight, vector concentration) {
  vector[cols(counts)] ones = rep_vector(1, cols(counts));
  vector[rows(counts)] each = concentration ./ (weight * ones + 1e-15);
  // A class with no animals has no term, whatever its shape, which may be zero.
  matrix[rows(counts), cols(counts)] shape = (rep_matrix(each, cols(counts)) .* weight + 1e-100) .* fmin(counts, 1) + (1 - fmin(counts, 1));
  return to_matrix(log_rising(to_vector(shape), to_vector(counts)), rows(counts), cols(counts)) * ones
      - log_rising(each .* ((told .* weight) * ones + 1e-15), counts * ones);
}
