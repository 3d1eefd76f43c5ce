# Rscript coxph.R ROWS.rds [STRATUM]: fit the pooled rows, and print the coefficients as JSON.
# Rscript coxph.R ROWS.csv: save them as ROWS.rds first, so that parsing text is not timed.
arguments <- commandArgs(trailingOnly = TRUE)
if (endsWith(arguments[1], ".csv")) {
  rows <- read.csv(arguments[1], colClasses = "numeric")
  saveRDS(rows, sub("csv$", "rds", arguments[1]), compress = FALSE)
  quit()
}
library(survival)
rows <- readRDS(arguments[1])
terms <- c(grep("^x", names(rows), value = TRUE), sprintf("strata(%s)", arguments[-1]))
fit <- coxph(reformulate(terms, "Surv(days, event)"), rows, ties = "efron")
cat("[", paste(format(coef(fit), digits = 17), collapse = ","), "]")
