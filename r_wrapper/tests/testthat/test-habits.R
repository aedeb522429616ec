by_clinic <- quick(fed_quantile(sbp ~ age + clinic + sex), boston)
clinics <- c("clinicsouth", "clinicwest")
effects <- coef(by_clinic)[clinics]
by_hand <- drop(effects %*% solve(vcov(by_clinic)[clinics, clinics], effects))

test_that("car, anova and joint_test give the same Wald test", {
  expect_equal(joint_test(by_clinic, "clinic")$statistic, by_hand)
  expect_equal(joint_test(by_clinic, rbind(c(0, 0, 1, 0, 0), c(0, 0, 1, -1, 0)))$statistic, by_hand)
  expect_equal(car::linearHypothesis(by_clinic, clinics)$Chisq[2], by_hand)
  expect_equal(
    joint_test(by_clinic, c(clinicsouth = 1, clinicwest = -1))$p_value,
    car::linearHypothesis(by_clinic, "clinicsouth = clinicwest")$`Pr(>Chisq)`[2]
  )
  expect_equal(anova(by_clinic)["clinic", "Pr(>Chisq)"], pchisq(by_hand, 2, lower.tail = FALSE))
  expect_equal(car::Anova(by_clinic)$Chisq, anova(by_clinic)$Chisq)
  expect_equal(car::Anova(fit, type = 3)$Chisq[-1], anova(fit)$Chisq)
  expect_equal(anova(quick(fed_quantile(sbp ~ age + sex), boston), by_clinic)$Chisq, by_hand)
  expect_refusal(anova(by_clinic, fit), "all the terms of the other")
  expect_refusal(joint_test(fit, "Sex"), "sexFemale")
})

test_that("emmeans and multcomp give the fit's own predictions and contrasts", {
  means <- as.data.frame(emmeans::emmeans(target, ~sex))
  grid <- data.frame(age = mean(boston$age), bmi = mean(boston$bmi), sex = means$sex)
  band <- predict(target, grid, interval = "confidence")
  expect_equal(means$emmean, unname(band[, "fit"]))
  expect_equal(means$asymp.LCL, unname(band[, "lwr"]))
  pairs <- as.data.frame(pairs(emmeans::emmeans(by_clinic, ~clinic, data = boston)))
  tukey <- multcomp::glht(by_clinic, multcomp::mcp(clinic = "Tukey"))
  expect_equal(unname(coef(tukey)), -pairs$estimate)
  expect_equal(unname(sqrt(diag(vcov(tukey)))), pairs$SE)
  expect_equal(unname(coef(multcomp::glht(fit, "age - bmi = 0"))), coef(fit)[["age"]] - coef(fit)[["bmi"]])

  shifted <- quick(fed_quantile(log(sbp) ~ factor(dose) + offset(age / 300)), boston)
  means <- summary(emmeans::emmeans(shifted, ~dose, data = boston), type = "response")
  grid <- data.frame(dose = c(1, 2, 10), age = mean(boston$age))
  expect_equal(means$response, unname(exp(predict(shifted, grid))))
})

test_that("contrasts between levels of a standardized score are contrasts of the score", {
  score <- quick(fed_rank(ill ~ age + bmi + clinic), boston)
  scores <- predict(score, data.frame(age = 50, bmi = 27, clinic = c("north", "south", "west")))
  expected <- unname(scores[c(2, 3, 3)] - scores[c(1, 1, 2)])
  expect_equal(unname(coef(multcomp::glht(score, multcomp::mcp(clinic = "Tukey")))), expected)
  expect_equal(-as.data.frame(pairs(emmeans::emmeans(score, ~clinic, data = boston)))$estimate, expected)
  expect_equal(car::Anova(score)$Chisq, anova(score)$Chisq)
})

test_that("other packages are told of few clusters", {
  clustered <- quick(model, site_data(transform(boston, ward = seq_along(age) %% 20), cluster_by = "ward"))
  expect_equal(df.residual(clustered), 19)
  p_value <- summary(clustered)$coefficients["sexFemale", "p_value"]
  expect_equal(car::linearHypothesis(clustered, "sexFemale")$`Pr(>F)`[2], p_value)
  expect_equal(car::Anova(clustered)["sex", "Pr(>F)"], p_value)
  expect_equal(as.data.frame(pairs(emmeans::emmeans(clustered, ~sex, data = boston)))$p.value, p_value)
  expect_equal(c(summary(multcomp::glht(clustered, "sexFemale = 0"))$test$pvalues), p_value,
               ignore_attr = TRUE)
})

test_that("a summary is a table, and augment adds to the rows", {
  table <- as.data.frame(summary(fit, level = 0.9))
  expect_equal(table$conf_low, unname(confint(fit, level = 0.9)[, 1]))
  expect_match(knitr::kable(summary(fit)), "sexFemale", all = FALSE)
  rows <- broom::augment(fit, newdata = leeds)
  expect_equal(rows$.resid, leeds$sbp - unname(predict(fit, leeds)))
  expect_equal(rows$.upper - rows$.fitted, qnorm(0.975) * rows$.se.fit)
  expect_null(broom::augment(fit, newdata = leeds[c("age", "bmi", "sex")])$.resid)
})

test_that("formula, terms and update work, and a fit never holds the rows", {
  crossed <- fit_target(fed_quantile(sbp ~ age * sex), boston, seed = 1, sampler = "metropolis")
  expect_identical(deparse(formula(crossed)), "sbp ~ age * sex")
  expect_identical(attr(terms(crossed), "term.labels"), c("age", "sex", "age:sex"))
  expect_equal(update(crossed, . ~ age + bmi, tau = 0.7),
               quick(fed_quantile(sbp ~ age + bmi, tau = 0.7), boston), ignore_attr = "origin")
  expect_equal(coef(update(fit, borrow = "partial")),
               coef(combine_sites(target, replies, borrow = "partial")))
  expect_refusal(update(fit, . ~ . + dose), "ask them again")
  path <- withr::local_tempfile()
  expect_identical(deparse(formula(read_fedstan(write_fedstan(fit, path)))), "sbp ~ age + bmi + sex")
  unnamed <- do.call(fit_target, list(model, boston, seed = 1, sampler = "metropolis"))
  expect_lt(length(serialize(attr(unnamed, "origin"), NULL)), 3000)
  expect_refusal(update(unnamed, tau = 0.6), "keeps no data")
})

test_that("the printed summary is whole, and in R's words", {
  gaps <- transform(boston, bmi = replace(bmi, 1:7, NA), age = replace(age, 8:12, 999))
  score <- suppressWarnings(quick(fed_rank(ill ~ age + bmi + sex), gaps))
  said <- paste(capture.output(print(combine_sites(score, list()))), collapse = " ")
  wanted <- c("ill ~ age + bmi + sex", "target only", "bmi: 7", "standard deviation", "AUC", "sexFemale")
  for (text in wanted) {
    expect_match(said, text, fixed = TRUE)
  }
  expect_no_match(said, "[T.", fixed = TRUE)
  expect_output(print(fit), "differs from")
  expect_identical(capture.output(print(summary(fit))), capture.output(print(fit)))
})

test_that("autoplot gives ggplots of the fit's numbers", {
  forest <- ggplot2::autoplot(fit) + ggplot2::theme_bw()
  expect_equal(subset(forest$data, method == "Wald")$conf_low, unname(confint(fit)[, 1]))
  score <- quick(fed_rank(ill ~ age + bmi), boston)
  taus <- quick(fed_quantile(sbp ~ age, tau = c(0.3, 0.7)), boston, workers = 1)
  plots <- c(
    list(forest, ggplot2::autoplot(score, "roc", newdata = leeds), ggplot2::autoplot(taus)),
    lapply(c("trace", "sites", "quadratic", "heterogeneity"), ggplot2::autoplot, object = fit)
  )
  for (plot in plots) {
    expect_gt(nrow(ggplot2::ggplot_build(plot)$data[[1]]), 1)
  }
  expect_identical(joint_test(taus, "age")$df, 2:1)
  expect_refusal(ggplot2::autoplot(target, "sites"), "'forest', 'trace'")
})

test_that("weights, subset and a survey design say the same", {
  sampled <- transform(boston, w = 1 + (age > 50), psu = seq_along(age) %% 3, block = seq_along(age) %% 13)
  named <- quick(model, site_data(sampled[sampled$smoker, ], weights = "w"))
  as_lm <- fit_target(model, sampled, seed = 1, sampler = "metropolis", weights = 2 * w, subset = smoker)
  expect_equal(vcov(as_lm), vcov(named))
  expect_false(isTRUE(all.equal(coef(named), coef(quick(model, sampled[sampled$smoker, ])))))
  expect_identical(respond(target, sampled, "Leeds", weights = w, subset = 1:300)$nobs, 300L)

  design <- survey::svydesign(~psu, strata = ~block, weights = ~w, data = sampled, nest = TRUE)
  stated <- site_data(sampled, weights = "w", cluster_by = "psu", stratify_by = "block")
  expect_equal(vcov(quick(model, design)), vcov(quick(model, stated)))
  # This subgroup leaves some strata with one cluster.
  within <- fit_target(model, stated, seed = 1, sampler = "metropolis", subset = psu == 0 | block > 2)
  # The design's weights differ from the column's in their last digits, and the noise follows those.
  expect_equal(vcov(quick(model, subset(design, psu == 0 | block > 2))), vcov(within), tolerance = 1e-6)
  expect_refusal(quick(model, survey::as.svrepdesign(design)), "svydesign()")
  expect_refusal(fit_target(model, sampled, weights = w[-1]), "one number for each row")
})

test_that("censored times have survival's concordance, and an unused Surv column does not matter", {
  timed <- transform(boston, time = 300 - sbp, dead = smoker | ill)
  timed$both <- survival::Surv(timed$time, timed$dead)
  timed$table <- cbind(timed$age, timed$bmi)
  score <- quick(fed_rank(survival::Surv(time, dead) ~ age + bmi + strata(clinic)), timed)
  strata <- survival::strata
  theirs <- survival::concordance(both ~ predict(score, timed) + strata(clinic), timed, reverse = TRUE)
  expect_equal(performance(score, timed)["target", "estimate"], unname(theirs$concordance))
  expect_identical(attr(terms(score), "term.labels"), c("age", "bmi"))
  expect_refusal(quick(fed_quantile(sbp ~ table), timed), "nested values")
  expect_identical(validation(fit)$site, c("Leeds", "Oslo"))
})

test_that("an objective written in R is fitted, and each source brings its own copy", {
  squares <- fed_custom(sbp ~ age + sex, function(theta, x, y) (y - x %*% theta)^2, name = "squares")
  own <- quick(squares, boston)
  least <- lm(sbp ~ age + sex, boston)
  expect_lt(max(abs(coef(own) - coef(least)) / sqrt(diag(vcov(least)))), 0.2)
  expect_identical(combine_sites(own, respond(own, leeds, "Leeds", model = squares))$sites$status, "borrowed")
  expect_equal(performance(own, leeds, model = squares)$estimate, mean((leeds$sbp - predict(own, leeds))^2))
  expect_refusal(respond(own, leeds, "Leeds"), "model = ...")
  expect_refusal(quick(fed_custom(sbp ~ age, function(...) stop("my slip"), "broken"), boston), "my slip")
})

test_that("a source sees all its problems at once", {
  problems <- check_data(target$broadcast, transform(leeds, age = NULL, sex = "F", bmi = 100 * bmi))
  expect_identical(paste(problems$severity, problems$column), c("error age", "error sex", "warning bmi"))
  expect_match(problems$message[2], "levels = list(", fixed = TRUE)
})

test_that("the package cites the paper", {
  expect_match(format(citation("fedstan")[[1]], style = "text"), "2505.02356")
})

test_that("a built-in model can be stated by its name", {
  people <- fed_nhanes()[1:200, ]
  fitted <- function(model) coef(fit_target(model, people, seed = 1, sampler = "metropolis"))
  expect_identical(fitted(fed_model("quantile", sbp ~ age, tau = 0.7)), fitted(fed_quantile(sbp ~ age, 0.7)))
  expect_refusal(fitted(fed_model("quantile", sbp ~ age, cause = 1)), "cause does not apply")
  expect_refusal(fitted(fed_model("median", sbp ~ age)), "quantile")
  expect_refusal(fed_model("quantile", sbp ~ age, 0.7), "Name each")
})
