# Fits each case of cases.json to pooled rows. make_answers.py runs this.
suppressPackageStartupMessages({library(survival); library(sandwich); library(jsonlite)})
source("ph_test.R")

words <- function(text) if (is.null(text)) character() else strsplit(text, " ")[[1]]
some <- function(count, most = 6) unique(round(seq(1, count, length.out = most)))
tight <- glm.control(epsilon = 1e-14, maxit = 50)

# Reference coding as in PHREG: the last level, unless another is named.
coded <- function(rows, run) {
  for (name in words(run$class_vars)) {
    levels <- sort(unique(rows[[name]]))
    reference <- if (is.null(run$class_ref[[name]])) tail(levels, 1) else run$class_ref[[name]]
    rows[[name]] <- factor(rows[[name]], c(reference, setdiff(levels, reference)))
  }
  rows
}

right_side <- function(run) c(words(run$independent_vars), if (isTRUE(run$NOINT)) "0")

propensity_weights <- function(rows, scores, run) {
  weight <- numeric(nrow(rows))
  groups <- if (isTRUE(scores$by_site)) rows$dp_cd else 1
  for (at in split(seq_len(nrow(rows)), groups)) {
    fit <- glm(reformulate(right_side(scores), "treated"), binomial, rows[at, ], control = tight)
    low <- if (is.null(run$ps_truncate)) 0 else run$ps_truncate
    p <- pmin(pmax(fitted(fit), low), 1 - low)
    z <- rows$treated[at]
    weight[at] <- switch(if (is.null(run$ps_weight)) "ate" else run$ps_weight,
      ate = z / p + (1 - z) / (1 - p),
      att = z + (1 - z) * p / (1 - p),
      overlap = z * (1 - p) + (1 - z) * p,
      stabilized = if (isTRUE(scores$by_site) && !"dp_cd" %in% words(run$strata_vars)) z / p + (1 - z) / (1 - p)
                   else z * mean(z) / p + (1 - z) * (1 - mean(z)) / (1 - p))
  }
  weight
}

prepared <- function(case) {
  run <- case$run
  rows <- read.csv(paste0(case$data, ".csv"))
  rows$row <- seq_len(nrow(rows))
  rows$case_weight <- if (is.null(run$Weight)) 1 else rows[[run$Weight]]
  if (!is.null(case$scores))
    rows$case_weight <- rows$case_weight * propensity_weights(rows, case$scores, run)
  if (!is.null(run$time_unit)) rows$time <- ceiling(rows$time / run$time_unit) * run$time_unit
  if (!is.null(run$Freq)) rows <- rows[rep(rows$row, rows[[run$Freq]]), ]
  rows$person <- if (is.null(run$id_var)) seq_len(nrow(rows)) else rows[[run$id_var]]
  coded(rows, run)
}

first_rows <- function(values, rows) unname(values[!duplicated(rows$row)][1:12])

curves <- function(rows, run, outcome, robust) {
  robust <- robust || !is.null(run$Weight)
  lapply(unname(split(rows, rows[[run$km_var]])), function(own) {
    formula <- as.formula(paste(outcome, "~ 1"))
    fit <- if (robust) survfit(formula, own, weights = case_weight, cluster = person, robust = TRUE)
           else survfit(formula, own, robust = FALSE)
    steps <- which(fit$n.event > 0 & fit$surv > 0)
    at <- steps[some(length(steps), 4)]
    list(level = as.character(own[[run$km_var]][1]), time = fit$time[at], at_risk = fit$n.risk[at],
         survival = fit$surv[at], lower = fit$lower[at], upper = fit$upper[at])
  })
}

cox <- function(rows, run, brief) {
  strata_vars <- words(run$strata_vars)
  rows$stratum <- if (length(strata_vars)) do.call(paste, rows[strata_vars]) else ""
  outcome <- sprintf("Surv(%s)", toString(c(run$entry_var, run$dependent_vars, run$censoring_var)))
  robust <- isTRUE(run$robust) || !is.null(run$id_var) || !is.null(run$ps_runid)
  formula <- reformulate(c(right_side(run), if (length(strata_vars)) "strata(stratum)"), outcome)
  arguments <- list(formula, rows, weights = quote(case_weight), robust = robust, x = TRUE,
                    ties = if (is.null(run$ties)) "breslow" else run$ties,
                    control = coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50))
  fit <- do.call(coxph, c(arguments, if (robust) list(cluster = quote(person))))
  found <- list(terms = names(coef(fit)), estimate = unname(coef(fit)),
                error = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik)
  if (brief) return(found)
  base <- basehaz(fit, centered = FALSE)
  base$strata <- if (is.null(base$strata)) "" else as.character(base$strata)
  base <- base[ave(base$hazard, base$strata, FUN = function(h) diff(c(0, h))) > 0, ]
  base <- base[some(nrow(base), 8), ]
  c(found, list(
    covariance = unname(vcov(fit)[1, ]), score = fit$score, wald = as.numeric(fit$wald.test),
    baseline = list(stratum = base$strata, time = base$time, hazard = base$hazard),
    martingale = first_rows(residuals(fit, "martingale"), rows),
    deviance = first_rows(residuals(fit, "deviance"), rows),
    martingale_squares = sum(residuals(fit, "martingale")[!duplicated(rows$row)]^2)),
    if (!is.null(run$class_vars)) list(joint = unname(sapply(fit$assign, function(at)
      coef(fit)[at] %*% solve(vcov(fit)[at, at, drop = FALSE], coef(fit)[at])))),
    if (!is.null(run$ph_test)) list(ph = ph_test(fit, run$ph_test, rows$stratum, rows$person)),
    if (!is.null(run$km_var)) list(km = curves(rows, run, outcome, robust)))
}

regression <- function(rows, run, fit, errors) {
  robust <- sqrt(diag(vcovCL(fit, cluster = rows$person, type = "HC0", cadjust = FALSE)))
  list(terms = names(coef(fit)), estimate = unname(coef(fit)), hc0 = unname(robust),
       error = unname(if (is.null(run$id_var)) errors else robust),
       predicted = first_rows(fitted(fit), rows))
}

linear <- function(rows, run) {
  fit <- lm(reformulate(right_side(run), run$dependent_vars), rows, weights = case_weight)
  about <- summary(fit)
  c(regression(rows, run, fit, coef(about)[, 2]), list(
    root_mse = about$sigma, r_square = about$r.squared, adjusted = about$adj.r.squared,
    f = unname(about$fstatistic[1]), aic = extractAIC(fit)[2],
    sbc = extractAIC(fit, k = log(nrow(rows)))[2], p = unname(coef(about)[, 4]),
    lower = unname(confint(fit)[, 1])))
}

logistic <- function(rows, run) {
  fitted_with <- function(terms, ...) suppressWarnings(glm(reformulate(terms, run$dependent_vars),
    binomial, rows, weights = case_weight, control = tight, ...))
  fit <- fitted_with(right_side(run))
  fit <- fitted_with(right_side(run), start = coef(fit))  # its variance is from the last step's start
  null <- fitted_with(if (isTRUE(run$NOINT)) "0" else "1")
  X <- model.matrix(fit)
  p <- fitted(null)
  gradient <- crossprod(X, rows$case_weight * (fit$y - p))
  score <- crossprod(gradient, solve(crossprod(X, X * rows$case_weight * p * (1 - p)), gradient))
  c(regression(rows, run, fit, sqrt(diag(vcov(fit)))), list(
    loglik = -c(deviance(null), deviance(fit)) / 2, score = drop(score),
    c = concordance(fit$y ~ round(fit$linear.predictors, 11))$concordance))
}

answer <- function(case) {
  rows <- prepared(case)
  switch(case$run$regr_type_cd, cox = cox(rows, case$run, brief = case$data == "rare"),
         linear = linear(rows, case$run), logistic = logistic(rows, case$run))
}

cases <- fromJSON("cases.json", simplifyVector = FALSE)
made_with <- paste0(R.version.string, ", survival ", packageVersion("survival"))
write_json(c(list(made_with = made_with), lapply(cases, answer)), "answers.json",
           auto_unbox = TRUE, digits = I(13))
