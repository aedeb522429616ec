followed <- function(people) {
  withr::local_seed(1)
  n <- nrow(people)
  waits <- cbind(rexp(n, 0.3), rexp(n, exp((people$sbp - 150) / 15)), rexp(n, 0.3))
  entry <- runif(n) * (runif(n) < 0.5)
  data.frame(people, entry, exit = entry + apply(waits, 1, min), status = apply(waits, 1, which.min) - 1)
}

test_that("late entry has survival's concordance", {
  rows <- transform(followed(boston), dead = status == 1)
  score <- quick(fed_rank(Surv(entry, exit, event = dead) ~ age + bmi), rows)
  rows$u <- predict(score, rows)
  theirs <- survival::concordance(survival::Surv(entry, exit, dead) ~ u, rows, reverse = TRUE)
  expect_equal(performance(score, rows)["target", "estimate"], unname(theirs$concordance))
})

test_that("competing risks are predicted, saved and validated", {
  rows <- followed(boston)
  score <- quick(fed_rank(Surv(entry, exit, status) ~ age + bmi + sex, cause = 1), rows)
  risk <- calibrate_risk(score, rows, times = c(1, 2))
  expect_output(print(risk), "sexFemale")
  again <- read_fedstan(write_fedstan(risk, withr::local_tempfile(fileext = ".json")))
  table <- predict(again, rows[1:3, ], level = 0.9)
  expect_equal(predict(risk, rows[1:3, ])[, "2"], table$estimate[table$time == 2])

  other <- followed(leeds)
  other$id <- seq_len(nrow(other))
  check <- validate_risk(risk, other, "Leeds", by = "clinic", disclosure = fed_disclosure(min_cell = 1))
  curve <- survival::survfit(survival::Surv(entry, exit, factor(status)) ~ 1, other, id = id)
  benefit <- as.data.frame(check, kind = "net-benefit")
  expect_equal(
    subset(benefit, group == "all" & time == 2 & threshold == 0)$net_benefit, summary(curve, 2)$pstate[2]
  )
  expect_equal(nrow(as.data.frame(check)), 4 * 2 * 4)
  expect_refusal(calibrate_risk(score, rows, times = 99), "beyond the follow-up")
  expect_refusal(validate_risk(score, rows, site = "Boston"), "calibrate_risk()")
})

test_that("a binary outcome has one risk a row", {
  risk <- calibrate_risk(quick(fed_rank(ill ~ age + bmi), boston), boston)
  expect_equal(mean(predict(risk, boston)), mean(boston$ill), tolerance = 0.01)
  check <- validate_risk(risk, boston, site = "Boston")
  expect_true(all(as.data.frame(check)$apparent))
  withr::local_pdf(NULL)
  expect_silent(plot(check, "roc"))
})
