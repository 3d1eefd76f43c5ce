# Writes cohort_rows.csv and cohort_answers.json. Run it in this folder with Rscript.
library(survival); library(splines); library(jsonlite)
set.seed(15)
n <- 900
d <- data.frame(dp_cd = rep(1:2, each = n / 2), age = round(runif(n, 20, 90)), lab = round(rnorm(n), 2),
                stage = sample(c("I", "II", "III"), n, TRUE), sex = sample(c("F", "M"), n, TRUE))
d$drug <- ifelse(runif(n) < plogis((d$age - 55) / 30 + d$lab / 2), "A", "B")
days <- ceiling(rexp(n, exp(((d$age - 50) / 30)^2 / 2 - (d$drug == "A") / 2) / 600))
d$index_dt <- as.Date("2015-01-01") + sample(0:900, n, TRUE)
d$end_dt <- d$index_dt + sample(200:1200, n, TRUE)
d$death_dt <- replace(d$index_dt + days, d$index_dt + days > d$end_dt, NA)
d$lab[sample(n, 30)] <- NA
write.csv(d, "cohort_rows.csv", row.names = FALSE, na = "", quote = FALSE)

d <- transform(d, treated = as.numeric(drug == "A"), died = as.numeric(!is.na(death_dt)),
               fu = as.numeric(pmin(end_dt, death_dt, na.rm = TRUE) - index_dt),
               stage = relevel(factor(stage), "III"), sex = relevel(factor(sex), "M"))
d <- d[d$age >= 25 & !is.na(d$lab), ]
# R's natural spline spans the same curves as Harrell's. With age itself first, the rest is its non-linear part.
d$curve <- ns(d$age, knots = c(45, 65), Boundary.knots = c(30, 80))[, 1:2]
capped <- transform(d, died = died * (fu <= 700), fu = pmin(fu, 700))
capped$curve <- d$curve
terms <- "treated + age + curve + lab + stage + sex + treated:lab + lab:stage + stage:sex"
model <- function(y, more = "") as.formula(paste(y, "~", terms, more))
tight <- glm.control(1e-14, 100)
fits <- list(
  cox = coxph(model("Surv(fu, died)", "+ strata(dp_cd)"), capped, ties = "breslow", control = coxph.control(1e-12, 1e-14)),
  logistic = glm(model("died"), binomial, d, control = tight),
  poisson = glm(model("died", "+ offset(log(fu / 365.25))"), poisson, d, control = tight),
  linear = lm(model("sqrt(fu)"), d))
answer <- function(fit) {
  b <- coef(fit); V <- vcov(fit)
  wald <- function(pattern) { at <- grep(pattern, names(b)); drop(b[at] %*% solve(V[at, at], b[at])) }
  plain <- grep("Intercept|^age|curve", names(b), invert = TRUE)
  list(Estimate = unname(b[plain]), StdErr = unname(sqrt(diag(V))[plain]),
       type3 = list(age = wald("^age|curve"), `age (non-linear)` = wald("curve"),
                    `lab*stage` = wald("lab:stage"), `stage*sex` = wald(":sex")))
}
write_json(lapply(fits, answer), "cohort_answers.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
