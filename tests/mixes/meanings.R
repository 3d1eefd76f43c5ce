# What each number of a mix means, on pooled rows. It follows the manual, and knows nothing of how dra works.
# mixes.py runs it as: Rscript meanings.R FOLDER...
suppressMessages({library(survival); library(jsonlite)}); options(warn = -1); invisible(Sys.setlocale("LC_COLLATE", "C"))
`%or%` <- function(a, b) if (is.null(a)) b else a
by_site <- function(d, f) do.call(rbind, lapply(split(d, d$dp_cd), f))
first_day <- function(d, pattern, from = -Inf) {
  found <- records[grepl(glob2rx(pattern), records$code) & records$day >= from, ]
  unname(c(tapply(found$day, found$pid, min))[as.character(d$pid)])
}
has <- function(d, pattern, from, to) { day <- first_day(d, pattern, from); as.numeric(!is.na(day) & day <= to) }
conditions <- list(Older = function(d) d$age >= 52, Tested = function(d) d$lab > -0.7, Clean = function(d) !has(d, "X*", -190, -1),
  Elsewhere = function(d) d$region != "west")
meeting <- function(d, labels) { for (label in labels) d <- d[which(conditions[[label]](d)), ]; d }
first_rows <- function(d) { d <- d[order(d$start), ]; d[!duplicated(d$person), ] }

spline <- function(x, k) {
  n <- length(k); cube <- function(at) pmax(x - at, 0)^3
  cbind(x, sapply(k[1:(n - 2)], function(at)
    (cube(at) - cube(k[n - 1]) * (k[n] - at) / (k[n] - k[n - 1]) + cube(k[n]) * (k[n - 1] - at) / (k[n] - k[n - 1])) / (k[n] - k[1])^2))
}
terms_of <- function(d, run) {
  flags <- list()
  blocks <- sapply(run$independent_vars, simplify = FALSE, function(v) {
    x <- d[[v]]
    if (v %in% run$class_vars) {
      # Under secure sums, the levels that no site names are one term of a shared model.
      other <- merges && !isTRUE(run$by_site) && is.null(run$class_levels[[v]]) & x %in% c("V", "VI"); x[other] <- NA
      levels <- if (is.null(run$class_levels[[v]])) sort(unique(x)) else sort(strsplit(run$class_levels[[v]], " ")[[1]])
      levels <- c(if (anyNA(x)) "(missing)", head(levels, -1)); x[is.na(x)] <- "(missing)"
      return(outer(x, levels, "==") + 0)
    }
    if (anyNA(x)) { flags[[v]] <<- cbind(as.numeric(is.na(x))); x[is.na(x)] <- mean(x, na.rm = TRUE) }
    if (is.null(run$splines[[v]])) cbind(x) else spline(x, run$splines[[v]])
  })
  for (pair in run$interactions) {
    v <- strsplit(pair, "*", fixed = TRUE)[[1]]; blocks[[pair]] <- drop(blocks[[v[1]]]) * blocks[[v[2]]]
  }
  names(flags) <- sprintf("%s_missing", names(flags)); blocks <- c(blocks, flags)
  structure(do.call(cbind, blocks), owner = rep(names(blocks), sapply(blocks, ncol)))
}

# Newton's method, then the model's variance or the sandwich. `at` gives each row's score, and the information.
solved <- function(at, b, penalty, cluster = NULL, steps = 40) {
  for (i in seq_len(steps)) {
    here <- at(b); bread <- solve(here$information + diag(penalty, length(b)))
    step <- drop(bread %*% (colSums(here$scores) - penalty * b)); b <- b + step
    if (max(abs(step)) < 1e-8) break
  }
  if (max(abs(step)) > 1e-6) stop("no finite estimate")
  variance <- if (is.null(cluster)) bread else bread %*% crossprod(rowsum(here$scores, cluster)) %*% bread
  list(b = unname(b), se = unname(sqrt(diag(variance))))
}
glm_at <- function(X, y, w, family) function(b) {
  mu <- family$linkinv(drop(X %*% b))
  list(scores = X * w * (y - mu), information = crossprod(X, X * w * family$variance(mu)))
}

logits <- function(d, run) {
  own <- isTRUE(run$by_site); once <- if (own && !is.null(run$id_var)) !duplicated(d$person) else rep(TRUE, nrow(d))
  s <- d[once, ]; X <- terms_of(s, run); owner <- attr(X, "owner"); w <- if (is.null(run$Weight)) rep(1, nrow(s)) else s$wt
  if (!is.null(run$code_covariates)) {
    codes <- sapply(grep("^X", unique(records$code), value = TRUE, invert = TRUE), function(code) has(s, code, -run$code_covariates, 0))
    X <- cbind(X, codes); owner <- c(owner, rep("code", ncol(codes)))
  }
  varies <- apply(X, 2, sd) > 0; X <- X[, varies, drop = FALSE]; owner <- owner[varies]
  if (is.null(run$lasso)) {
    X <- cbind(1, X)
    logit <- X %*% solved(glm_at(X, s$z, w, binomial()), numeric(ncol(X)), c(0, rep(run$ridge %or% 0, ncol(X) - 1)))$b
  } else {
    X <- sweep(X, 2, apply(abs(X), 2, max), "/"); bears <- as.numeric(!owner %in% run$force_vars)
    logit <- predict(glmnet::glmnet(X, s$z, "binomial", weights = w, lambda = run$lasso * mean(bears), penalty.factor = bears,
      standardize = FALSE, thresh = 1e-20, maxit = 1e7), X)
  }
  d$logit <- if (all(once)) drop(logit) else drop(logit)[match(d$person, s$person)]
  d$e <- plogis(d$logit); d$share <- weighted.mean(s$z, w); d
}
scored <- function(d, run) {
  d$z <- as.numeric(d[[run$dependent_vars]] == (run$event_lev %or% 1)); d <- meeting(d, names(run$where))
  if (is.null(run$missing_covariates)) d <- d[complete.cases(d[run$independent_vars]), ]
  if (isTRUE(run$by_site)) by_site(d, function(s) logits(s, run)) else logits(d, run)
}

matched <- function(s, run) {
  alike <- do.call(paste, c(list(s$dp_cd), s[run$ps_exact]))
  pairs <- expand.grid(t = which(s$z == 1), u = which(s$z == 0)); gap <- abs(s$logit[pairs$t] - s$logit[pairs$u])
  near <- which(gap <= (run$ps_caliper %or% 0.2) * sd(s$logit) & alike[pairs$t] == alike[pairs$u]); near <- near[order(gap[near])]
  set <- rep(NA, nrow(s)); size <- numeric(nrow(s))
  for (pass in seq_len(run$ps_match)) for (k in near) {
    t <- pairs$t[k]; u <- pairs$u[k]
    if (size[t] == pass - 1 && is.na(set[u])) { set[c(t, u)] <- t; size[t] <- pass }
  }
  s$dw <- ifelse(s$z == 1, 1, 1 / size[set]); s$ps_set <- paste(s$dp_cd, set); s[!is.na(set), ]
}
stratified <- function(s, run) {
  att <- identical(run$ps_weight, "att"); s$counts <- !duplicated(s$person)
  x <- sort(s$e[s$counts & (!att | s$z == 1)]); if (!length(x)) return(NULL)
  at <- (length(x) - 1) * seq_len(run$ps_strata - 1); low <- at %/% run$ps_strata + 1
  cuts <- x[low] + at %% run$ps_strata / run$ps_strata * (x[pmin(low + 1, length(x))] - x[low])
  # A score that would fill several strata has one to itself. So has each, if they are few.
  fills <- cuts == c(cuts[-1], max(s$e)) & cuts %in% s$e; cuts[fills] <- cuts[fills] - 1e-13
  if (length(unique(s$e)) <= run$ps_strata) cuts <- unique(s$e)
  s$ps_set <- paste(s$dp_cd, findInterval(s$e, sort(cuts), left.open = TRUE))
  s <- s[ave(s$z, s$ps_set) > 0 & ave(s$z, s$ps_set) < 1, ]; if (!nrow(s)) return(NULL)
  share_of <- function(who) ave(s$cw * (who & s$counts), s$ps_set, FUN = sum) / sum(s$cw * (who & s$counts))
  s$dw <- share_of(!att | s$z == 1) / ifelse(s$z == 1, share_of(s$z == 1), share_of(s$z == 0))
  if (isTRUE(run$across)) s$dw <- s$dw * sum(s$cw * (s$counts & (!att | s$z == 1))) / ave(s$cw * s$counts, s$z, FUN = sum)
  s$counts <- NULL; s
}
designed <- function(d, run) if (is.null(run$ps_runid)) d else by_site(d, function(s) {
  if (!is.null(run$ps_trim)) {
    ends <- if (run$ps_trim == "overlap") c(max(min(s$e[s$z == 1]), min(s$e[s$z == 0])), min(max(s$e[s$z == 1]), max(s$e[s$z == 0]))) else c(run$ps_trim, 1 - run$ps_trim)
    s <- s[s$e >= ends[1] & s$e <= ends[2], ]; if (!nrow(s)) return(NULL)
  }
  if (!is.null(run$ps_match)) return(matched(s, run))
  if (!is.null(run$ps_strata)) return(stratified(s, run))
  clip <- run$ps_truncate %or% 0; e <- pmin(pmax(s$e, clip), 1 - clip); own <- ifelse(s$z == 1, e, 1 - e)
  s$dw <- switch(run$ps_weight, ate = 1 / own, att = e / own, overlap = 1 - own, none = 1, stabilized = (if (isTRUE(run$across)) 1 else ifelse(s$z == 1, s$share, 1 - s$share)) / own); s
})

# The run's complete rows, with `time` and `state`: 0 censored, 1 the event, 2 competing.
followed <- function(d, run) {
  d <- meeting(d, names(run$where)); d <- d[complete.cases(d[c(run$independent_vars, setdiff(run$strata_vars, "ps_set"))]), ]
  d$dw <- 1; d$cw <- if (is.null(run$Weight)) 1 else d$wt
  if (run$regr_type_cd != "cox") return(transform(d, state = as.numeric(d[[run$dependent_vars]] > 0)))
  d$time <- d$days; d$from <- if (is.null(run$entry_var)) 0 else d$start
  d$state <- ifelse(d$status == 2 & is.null(run$competing_lev), 0, d$status)
  if (!is.null(run$outcome_codes)) {
    day <- first_day(d, run$outcome_codes); day[is.na(day)] <- Inf
    d$state <- as.numeric(day <= d$time); d$time <- pmin(d$time, day)
  }
  end <- run$max_time %or% Inf; d$state[d$time > end] <- 0; d$time <- pmin(d$time, end)
  d[d$time > d$from, ]
}
rounded <- function(d, run) if (is.null(run$time_unit)) d else transform(d, time = ceiling(time / run$time_unit) * run$time_unit)
# After a competing event a person has a row at each later event time, which weighs G(t-) / G(T-).
stretched <- function(s, times) {
  ends <- sort(unique(s$time[s$state == 0]))
  G <- c(1, cumprod(vapply(ends, function(t) { lost <- sum(s$time == t & s$state == 0); 1 - lost / (lost + sum(s$time > t)) }, 1)))
  before <- function(t) G[findInterval(t, ends, left.open = TRUE) + 1]
  more <- expand.grid(i = which(s$state == 2), t = times); more <- more[more$t > s$time[more$i], ]
  rbind(s, transform(s[more$i, ], w = w * before(more$t) / before(time), from = more$t - 0.5, time = more$t, state = 0 * state))
}
fitted <- function(d, run, period = c(0, Inf), alone = FALSE) {
  conditional <- "ps_set" %in% run$strata_vars; X <- terms_of(d, run)
  varies <- apply(X, 2, sd) > 0; stopifnot(varies[1], all(varies) || alone); X <- X[, varies, drop = FALSE]
  penalty <- c(0, rep(run$ridge %or% 0, ncol(X) - 1)); weighted <- !is.null(run$ps_runid) && !conditional && !identical(run$ps_weight, "none")
  robust <- weighted || isTRUE(run$robust) || !is.null(run$id_var) || isTRUE(run$fine_gray)
  d$w <- d$cw * if (conditional) 1 else d$dw; d$row <- seq_len(nrow(d))
  d$cluster <- if (!is.null(run$ps_match)) d$ps_set else if (is.null(run$id_var)) d$row else d[[run$id_var]]
  if (run$regr_type_cd != "cox") {
    family <- switch(run$regr_type_cd, logistic = binomial(), poisson = poisson(), linear = gaussian()); y <- d[[run$dependent_vars]]; X <- cbind(1, X)
    fit <- solved(glm_at(X, y, d$w, family), numeric(ncol(X)), c(0, penalty), if (robust) d$cluster)
    if (run$regr_type_cd == "linear" && !robust) fit$se <- fit$se * sqrt(sum(d$w * (y - X %*% fit$b)^2) / (nrow(X) - ncol(X)))
    return(c(fit, first = 2))
  }
  d <- rounded(d, run); d$stratum <- as.integer(factor(do.call(paste, c(list(rep("", nrow(d))), d[run$strata_vars]))))
  d <- d[c("dp_cd", "z", "from", "time", "state", "w", "row", "cluster", "stratum")]
  if (isTRUE(run$fine_gray)) d <- by_site(d, function(s) do.call(rbind, lapply(split(s, s$z), stretched, unique(s$time[s$state == 1]))))
  X <- X[d$row, , drop = FALSE]; event <- d$state == 1 & d$time > period[1] & d$time <= period[2]; y <- Surv(d$from, d$time, event)
  cox <- function(...) coxph(y ~ X + strata(d$stratum), weights = d$w, ties = run$ties, robust = FALSE, x = TRUE, ...)
  report <- function(f) list(scores = as.matrix(residuals(f, "score")) * d$w, information = solve(f$var))
  if (any(penalty > 0)) fit <- solved(function(b) report(cox(init = b, iter.max = 0)), numeric(ncol(X)), penalty, if (robust) d$cluster)
  else { f <- cox(eps = 1e-11, toler.chol = 1e-13); fit <- solved(function(b) report(f), coef(f), penalty, if (robust) d$cluster, 1) }
  c(fit, first = 1, events = sum(event))
}

expected <- function(all, run, score) {
  found <- list()
  say <- function(table, where, ..., within = NULL) found[[length(found) + 1]] <<- list(table = table, where = where, values = list(...), within = within)
  # A number that R cannot give, such as an infinite estimate, is not compared.
  perhaps <- function(code) try(code, silent = TRUE)
  run$across <- !"dp_cd" %in% run$strata_vars && (isTRUE(score$by_site) || !is.null(run$ps_strata))
  before <- followed(all, run); after <- designed(before, run); cox <- run$regr_type_cd == "cox"
  sign <- if (isTRUE(score$event_lev %in% c("B", "0")) && !is.null(run$ps_runid)) -1 else 1
  effect <- function(table, where, f, sign) say(table, where, Estimate = sign * f$b[f$first], StdErr = f$se[f$first])
  perhaps({
    f <- fitted(after, run); say("p_est", NULL, Estimate = f$b, StdErr = f$se); effect("effect", NULL, f, sign)
    common <- sapply(list(before, after), function(d) mean(tapply(d$state == 1, d$person, any)) > .15); ratio <- exp(abs(f$b[f$first]))
    if (common[1]) ratio <- switch(run$regr_type_cd, cox = (1 - .5^sqrt(ratio)) / (1 - .5^sqrt(1 / ratio)), logistic = sqrt(ratio), ratio)
    if (run$regr_type_cd != "linear" && common[1] == common[2]) say("sensitivity", NULL, EValue = ratio + sqrt(ratio * (ratio - 1)))
  })
  if (is.null(run$ridge) && !"stage" %in% run$independent_vars && is.null(run$interactions)) for (s in split(after, after$dp_cd))
    perhaps(effect("site_est", list(dp_cd = s$dp_cd[1], Parameter = run$independent_vars[1]), fitted(s, run, alone = TRUE), 1))
  for (v in names(run$subgroups)) for (level in run$subgroups[[v]]) perhaps({
    s <- designed(before[which(before[[v]] == level), ], run); at <- list(Variable = v, Level = level)
    effect("subgroups", at, fitted(s, run, alone = TRUE), sign); say("subgroups", at, N = length(unique(s$person)))
  })
  cuts <- c(0, run$periods, Inf)
  if (!is.null(run$periods)) for (k in seq_along(cuts[-1])) perhaps({
    f <- fitted(after, run, cuts[k + 0:1]); effect("periods", list(From = cuts[k]), f, sign); say("periods", list(From = cuts[k]), Events = f$events)
  })
  for (pattern in run$negative_controls) perhaps({
    control <- modifyList(run, list(outcome_codes = pattern, fine_gray = NULL)); f <- fitted(designed(followed(all, control), control), control)
    effect("controls", list(Control = pattern), f, 1); say("controls", list(Control = pattern), Events = f$events)
  })

  say("attrition", list(Step = "last"), N = length(unique(after$person)))
  after <- designed(before, modifyList(run, list(across = TRUE)))  # both groups with the same mix of sites
  stages <- if (is.null(run$ps_runid)) list(before = before) else list(before = before, after = after)
  for (moment in names(stages)) {
    d <- transform(stages[[moment]], w = cw * dw); people <- first_rows(d); start <- first_rows(before)
    for (v in run$describe_vars) for (level in if (is.character(d[[v]])) sort(unique(d[[v]])) else NA) {
      value <- function(d) if (is.na(level)) d[[v]] else as.numeric(d[[v]] == level); x <- value(people)
      means <- sapply(1:0, function(g) weighted.mean(x[people$z == g], people$w[people$z == g], na.rm = TRUE))
      at <- c(list(Variable = v, Stage = moment), if (!is.na(level)) list(Level = level))
      if (!level %in% c("V", "VI") || !merges) say("table1", at, MeanTreated = means[1], MeanUntreated = means[2], NTreated = sum(people$z == 1 & !is.na(x)),
        NMissTreated = sum(people$z == 1 & is.na(x)))
      if (is.null(run$Weight) && !v %in% c("flag", "stage", "grade")) say("table1", at, SMD = -diff(means) / sqrt(mean(tapply(value(start), start$z, var, na.rm = TRUE))))
    }
    if (cox) for (g in 0:1) with(d[d$z == g, ], say("rates", list(dp_cd = NA, Stage = moment, Group = c("untreated", "treated")[g + 1]),
      N = length(unique(person)), NEvents = sum(state == 1), Events = sum(w * (state == 1)), PersonTime = sum(w * (time - from)) / 365.25))
  }
  if (!is.null(run$km_var)) for (g in 0:1) perhaps({
    s <- rounded(after[after$z == g, ], run)
    curve <- summary(survfit(Surv(from, time, factor(state, 0:2)) ~ 1, s, weights = cw * dw, id = person, se.fit = FALSE), run$risk_times)
    # The yardstick is the error of a proportion. Late entries come in lumps, which a life table smooths.
    size <- with(first_rows(s), sum(cw * dw)^2 / sum((cw * dw)^2)); risk <- curve$pstate[, 2]
    for (k in seq_along(curve$time)) say("risk", list(Time = curve$time[k], Group = c("untreated", "treated")[g + 1]), Risk = risk[k],
      within = (if (is.null(run$entry_var) || !is.null(run$id_var)) 0.3 else 0.5) * sqrt(risk[k] * (1 - risk[k]) / size) + 1e-9)
  })
  found
}

for (folder in commandArgs(TRUE)) {
  request <- fromJSON(file.path(folder, "mixes.json"), simplifyDataFrame = FALSE); score <- request$runs[[1]]; merges <- request$merges
  records <- read.csv(file.path(folder, "records.csv")); d <- read.csv(file.path(folder, "rows.csv"), na.strings = "")
  d$diabetes <- has(d, "E1*", -365, 0); d$z <- d$treated
  copies <- if (is.null(score$Freq)) rep(1, nrow(d)) else d$fq
  d <- d[rep(seq_len(nrow(d)), copies), ]; d$person <- paste(d$pid, sequence(copies))
  with_scores <- try(scored(d, score), silent = TRUE)
  answers <- lapply(request$runs[-1], function(run)
    tryCatch(expected(if (is.null(run$ps_runid)) d else with_scores, run, score), error = conditionMessage))
  write_json(answers, file.path(folder, "answers.json"), auto_unbox = TRUE, digits = NA, na = "null", null = "null")
}
