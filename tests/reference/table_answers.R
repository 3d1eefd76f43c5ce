# Reads rows.csv and cases.json, and writes answers.json. Curves are at the exact times, whatever km_unit is.
suppressMessages({library(survival); library(survey); library(jsonlite)})
all_rows <- read.csv("rows.csv")
column <- function(rows, name, otherwise) if (is.null(name)) otherwise else rows[[name]]

prepared <- function(run) {
  rows <- all_rows[rep(seq_len(nrow(all_rows)), column(all_rows, run$Freq, 1)), ]
  rows$weight <- column(rows, run$Weight, 1)
  rows$from <- column(rows, run$entry_var, 0)
  rows$row <- seq_len(nrow(rows))
  rows$who <- if (is.null(run$id_var)) rows$row else paste(rows$dp_cd, rows[[run$id_var]])
  rows[rows$from < rows$time, ]
}

curve <- function(rows, run, robust) {
  if (is.null(run$competing_lev)) {
    survfit(Surv(from, time, status == 1) ~ 1, rows, weights = weight, id = row, robust = robust,
            cluster = if (robust) who, timefix = FALSE)
  } else {
    survfit(Surv(from, time, factor(status, 0:2)) ~ 1, rows, weights = weight, id = row, timefix = FALSE)
  }
}
risk_of <- function(fit) if (is.null(fit$pstate)) 1 - fit$surv else fit$pstate[, 2]
# The risks at the times, and then the areas under 1 less the risk.
measures <- function(fit, times) {
  risk <- risk_of(fit)
  area <- function(to) to - sum(risk * pmax(0, pmin(c(fit$time[-1], Inf), to) - fit$time))
  c(c(0, risk)[1 + findInterval(times, fit$time)], sapply(times, area))
}
# The infinitesimal jackknife, by moving each person's weight a little.
jackknife <- function(rows, run, times) {
  moved <- function(who, by) {
    rows$weight <- rows$weight * (1 + by * (rows$who == who))
    measures(curve(rows, run, FALSE), times)
  }
  sqrt(rowSums(sapply(unique(rows$who), function(who) (moved(who, 1e-4) - moved(who, -1e-4)) / 2e-4)^2))
}

risks <- function(rows, run) {
  times <- unlist(run$risk_times)
  robust <- !is.null(run$Weight) || !is.null(run$id_var) || !is.null(run$competing_lev)
  fit <- curve(rows, run, robust); found <- measures(fit, times); at <- seq_along(times)
  answer <- list(Risk = found[at], RMST = found[-at])
  if (robust) {
    errors <- jackknife(rows, run, times)
    answer <- c(answer, list(StdErr = errors[at], RMSTStdErr = errors[-at]))
  } else {
    there <- summary(fit, times)
    of_area <- sapply(times, function(to) summary(fit, rmean = to)$table[["se(rmean)"]])
    answer <- c(answer, list(StdErr = there$std.err, RMSTStdErr = of_area))
  }
  if (is.null(run$competing_lev) && is.null(run$id_var)) {
    there <- summary(fit, times)
    answer <- c(answer, list(LowerCL = 1 - there$upper, UpperCL = 1 - there$lower))
  }
  answer
}

rates <- function(rows, run) {
  per <- 1000 * if (is.null(run$time_per_year)) 1 else run$time_per_year
  rows$years <- (rows$time - rows$from) / per; rows$event <- as.numeric(rows$status == 1)
  if (is.null(run$Weight) && is.null(run$id_var)) {
    tests <- lapply(1:0, function(g) with(rows[rows$treated == g, ], poisson.test(sum(event), sum(years))))
    limits <- sapply(tests, `[[`, "conf.int")
    return(list(Rate = unname(sapply(tests, `[[`, "estimate")), LowerCL = limits[1, ], UpperCL = limits[2, ]))
  }
  design <- svydesign(~who, weights = ~weight, data = rows)
  each <- svyby(~event, ~treated, design, svyratio, denominator = ~years, covmat = TRUE)
  people <- length(unique(rows$who))  # survey scales a variance by n / (n - 1)
  covariance <- vcov(each)[2:1, 2:1] * (people - 1) / people; rate <- unname(coef(each)[2:1])
  margin <- qnorm(.975) * sqrt(c(diag(covariance), c(1, -1) %*% covariance %*% c(1, -1)))
  gap <- rate[1] - rate[2]; factor <- exp(margin[1:2] / rate)
  list(Rate = c(rate, gap), LowerCL = unname(c(rate / factor, gap - margin[3])),
       UpperCL = unname(c(rate * factor, gap + margin[3])))
}

described <- function(rows) {
  values <- c(list(rows$lab), lapply(sort(unique(rows$region)), function(level) 1 * (rows$region == level)), list(rows$age))
  of_group <- function(g) sapply(values, function(x) {
    own <- data.frame(x = x, weight = rows$weight)[rows$treated == g, ]
    design <- svydesign(~1, weights = ~weight, data = own[!is.na(own$x), ])
    c(coef(svymean(~x, design)), sqrt(coef(svyvar(~x, design))), sum(is.na(own$x)))
  })
  treated <- of_group(1); untreated <- of_group(0)
  list(MeanTreated = treated[1, ], SDUntreated = untreated[2, ], NMissTreated = treated[3, ],
       SMD = (treated[1, ] - untreated[1, ]) / sqrt((treated[2, ]^2 + untreated[2, ]^2) / 2))
}

answer <- function(run) {
  rows <- prepared(run)
  found <- list(treated = risks(rows[rows$treated == 1, ], run), untreated = risks(rows[rows$treated == 0, ], run),
                rates = rates(rows, run))
  if (!is.null(run$describe_vars)) found$table1 <- described(rows)
  found
}
write_json(lapply(read_json("cases.json"), answer), "answers.json", digits = 12)
