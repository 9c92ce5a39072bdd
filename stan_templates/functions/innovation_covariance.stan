// The covariance of a survey's innovations at all sites, from that of the states surveyed and the
// error variances. A site that was not seen becomes a standard normal, apart from the others.
matrix innovation_covariance(matrix signal, row_vector error, data row_vector seen) {
  return signal .* (seen' * seen) + diag_matrix((error .* seen + (1 - seen))');
}
