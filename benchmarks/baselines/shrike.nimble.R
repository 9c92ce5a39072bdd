# Red-backed shrike (Schaub and Kery 2022, section 8.2) with whole birds. Run by run_nimble.R.
source("marked_animals.R")

code <- nimbleCode({
  for (k in 1:4) {
    alpha[k] ~ dnorm(0, var = 1000)
    beta[k] ~ dunif(-5, 5)
  }
  for (k in 1:6) s[k] ~ dunif(0, 10)  # SDs of the year effects on phij, phia, f, omega, pj and pa
  b0_pj ~ dunif(0, 1)
  b0_pa ~ dunif(0, 1)
  sigma2_c ~ dinvgamma(0.001, scale = 0.001)
  R[1] ~ dcat(u[1:50])
  S[1] ~ dcat(u[1:50])
  for (t in 1:(K + 1)) {
    eo[t] ~ dnorm(0, sd = s[4])
    I[t] ~ dpois(exp(alpha[4] + beta[4] * log(R[t] + S[t]) + eo[t]))
    N[t] <- R[t] + S[t] + I[t]
    log(f[t]) ~ dnorm(alpha[3] + beta[3] * (N[t] - 53.44), sd = s[3])
    J[t] ~ dpois(B[t] * f[t])
    logC[t] ~ dnorm(log(N[t]), var = sigma2_c)
  }
  # Survival is centred, so that a change of N does not touch the m-arrays.
  for (t in 1:K) {
    logit(phij[t]) ~ dnorm(alpha[1] + beta[1] * (N[t] - 53.44), sd = s[1])
    logit(phia[t]) ~ dnorm(alpha[2] + beta[2] * (N[t] - 53.44), sd = s[2])
    epj[t] ~ dnorm(0, sd = s[5])
    epa[t] ~ dnorm(0, sd = s[6])
    logit(pj[t]) <- logit(b0_pj) + epj[t]
    logit(pa[t]) <- logit(b0_pa) + epa[t]
    R[t + 1] ~ dpois(f[t] / 2 * phij[t] * N[t])
    S[t + 1] ~ dbin(phia[t], N[t])
  }
  mj[1:K, 1:5] ~ dMarks(phij[1:K], pj[1:K], phia[1:K], pa[1:K])
  ma[1:K, 1:5] ~ dMarks(phia[1:K], pa[1:K], phia[1:K], pa[1:K])
})
K <- d$T - 1
constants <- list(K = K, B = d$B, u = rep(1 / 50, 50))
data <- list(logC = log(d$C), J = d$J, mj = totals(d$mj), ma = totals(d$ma))
R <- round(0.08 * d$C)
S <- round(0.37 * d$C)
inits <- c(starts,
           list(alpha = c(-2.8, -0.5, 1, 2.5), beta = c(0, 0, 0, 0.3), s = rep(0.3, 6), R = R, S = S, I = d$C - R - S,
                eo = numeric(K + 1), epj = numeric(K), epa = numeric(K), log_f = log(d$J / d$B),
                logit_phij = rep(-2.8, K), logit_phia = rep(-0.5, K)))
main <- c("alpha", "beta", "s", "b0_pj", "b0_pa", "sigma2_c")
pilot <- 1000

# Moves a few birds from one class to another, which keeps the precisely counted total.
swap <- nimbleFunction(contains = sampler_BASE,
  setup = function(model, mvSaved, target, control) nodes <- model$getDependencies(target),
  run = function() {
    k <- ceiling(runif(1, 0, 5))
    if (runif(1) < 0.5) k <- -k
    values(model, target) <<- values(model, target) + c(k, -k)
    jump <- decide(model$calculateDiff(nodes))
    if (jump) nimCopy(model, mvSaved, nodes, row = 1, logProb = TRUE)
    else nimCopy(mvSaved, model, nodes, row = 1, logProb = TRUE)
  }, methods = list(reset = function() {}))

tune <- function(conf) {
  conf$removeSamplers(c("alpha[4]", "beta[4]", "R", "S"))
  conf$addSampler(c("alpha[4]", "beta[4]"), "AF_slice")
  for (t in 1:(K + 1)) for (class in c("R", "S")) conf$addSampler(sprintf("%s[%d]", c(class, "I"), t), swap)
  weak <- sprintf("s[%d]", c(1, 2, 4, 5, 6))
  conf$replaceSamplers(weak, "slice", targetByNode = TRUE)
  for (node in weak) conf$addSampler(node, "noncentered", control = list(sampler = "slice", param = "scale"))
  for (node in c("alpha[1]", "alpha[2]")) conf$addSampler(node, "noncentered", control = list(param = "location"))
}
