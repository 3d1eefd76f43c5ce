# Rscript codes.R FOLDER CONTROLS: a lasso score for each site, and then a robust Cox model of the
# pooled rows for the outcome and each control. It prints the log hazard ratios as JSON.
suppressMessages({library(glmnet); library(survival)})
arguments <- commandArgs(trailingOnly = TRUE)
outcomes <- c("BLEED", paste0("NC", seq_len(as.integer(arguments[2]))))
integers <- function(path, names) {
  values <- readBin(path, "integer", file.size(path) / 4)
  as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
}

sites <- lapply(Sys.glob(file.path(arguments[1], "data*")), function(folder) {
  cohort <- integers(file.path(folder, "cohort.int"), c("id", "treated", "age", "days"))
  claims <- integers(file.path(folder, "claims.int"), c("id", "code", "day"))
  codes <- readLines(file.path(folder, "codes.txt"))
  before <- claims$day >= -365 & claims$day <= 0
  held <- sparseMatrix(claims$id[before], claims$code[before], index1 = FALSE,
                       dims = c(nrow(cohort), length(codes)))
  X <- cbind(cohort$age / max(cohort$age), held[, colSums(held) >= nrow(cohort) / 1000] * 1)
  set.seed(1)
  fit <- cv.glmnet(X, cohort$treated, family = "binomial", nfolds = 10, nlambda = 30,
                   standardize = FALSE, penalty.factor = c(0, rep(1, ncol(X) - 1)))
  score <- predict(fit, X, s = "lambda.min", type = "response")[, 1]
  claims$outcome <- match(codes, outcomes)[claims$code + 1]
  claims <- claims[!is.na(claims$outcome), ]
  claims <- claims[order(-claims$day), ]  # so the first day is written last
  first <- matrix(Inf, nrow(cohort), length(outcomes))
  first[cbind(claims$id + 1, claims$outcome)] <- claims$day
  list(rows = cbind(cohort, site = folder, weight = abs(cohort$treated - score)), first = first)
})
rows <- do.call(rbind, lapply(sites, `[[`, "rows"))
estimates <- apply(do.call(rbind, lapply(sites, `[[`, "first")), 2, function(first) {
  at_risk <- transform(rows, event = first <= days, days = pmin(days, first))[first > 0, ]
  coef(coxph(Surv(days, event) ~ treated + strata(site), at_risk, weights = weight, robust = TRUE))
})
cat("[", paste(format(estimates, digits = 17), collapse = ","), "]")
