# Other packages' figures for risk_oracles.py. Arguments: a CSV file, the time (0 if binary), and the start.
suppressMessages({
  library(survival)
  library(riskRegression)
  library(prodlim)
})
given <- commandArgs(TRUE)
d <- read.csv(given[1])
until <- as.numeric(given[2])
start <- as.numeric(given[3])
x <- as.matrix(d[startsWith(names(d), "x")])
found <- list()
note <- function(name, by, value) {
  found[[length(found) + 1]] <<- list(name = name, by = by, value = as.vector(value))
}
note_score <- function(formula, ...) {
  scored <- riskRegression::Score(list(d$risk), formula, data = d, null.model = FALSE, ...)
  note("auc", "riskRegression", scored$AUC$score$AUC)
  note("auc_error", "riskRegression", scored$AUC$score$se)
  note("brier", "riskRegression", scored$Brier$score$Brier)
  note("brier_error", "riskRegression", scored$Brier$score$se)
}
linear <- log(-log1p(-d$risk))
d$case <- d$status == 1 & d$time <= until

if (until == 0) {
  note_score(status ~ 1)
  theirs <- rms::val.prob(d$risk, d$status, pl = FALSE)
  note("auc", "rms", theirs[["C (ROC)"]])
  note("brier", "rms", theirs[["Brier"]])
  note("slope", "rms", theirs[["Slope"]])
  note("risks", "glm", fitted(glm(d$status ~ x, binomial))[1:50])
} else if (any(d$status == 2)) {
  note_score(Hist(time, status) ~ 1, times = until, cause = 1)
  observed <- cmprsk::timepoints(cmprsk::cuminc(d$time, d$status), until)$est[1]
  note("observed_expected", "cmprsk", observed / mean(d$risk))
  status <- d$status * (d$time <= until)
  note("slope", "cmprsk", cmprsk::crr(d$time, status, linear, gtol = 1e-10)$coef)
  risks <- predict(cmprsk::crr(d$time, status, x, gtol = 1e-10), x[1:50, ])
  note("risks", "cmprsk", risks[nrow(risks), -1])
} else {
  if (start > 0) {
    note("c", "survival", concordance(Surv(entry, time, status) ~ score, d, reverse = TRUE)$concordance)
  } else {
    note_score(Hist(time, status) ~ 1, times = until)
    observed <- summary(survfit(Surv(time, status) ~ 1, d), until)
    note("observed_expected", "survival", (1 - observed$surv) / mean(d$risk))
  }
  y <- Surv(pmax(d$entry, start), d$time, d$case)
  note("slope", "survival", coef(coxph(y ~ linear, ties = "breslow")))
  cox <- coxph(y ~ ., as.data.frame(x), ties = "breslow")
  note("risks", "survival", 1 - summary(survfit(cox, as.data.frame(x)[1:50, ]), until)$surv)
}
cat("\n", jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE), "\n")
