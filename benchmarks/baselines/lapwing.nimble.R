# Lapwing (Besbeas et al. 2002) with whole birds, as in lapwing.jags. Run by run_nimble.R.
source("marked_animals.R")

code <- nimbleCode({
  for (k in 1:8) b[k] ~ dnorm(0, sd = 10)
  sigma ~ T(dnorm(0, sd = 500), 0, )
  for (t in 1:35) {
    logit(s1[t]) <- b[1] + b[2] * frost[t]
    logit(sa[t]) <- b[3] + b[4] * frost[t]
    logit(l[t]) <- b[5] + b[6] * tr[t]
    log(rho[t]) <- b[7] + b[8] * tp[t]
  }
  c1 ~ T(dnorm(400, sd = 100), 0, )
  ca ~ T(dnorm(1000, sd = 200), 0, )
  N1[1] <- round(c1)
  Na[1] <- round(ca)
  for (t in 1:33) {
    N1[t + 1] ~ dpois(Na[t] * rho[t + 2] * s1[t + 2])
    Na[t + 1] ~ dbin(sa[t + 2], N1[t] + Na[t])
  }
  for (t in 1:34) y[t] ~ dnorm(Na[t], sd = sigma)
  rings[1:35, 1:5] ~ dRings(s1[1:35], sa[1:35], l[1:35])
})
constants <- d[c("frost", "tr", "tp")]
data <- list(y = d$y, rings = ring_totals(d$m))
Na <- round(lowess(d$y, f = 0.3)$y)
N1 <- round(c(Na[-1], Na[34]) / plogis(1.5) - Na)
inits <- c(starts,
           list(c1 = N1[1], ca = Na[1], N1 = c(NA, N1[-1]), Na = c(NA, Na[-1])))
main <- c("b", "sigma")
pilot <- 2000

tune <- function(conf) {
  conf$removeSamplers("b")
  conf$addSampler("b[1:8]", "RW_block", control = list(scale = 0.01, tries = 8), silent = TRUE)
}
