# Fine-Gray fits and hazard ratios by period, for tests/end_to_end/test_gray_and_periods.py.
# Run it in this folder. It writes gray_rows.csv and gray_answers.json.
library(survival)
set.seed(11); n <- 600
d <- data.frame(dp_cd = rep(1:3, c(300, 200, 100)), id = 1:n, treated = rbinom(n, 1, .4), age = round(rnorm(n, 60, 10)),
                sex = sample(c("F", "M"), n, TRUE), w = round(runif(n, .5, 2), 2), clinic = (1:n - 1) %/% 5)
times <- cbind(runif(n, 0, 30 * d$dp_cd), rexp(n, exp(.5 * d$treated + .02 * (d$age - 60)) / 40), rexp(n, exp(-.4 * d$treated) / 30))
d$day <- ceiling(apply(times, 1, min)); d$status <- apply(times, 1, which.min) - 1
write.csv(d, "gray_rows.csv", row.names = FALSE)

tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
answer <- function(f) list(Estimate = I(unname(coef(f))), StdErr = I(unname(sqrt(diag(vcov(f))))))
# A censoring curve for each group at each site. finegray() on each group alone would keep people only at
# that group's own event times, so the rows are made here. At a tie the events come first.
stretched <- function(d) do.call(rbind, lapply(split(d, d[c("dp_cd", "treated")]), function(s) {
  curve <- survfit(Surv(day - .2 * (status > 0), status == 0) ~ 1, s)
  before <- function(t) c(1, curve$surv)[1 + findInterval(t - .5, curve$time)]
  later <- merge(s[s$status == 2, ], data.frame(fgstop = unique(d$day[d$status == 1])))
  later <- transform(later[later$fgstop > later$day, ], fgstart = fgstop - 1, fgstatus = 0, fgwt = before(fgstop) / before(day))
  rbind(transform(s, fgstop = day, fgstart = 0, fgstatus = 1 * (status == 1), fgwt = 1), later[later$fgwt > 0, ])
}))
gray <- function(s, terms, ties = "efron", by = s$id, w = 1) {
  s$by <- by; s$mass <- s$fgwt * w
  answer(coxph(reformulate(terms, "Surv(fgstart, fgstop, fgstatus)"), s, weights = mass, cluster = by, ties = ties, control = tight))
}
s <- stretched(d); one <- c("treated", "strata(dp_cd)")
capped <- stretched(transform(d, status = status * (day <= 20), day = pmin(day, 20)))
each_period <- function(fit) { f <- Map(fit, c(0, 5, 15), c(5, 15, Inf)); lapply(c(Estimate = 1, StdErr = 2), function(k) sapply(f, function(a) a[[k]][1])) }
within <- function(from, to) transform(d[d$day > from, ], event = status == 1 & day <= to, day = pmin(day, to))
jsonlite::write_json(list(
  profile = gray(s, one), breslow = gray(s, one, "breslow"), capped = gray(capped, one),
  adjusted = gray(s, c("treated", "age", "strata(dp_cd, sex)"), w = s$w), clustered = gray(s, one, by = s$clinic, w = s$w),
  periods = each_period(function(from, to) answer(coxph(Surv(day, event) ~ treated + age + strata(dp_cd), within(from, to), weights = w, robust = TRUE, control = tight))),
  gray_periods = each_period(function(from, to) gray(transform(s[s$fgstop > from & s$fgstart < to, ], fgstatus = fgstatus * (fgstop <= to), fgstart = pmax(fgstart, from), fgstop = pmin(fgstop, to)), one))
), "gray_answers.json", digits = NA)
