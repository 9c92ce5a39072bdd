# Likelihoods of marked animals, which the nimble programs share.

# The multinomial likelihood of an m-array, from yearly totals. phi1 and p1 hold for the first year
# after release. The columns of x are: seen at once, seen later, never seen (all by cohort), and
# missed though alive, or seen, after that first year (by year).
dMarks <- nimbleFunction(run = function(x = double(2), phi1 = double(1), p1 = double(1), phi = double(1),
                                        p = double(1), log = integer(0, default = 0)) {
  returnType(double(0))
  total <- 0
  chi <- 1  # the chance that a bird alive after year t is never seen
  for (k in 1:length(phi)) {
    t <- length(phi) + 1 - k
    total <- total + x[t, 3] * log(1 - phi1[t] + phi1[t] * (1 - p1[t]) * chi)
    if (x[t, 1] > 0) total <- total + x[t, 1] * log(phi1[t] * p1[t])
    if (x[t, 2] > 0) total <- total + x[t, 2] * log(phi1[t] * (1 - p1[t]))
    if (x[t, 4] > 0) total <- total + x[t, 4] * log(phi[t] * (1 - p[t]))
    if (x[t, 5] > 0) total <- total + x[t, 5] * log(phi[t] * p[t])
    chi <- 1 - phi[t] + phi[t] * (1 - p[t]) * chi
  }
  if (log) return(total) else return(exp(total))
})
totals <- function(m) {
  K <- nrow(m)
  late <- m[, 1:K] * upper.tri(m[, 1:K])
  missed <- sapply(1:K, function(t) sum(late[row(late) < t & col(late) > t]))
  unname(cbind(diag(m), rowSums(late), m[, K + 1], missed, colSums(late)))
}

# The multinomial likelihood of the recoveries, from yearly totals. The columns of x are: found in the
# first year, found later, never found (all by cohort), and adults that lived or were found (by year).
dRings <- nimbleFunction(run = function(x = double(2), s1 = double(1), sa = double(1), l = double(1),
                                        log = integer(0, default = 0)) {
  returnType(double(0))
  total <- 0
  found <- 0  # the chance that an adult alive after year t is ever found
  for (k in 1:35) {
    t <- 36 - k
    first <- (1 - s1[t]) * l[t]
    adult <- (1 - sa[t]) * l[t]
    total <- total + x[t, 1] * log(first) + x[t, 2] * log(s1[t]) + x[t, 3] * log(1 - first - s1[t] * found) +
      x[t, 4] * log(sa[t]) + x[t, 5] * log(adult)
    found <- adult + sa[t] * found
  }
  if (log) return(total) else return(exp(total))
})
ring_totals <- function(m) {
  late <- m[, 1:35] * upper.tri(m[, 1:35])
  lived <- sapply(1:35, function(t) sum(late[row(late) < t & col(late) > t]))
  cbind(diag(m), rowSums(late), m[, 36], lived, colSums(late), deparse.level = 0)
}
