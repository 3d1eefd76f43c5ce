# Reads rows.csv, scores.json and cases.json, and writes answers.json. Slow and plain on purpose.
suppressMessages({library(survival); library(sandwich); library(jsonlite); library(metafor)})
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 60, timefix = FALSE)
words <- function(text) if (is.null(text)) character() else strsplit(text, " ")[[1]]
or <- function(value, otherwise) if (is.null(value)) otherwise else value
column <- function(rows, name, otherwise) if (is.null(name)) rep(otherwise, nrow(rows)) else rows[[name]]
repeated <- function(rows, run) rows[rep(seq_len(nrow(rows)), column(rows, run$Freq, 1)), ]

# An intercept, then each term. A class variable's last level is its reference.
terms_of <- function(rows, run) {
  columns <- lapply(words(run$independent_vars), function(name) {
    if (!name %in% words(run$class_vars)) return(as.matrix(rows[name]))
    1 * outer(rows[[name]], head(sort(unique(rows[[name]])), -1), "==")
  })
  X <- do.call(cbind, c(list(1), columns))
  colnames(X) <- make.names(c("one", colnames(X)[-1]), unique = TRUE)
  X
}
penalty_of <- function(X, run) or(run$ridge, 0) * !colnames(X) %in% c("one", run$exposure_var)

# Each step is a weighted least squares fit, in which the penalty is a few more rows.
ridged_glm <- function(X, y, w, offset, family, penalty) {
  beta <- numeric(ncol(X))
  eta <- family$linkfun((y + 0.5) / 2)
  for (step in 1:40) {
    mu <- family$linkinv(eta); root <- sqrt(w * family$variance(mu))
    stacked <- rbind(X * root, diag(sqrt(penalty), ncol(X)))
    beta <- qr.solve(stacked, c(root * (eta - offset + (y - mu) / family$variance(mu)), 0 * penalty))
    eta <- drop(X %*% beta) + offset
  }
  list(beta = unname(beta), eta = eta, covariance = solve(crossprod(stacked)))
}

logits <- function(rows, run) {
  fit <- function(part) {
    X <- terms_of(part, run)
    ridged_glm(X, part$treated, column(part, run$Freq, 1), 0, binomial(), penalty_of(X, run))$eta
  }
  if (isTRUE(run$by_site)) unsplit(lapply(split(rows, rows$dp_cd), fit), rows$dp_cd) else fit(rows)
}

matched <- function(site, run) {
  treated <- which(site$treated == 1); others <- which(site$treated == 0)
  gaps <- abs(outer(site$logit[treated], site$logit[others], "-"))
  gaps[gaps > or(run$ps_caliper, 0.2) * sd(site$logit)] <- Inf
  site$set <- NA
  for (pass in seq_len(run$ps_match)) {
    open <- gaps
    while (any(is.finite(open))) {
      at <- arrayInd(which.min(open), dim(open))
      site$set[c(treated[at[1]], others[at[2]])] <- at[1]
      open[at[1], ] <- open[, at[2]] <- gaps[, at[2]] <- Inf
    }
  }
  site <- site[!is.na(site$set), ]
  site$by_design <- 1 / ave(site$treated, site$set, site$treated, FUN = length)
  site
}

stratified <- function(site, run) {
  e <- plogis(site$logit); for_treated <- identical(run$ps_weight, "att")
  cuts <- quantile(e[site$treated == 1 | !for_treated], seq_len(run$ps_strata - 1) / run$ps_strata)
  site$set <- rowSums(outer(e, cuts + 1e-13, ">"))
  site <- site[site$set %in% intersect(site$set[site$treated == 1], site$set[site$treated == 0]), ]
  # A stratum's share of the target, over its share of the row's own group.
  target <- site$set[site$treated == 1 | !for_treated]
  site$by_design <- as.numeric(Map(
    function(set, group) mean(target == set) / mean(site$set[site$treated == group] == set),
    site$set, site$treated))
  # A fit across sites needs each group to weigh as much as the site's target.
  if (!"dp_cd" %in% words(run$strata_vars))
    site$by_design <- site$by_design * length(target) / ave(site$treated, site$treated, FUN = length)
  site
}

designed <- function(site, run) {
  e <- plogis(site$logit); is_treated <- site$treated == 1
  if (identical(run$ps_trim, "overlap")) {
    within <- function(group) e >= min(e[group]) & e <= max(e[group])
    site <- site[within(is_treated) & within(!is_treated), ]
  } else if (!is.null(run$ps_trim)) site <- site[pmin(e, 1 - e) >= run$ps_trim, ]
  if (!nrow(site)) return(NULL)
  if (!is.null(run$ps_match)) return(matched(site, run))
  if (!is.null(run$ps_strata)) return(stratified(site, run))
  e <- plogis(site$logit)
  target <- switch(or(run$ps_weight, "ate"), att = e, overlap = e * (1 - e), 1)
  transform(site, set = 0, by_design = target / ifelse(treated == 1, e, 1 - e))
}

# The rows of the fit, with their weights and clusters.
prepared <- function(rows, run) {
  rows <- repeated(rows, run); rows$by_design <- 1
  if (!is.null(run$ps_runid)) {
    rows <- do.call(rbind, lapply(split(rows, rows$dp_cd), designed, run))
    rows$ps_set <- paste(rows$dp_cd, rows$set)
    if (!is_weighted(run)) rows$by_design <- 1
  }
  rows$mass <- rows$by_design * column(rows, run$Weight, 1)
  rows$who <- if (!is.null(run$ps_match)) rows$ps_set else if (is.null(run$id_var)) seq_len(nrow(rows)) else rows[[run$id_var]]
  rows
}
is_weighted <- function(run) {
  !is.null(run$ps_runid) && !identical(run$ps_weight, "none") && !"ps_set" %in% words(run$strata_vars)
}
is_robust <- function(run) isTRUE(run$robust) || !is.null(run$id_var) || is_weighted(run)
layer_of <- function(rows, run) do.call(paste, c(list(""), rows[words(run$strata_vars)]))
source("ph_test.R")

cox <- function(rows, run, control = exact, ...) {
  X <- terms_of(rows, run)[, -1, drop = FALSE]; shrunk <- penalty_of(X, run) > 0
  rows$y <- Surv(column(rows, run$entry_var, -1), rows$time, rows[[run$censoring_var]])
  rows$layer <- layer_of(rows, run)
  rows$free <- X[, !shrunk, drop = FALSE]; rows$held <- X[, shrunk, drop = FALSE]
  parts <- c(if (!all(shrunk)) "free", if (any(shrunk)) sprintf("ridge(held, theta = %g, scale = FALSE)", run$ridge))
  model <- reformulate(c(parts, "strata(layer)", if (is_robust(run)) "cluster(who)"), "y")
  coxph(model, rows, weights = mass, ties = or(run$ties, "breslow"), robust = is_robust(run),
        control = control, model = TRUE, x = TRUE, ...)
}

regression <- function(rows, run) {
  X <- terms_of(rows, run); if (isTRUE(run$NOINT)) X <- X[, -1]
  y <- rows[[run$dependent_vars]]; shift <- column(rows, run$offset_var, 0)
  family <- switch(run$regr_type_cd, poisson = poisson(), logistic = binomial(), gaussian())
  if (!is.null(run$ridge)) {
    fit <- ridged_glm(X, y, rows$mass, shift, family, penalty_of(X, run))
    return(list(estimate = fit$beta, error = sqrt(diag(fit$covariance))))
  }
  again <- function(start) suppressWarnings(glm(y ~ 0 + X, family, weights = rows$mass,
    offset = shift, start = start, control = glm.control(1e-14, 100)))
  fit <- again(coef(again(NULL)))  # glm's variance is that of its last step but one
  robust <- vcovCL(fit, rows$who, type = "HC0", cadjust = FALSE)
  found <- list(estimate = coef(fit), error = sqrt(diag(if (is_robust(run)) robust else vcov(fit))),
                hc0 = sqrt(diag(robust)))
  if (run$regr_type_cd != "poisson") return(found)
  null <- glm(if (isTRUE(run$NOINT)) y ~ 0 else y ~ 1, family, weights = rows$mass, offset = shift,
              control = glm.control(1e-14, 100))
  c(found, list(loglik = c(logLik(null), logLik(fit))))
}

fitted_to <- function(rows, run) {
  if (run$regr_type_cd != "cox") return(regression(rows, run))
  fit <- cox(rows, run)
  found <- list(estimate = coef(fit), error = sqrt(diag(vcov(fit))))
  if (is.null(run$ridge)) found$loglik <- fit$loglik
  if (!is.null(run$ph_test)) found$ph <- ph_test(fit, run$ph_test, layer_of(rows, run), rows$who)
  found
}

profile_of <- function(rows, run) {
  at <- function(beta) cox(rows, run, coxph.control(iter.max = 0, timefix = FALSE), init = beta)
  height <- function(beta) with(at(beta), loglik[1] - isTRUE(run$firth) * log(var[1]) / 2)
  top <- uniroot(function(b) height(b + 1e-4) - height(b - 1e-4), c(-9, 9), tol = 1e-11)$root
  level <- height(top) - qchisq(1 - or(run$alpha, 0.05), 1) / 2
  limit <- function(span) uniroot(function(b) height(b) - level, span, tol = 1e-11)$root
  found <- list(limits = exp(c(limit(c(-12, top)), limit(c(top, 12)))), curve = sapply(c(-6, 0.5), height))
  if (isTRUE(run$firth)) c(found, list(estimate = top, error = sqrt(at(top)$var[1]))) else found
}

pooled_sites <- function(rows, run) {
  own <- sapply(split(rows, rows$dp_cd), function(site) unlist(fitted_to(site, run)[1:2]))
  pooled <- function(...) rma(own[1, ], sei = own[2, ], method = "DL", level = 100 * (1 - or(run$alpha, 0.05)), ...)
  limits <- with(pooled(test = "adhoc"), c(ci.lb, ci.ub))
  with(pooled(), list(sites = c(own), meta = c(b, se, ci.lb, ci.ub, tau2, limits)))
}

in_subgroups <- function(rows, run) {
  each <- sapply(words(run$subgroups[[1]]), function(level) {
    part <- prepared(rows[rows[[names(run$subgroups)]] == level, ], run)
    found <- fitted_to(part, run); at <- 1 + (run$regr_type_cd != "cox")
    c(nrow(part), found$estimate[at], found$error[at])
  })
  list(subgroups = c(each), interaction = if (ncol(each) > 1) rma(each[2, ], sei = each[3, ], method = "EE")$QEp else NA)
}

answer <- function(run, rows, scores) {
  if (!is.null(run$ps_runid)) rows$logit <- logits(rows, scores[[run$ps_runid]])
  used <- prepared(rows, run)
  found <- list(people = nrow(used))
  if (!isTRUE(run$firth)) found <- c(found, fitted_to(used, run))
  if (isTRUE(run$one_round) && !is_robust(run)) found <- c(found, profile_of(used, run))
  if (isTRUE(run$one_round) && !isTRUE(run$firth)) found <- c(found, pooled_sites(used, run))
  if (!is.null(run$subgroups)) found <- c(found, in_subgroups(rows, run))
  lapply(found, function(values) I(unname(values)))
}

found <- lapply(read_json("cases.json"), answer, read.csv("rows.csv"), read_json("scores.json"))
write_json(found, "answers.json", digits = 13, na = "null")
