# Fits a generator with msm; a second argument makes default dates exact.
# Prints the seconds taken and the log-likelihood.
suppressMessages(library(msm))
panel <- read.csv(commandArgs(TRUE)[1])
n <- max(panel$state)
allowed <- matrix(1, n, n)
allowed[n, ] <- 0
seconds <- system.time(
  fit <- suppressWarnings(msm(
    state ~ date, subject = id, data = panel, qmatrix = allowed, gen.inits = TRUE,
    deathexact = if (length(commandArgs(TRUE)) > 1) n else FALSE,
    hessian = FALSE, control = list(fnscale = nrow(panel), maxit = 10000)
  ))
)[["elapsed"]]
stopifnot(fit$opt$convergence == 0)
cat(seconds, sprintf("%.6f", -fit$minus2loglik / 2))
