# series.R FOLDER: the seconds that clogit takes on the split rows, and the windows' estimates.
library(survival)
rows <- read.csv(file.path(commandArgs(TRUE)[1], "split.csv"), colClasses = "integer")
model <- event ~ factor(window) + factor(band) + factor(month) + offset(log(days)) + strata(id)
seconds <- system.time(fit <- clogit(model, rows))[["elapsed"]]
cat(sprintf("[%.3f, %.12f, %.12f]", seconds, coef(fit)[1], coef(fit)[2]))
