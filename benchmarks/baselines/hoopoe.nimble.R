# Hoopoe (Schaub and Kery 2022, section 9.2) with whole birds, as in hoopoe.jags. Run by run_nimble.R.
source("marked_animals.R")

code <- nimbleCode({
  mphij ~ dunif(0, 1)
  mphia ~ dunif(0, 1)
  p ~ dunif(0, 1)
  pj ~ dunif(0, 1)
  mf1 ~ dunif(0, 10)
  mf2 ~ dunif(0, 10)
  mom ~ dunif(0, 3)
  sigma ~ dunif(0.4, 20)
  for (k in 1:5) s[k] ~ dunif(0, 3)
  R[1] ~ dcat(u[1:50])
  S[1] ~ dcat(u[1:50])
  I[1] ~ dcat(u[1:50])
  for (t in 1:(K + 1)) {
    log(f1[t]) ~ dnorm(log(mf1), sd = s[3])
    log(f2[t]) ~ dnorm(log(mf2), sd = s[4])
    J1[t] ~ dpois(B1[t] * f1[t])
    J2[t] ~ dpois(B2[t] * f2[t])
    N[t] <- R[t] + S[t] + I[t]
    y[t] ~ dnorm(N[t], sd = sigma)
  }
  for (t in 1:K) {
    ej[t] ~ dnorm(0, sd = s[1])
    ea[t] ~ dnorm(0, sd = s[2])
    eo[t] ~ dnorm(0, sd = s[5])
    logit(phij[t]) <- logit(mphij) + ej[t]
    logit(phia[t]) <- logit(mphia) + ea[t]
    R[t + 1] ~ dpois(phij[t] * (f1[t] * (R[t] + I[t]) + f2[t] * S[t]) / 2)
    S[t + 1] ~ dbin(phia[t], N[t])
    I[t + 1] ~ dpois(mom * exp(eo[t]) * N[t])
  }
  pjs[1:K] <- rep(pj, K)
  ps[1:K] <- rep(p, K)
  mj[1:K, 1:5] ~ dMarks(phij[1:K], pjs[1:K], phia[1:K], ps[1:K])
  ma[1:K, 1:5] ~ dMarks(phia[1:K], ps[1:K], phia[1:K], ps[1:K])
})
K <- d$T - 1
constants <- list(K = K, B1 = d$B1, B2 = d$B2, u = rep(1 / 50, 50))
data <- list(y = d$y, J1 = d$J1, J2 = d$J2, mj = totals(d$mj), ma = totals(d$ma))
third <- round(d$y / 3)
inits <- c(starts,
           list(p = 0.7, pj = 0.6, sigma = 5, R = third, S = third, I = third, ej = numeric(K), ea = numeric(K),
                eo = numeric(K), log_f1 = log(d$J1 / d$B1), log_f2 = log(d$J2 / d$B2)))
main <- c("mphij", "mphia", "p", "pj", "mf1", "mf2", "mom", "sigma", "s")
pilot <- 2000

# The SDs of weakly informed year effects are updated both centred and not, by interweaving.
tune <- function(conf) {
  conf$replaceSamplers(c("s[1]", "s[2]", "s[5]", "sigma", "mom", "R[1]", "S[1]", "I[1]"), "slice", targetByNode = TRUE)
  for (node in c("s[1]", "s[2]", "s[5]"))
    conf$addSampler(node, "noncentered", control = list(sampler = "slice", param = "scale"))
}
