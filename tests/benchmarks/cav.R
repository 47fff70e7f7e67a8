# Writes msm's cav data, and fits it with exact death times. Prints the seconds and -2 log L.
suppressMessages(library(msm))
write.csv(
  data.frame(id = cav$PTNUM, date = cav$years, rating = cav$state),
  commandArgs(TRUE)[1], row.names = FALSE
)
allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
seconds <- system.time(
  fit <- msm(
    state ~ years, subject = PTNUM, data = cav, qmatrix = allowed, gen.inits = TRUE,
    deathexact = 4, hessian = FALSE
  )
)[["elapsed"]]
cat(seconds, sprintf("%.6f", fit$minus2loglik))
