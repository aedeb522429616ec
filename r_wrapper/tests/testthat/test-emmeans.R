# An lm with the fit's coefficients, so that emmeans must give the two the same answers.
twins <- function(formula, data) {
  ours <- fit_target(fed_quantile(formula), data, seed = 1, sampler = "metropolis")
  theirs <- do.call(lm, list(formula, data))
  theirs$coefficients <- coef(ours)[names(coef(theirs))]
  theirs$df.residual <- Inf
  list(ours = ours, theirs = theirs, data = data)
}

expect_as_lm <- function(pair, method, ...) {
  given <- utils::modifyList(list(vcov. = vcov(pair$ours)), list(...))
  theirs <- suppressMessages(do.call(method, c(list(pair$theirs), given)))
  ours <- suppressMessages(method(pair$ours, data = pair$data, ...))
  testthat::expect_equal(as.data.frame(ours), as.data.frame(theirs), ignore_attr = TRUE)
}

test_that("joint tests and weighted means follow the formula's terms and the rows used", {
  gaps <- transform(boston, sbp = replace(sbp, clinic == "west" & age > 45, NA))
  pair <- twins(sbp ~ age + sex * clinic, gaps)
  expect_as_lm(pair, emmeans::joint_tests)
  tests <- emmeans::joint_tests(pair$ours, data = gaps)
  expect_identical(tests[["model term"]], c("age", "sex", "clinic", "sex:clinic"))
  expect_equal(tests$p.value[4], joint_test(pair$ours, "sex:clinic")$p_value, tolerance = 1e-3)
  for (weights in c("proportional", "cells")) {
    expect_as_lm(pair, emmeans::emmeans, specs = ~sex, weights = weights)
  }
  expect_as_lm(pair, emmeans::emmeans, specs = ~sex, vcov. = 4 * vcov(pair$ours))
  expect_as_lm(pair, emmeans::emmeans, specs = ~sex, vcov. = function(...) 4 * vcov(pair$ours))
  expect_refusal(emmeans::emmeans(pair$ours, ~sex, data = gaps, vcov. = diag(2)), "each coefficient")
})

test_that("offsets, bands, splines and numbered factors are averaged as for lm", {
  pair <- twins(sbp ~ sex + factor(dose) + splines::ns(age, knots = 50, Boundary.knots = c(20, 80)) +
                  offset(log(bmi)), boston)
  expect_as_lm(pair, emmeans::emmeans, specs = ~dose)
  expect_as_lm(pair, emmeans::emmeans, specs = ~sex, weights = "proportional")
  expect_as_lm(pair, emmeans::emmeans, specs = ~sex, offset = 0)
  expect_as_lm(pair, emmeans::emmeans, specs = ~sex, offset = 7)
  pair <- twins(sbp ~ smoker + cut(age, c(0, 30, 60, Inf)), boston)
  expect_as_lm(pair, emmeans::emmeans, specs = ~smoker)
  expect_as_lm(pair, emmeans::emmeans, specs = ~age, at = list(age = c(25, 70)))
  expect_as_lm(twins(sbp ~ 1, boston), emmeans::emmeans, specs = ~1)
})

test_that("proportional means use the fit's sampling weights", {
  weighted <- fit_target(fed_quantile(sbp ~ sex + smoker), boston, seed = 1, sampler = "metropolis",
                         weights = 1 + 2 * smoker)
  means <- emmeans::emmeans(weighted, ~sex, weights = "proportional", data = boston)
  share <- weighted.mean(boston$smoker, 1 + 2 * boston$smoker)
  expect_equal(as.data.frame(means)$emmean[1], sum(coef(weighted) * c(1, 0, share)))
})

test_that("a rare level that is dropped leaves its factor site-specific, and the means without it", {
  rare <- transform(boston, clinic = replace(clinic, 1, "east"), dose = replace(dose, 2, 50))
  stated <- fed_quantile(sbp ~ age + factor(dose) + sex * clinic,
                         site_specific = c("clinic", "factor(dose)", "sex:clinic"))
  dropped <- suppressWarnings(quick(stated, rare, disclosure = fed_disclosure(small_cells = "drop")))
  clean <- quick(stated, rare[-(1:2), ])
  expect_equal(coef(dropped), coef(clean))
  expect_identical(unlist(reticulate::import("json")$loads(dropped$state$json)$site_specific), c(
    "C(dose)[T.2]", "C(dose)[T.10]", "clinic[T.south]", "clinic[T.west]",
    "sex[T.Female]:clinic[T.south]", "sex[T.Female]:clinic[T.west]"
  ))
  expect_equal(as.data.frame(emmeans::emmeans(dropped, ~ sex * clinic, data = rare)),
               as.data.frame(emmeans::emmeans(clean, ~ sex * clinic, data = rare[-(1:2), ])))
})
