# The empirical null of negative controls, by maximum likelihood. Run this in its own folder.
set.seed(3)
null_of <- function(estimate, error) {
  deviance <- function(p) -sum(dnorm(estimate, p[1], sqrt(p[2]^2 + error^2), log = TRUE))
  fits <- lapply(c(0.01, 0.1, 0.5, 2), function(sd) optim(c(0, sd), deviance, control = list(reltol = 1e-16, maxit = 1e4)))
  best <- fits[[which.min(sapply(fits, `[[`, "value"))]]$par
  mean <- best[1]; sd <- abs(best[2])
  ease <- integrate(function(z) abs(mean + sd * z) * dnorm(z), -10, 10, rel.tol = 1e-10)$value
  list(estimate = estimate, error = error, answer = c(mean, sd, ease))
}
error <- round(runif(30, 0.05, 0.5), 3)
cases <- list(
  null_of(round(rnorm(30, 0.2, sqrt(0.3^2 + error^2)), 3), error),
  null_of(c(-0.12, -0.1, -0.15, -0.08, -0.11), rep(0.2, 5)),  # no spread is left
  null_of(c(0, 0.001, 2, -2, 2.5, -1.5), c(0.01, 0.01, 0.4, 0.4, 0.4, 0.4))  # two peaks
)
jsonlite::write_json(cases, "null_answers.json", digits = NA)
