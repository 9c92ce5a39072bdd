# Lapwing with the states integrated out by a Kalman filter, as in lapwing.stan. Run by run_nimble.R.
source("marked_animals.R")

dIndex <- nimbleFunction(run = function(x = double(1), young = double(1), sa = double(1), sigma = double(0),
                                        log = integer(0, default = 0)) {
  returnType(double(0))
  total <- 0
  n1 <- 400; na <- 1000; v1 <- 1e4; va <- 4e4; cv <- 0  # means, variances and covariance of the stages
  for (t in 1:34) {
    v <- va + sigma^2
    e <- x[t] - na
    total <- total - 0.5 * (log(v) + e^2 / v)
    n1 <- n1 + cv / v * e; na <- na + va / v * e
    v1 <- v1 - cv^2 / v; cv <- cv * sigma^2 / v; va <- va * sigma^2 / v
    if (t < 34) {
      r <- young[t + 2]; s <- sa[t + 2]; n <- n1 + na; vn <- v1 + 2 * cv + va
      n1 <- r * na; na <- s * n
      v1 <- r^2 * va + n1; cv <- r * s * (cv + va); va <- s^2 * vn + na * (1 - s)
    }
  }
  if (log) return(total) else return(exp(total))
})

code <- nimbleCode({
  for (k in 1:8) b[k] ~ dnorm(0, sd = 10)
  sigma ~ T(dnorm(0, sd = 500), 0, )
  s1[1:35] <- ilogit(b[1] + b[2] * frost[1:35])
  sa[1:35] <- ilogit(b[3] + b[4] * frost[1:35])
  l[1:35] <- ilogit(b[5] + b[6] * tr[1:35])
  young[1:35] <- exp(b[7] + b[8] * tp[1:35]) * s1[1:35]
  y[1:34] ~ dIndex(young[1:35], sa[1:35], sigma)
  rings[1:35, 1:5] ~ dRings(s1[1:35], sa[1:35], l[1:35])
})
constants <- d[c("frost", "tr", "tp")]
data <- list(y = d$y, rings = ring_totals(d$m))
inits <- starts
main <- c("b", "sigma")
pilot <- 50000

tune <- function(conf) {
  conf$removeSamplers(main)
  conf$addSampler(main, "RW_block", control = list(propCov = diag(c(rep(0.01, 8), 10)^2)), silent = TRUE)
}
