# Runs a program with nimble's default samplers and with tuned ones, from one compilation.
#   Rscript run_nimble.R PROGRAM FOLDER CPU_SECONDS
# The program is given `d` and `starts`, from data.R and starts.R in FOLDER. It defines `code`, `constants`,
# `data`, `inits`, the parameters to keep (`main`), the iterations of a trial run (`pilot`) and `tune`.
# Each choice of samplers leaves its draws, chain after chain, and its CPU seconds in FOLDER.
suppressMessages(library(nimble))
nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)
args <- commandArgs(TRUE)
in_folder <- function(...) file.path(args[2], paste0(...))
cpu <- function() sum(proc.time()[-3], na.rm = TRUE)  # children included
read_values <- function(name) {
  values <- new.env()
  sys.source(in_folder(name), values)
  as.list(values)
}

d <- read_values("data.R")
starts <- read_values("starts.R")
source(args[1], chdir = TRUE)

model <- nimbleModel(code, constants, data, inits)
variants <- c("default", "tuned")
built <- sapply(variants, function(variant) {
  conf <- configureMCMC(model, monitors = main, print = FALSE)
  if (variant == "tuned") tune(conf)
  buildMCMC(conf)
})
compiled <- compileNimble(c(list(model = model), built))

# Four chains share the budget, and the first fifth of each is warm-up, which counts as CPU time.
for (variant in variants) {
  set.seed(1)
  run <- function(n, ...) runMCMC(compiled[[variant]], n, inits = inits, ...)
  start <- cpu()
  run(pilot)  # not counted: it only sets the length of the chains
  n <- max(20, round(as.numeric(args[3]) / 4 * pilot / (cpu() - start)))
  start <- cpu()
  chains <- run(n, nburnin = n %/% 5, thin = max(1, n %/% 10000), nchains = 4)
  cat(cpu() - start, file = in_folder(variant, ".cpu"))
  write.csv(do.call(rbind, chains), in_folder(variant, ".csv"), row.names = FALSE)
}
