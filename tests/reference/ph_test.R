# The test of proportional hazards: cox.zph's, or for a robust fit the robust score test of z g(t).
# That is worked out on rows that are split at every event time, where z g(t) is an ordinary term.
ph_test <- function(fit, transform, layer, who) {
  if (is.null(fit$naive.var)) return(unname(cox.zph(fit, transform, terms = FALSE)$table[, 1]))
  y <- fit$y; last <- ncol(y); count <- ncol(fit$x)
  rows <- data.frame(from = if (last == 3) y[, 1] else -1, to = y[, last - 1], event = y[, last], row = seq_along(who))
  cut <- survSplit(Surv(from, to, event) ~ row, rows, cut = unique(rows$to[rows$event == 1]))
  cut$mass <- if (is.null(fit$weights)) 1 else fit$weights[cut$row]; cut$layer <- layer[cut$row]
  z <- fit$x[cut$row, , drop = FALSE]; z <- cbind(z, z * match.fun(transform)(cut$to))
  held <- coxph(Surv(from, to, event) ~ z + strata(layer), cut, weights = mass, ties = fit$method, robust = FALSE,
                init = c(coef(fit), numeric(count)), control = coxph.control(iter.max = 0, timefix = FALSE))
  scores <- rowsum(residuals(held, "score") * cut$mass, who[cut$row])
  information <- solve(held$var); own <- seq_len(count)
  left <- scores[, -own, drop = FALSE] - scores[, own, drop = FALSE] %*% solve(information[own, own], information[own, -own])
  total <- colSums(left); meat <- crossprod(left)
  unname(c(total^2 / diag(meat), total %*% solve(meat, total)))
}
