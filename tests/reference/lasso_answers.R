# Simulates one site's people and codes, and saves them with glmnet's answers.
# Run from this folder: Rscript lasso_answers.R
library(glmnet); library(jsonlite); set.seed(3)
n <- 900; frail <- rnorm(n)
rows <- data.frame(id = 1:n, age = round(60 + 4 * frail + rnorm(n, 0, 8)), year = sample(2012:2020, n, TRUE),
  loss = -round(rexp(n) * exp(frail / 2), 2), region = sample(c("e", "n", "w"), n, TRUE),
  w = round(runif(n, .5, 2), 1), f = sample(3, n, TRUE), days = sample(500, n, TRUE), event = rbinom(n, 1, .3))
held <- sapply(1:60, function(k) rbinom(n, 1, plogis(-2 - k / 20 + (k %% 3 == 0) * frail)))
colnames(held) <- sprintf("C%02d", 1:60)
rows$treated <- y <- rbinom(n, 1, plogis(frail + (rows$region == "n") + (rows$year - 2016) / 4 - .5))
listed <- with(rows, cbind(age, region == "e", region == "n", year, loss))
# Each over the range of its middle 98%, with a row as so many people, and within five ranges of that.
scaled <- function(people) apply(listed, 2, function(x) {
  every <- sort(rep(x, people)); cut <- length(every) %/% 100; ends <- every[c(cut + 1, length(every) - cut)]
  (pmin(pmax(x, ends[1] - 5 * diff(ends)), ends[2] + 5 * diff(ends)) - mean(x)) / diff(ends)
})
counted <- cbind(scaled(rows$f), held); listed <- scaled(1)
X <- cbind(listed, held)

# The first `forced` columns bear no penalty. glmnet scales its factors to a mean of 1.
factors <- function(X, forced) as.numeric(seq_len(ncol(X)) > forced)
lasso <- function(X, forced, lambda, weights = rep(1, n)) {
  pf <- factors(X, forced)
  fit <- glmnet(X, y, "binomial", weights = weights, lambda = lambda * mean(pf), penalty.factor = pf,
    standardize = FALSE, thresh = 1e-20, maxit = 1e8)
  list(logit = drop(predict(fit, X)), non_zero = fit$df)
}
plain <- lasso(X, 3, .004)
overlap <- abs(y - plogis(plain$logit))
smd <- apply(held, 2, function(x) (weighted.mean(x[y == 1], overlap[y == 1]) - weighted.mean(x[y == 0], overlap[y == 0])) /
  sqrt((var(x[y == 1]) + var(x[y == 0])) / 2))
path <- exp(seq(log(.03), log(5e-4), length.out = 40)); pf <- factors(X, 3)
deviance <- rowMeans(replicate(10, cv.glmnet(X, y, family = "binomial", lambda = path * mean(pf), penalty.factor = pf, standardize = FALSE)$cvm))
write_json(list(rows = rows, held = apply(held, 2, function(x) I(which(x == 1))), plain = plain, smd = unname(smd),
  weighted = lasso(counted, 3, .004, rows$w * rows$f), no_codes = lasso(listed, 0, 1e-4),
  good_penalties = range(path[deviance < 1.005 * min(deviance)])), "lasso_answers.json", dataframe = "columns", auto_unbox = TRUE, digits = 9)
