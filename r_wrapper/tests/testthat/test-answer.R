ways <- list(partial = "partial", adaptive = "adaptive", all = "all", Leeds = "Leeds")
fits <- lapply(ways, function(way) suppressWarnings(combine_sites(target, replies, borrow = way)))
names_of <- c(partial = "partial pooling", wald = "Wald", robust = "robust")
ends <- c("conf_low", "conf_high")

# Python's own table, from the fit's file.
in_python <- function(fit, interval) {
  path <- write_fedstan(fit, withr::local_tempfile())
  code <- "__import__('fedstan').load(%s).summary(interval='%s').to_numpy().ravel().tolist()"
  values <- unlist(reticulate::py_eval(sprintf(code, deparse(path), interval)))
  columns <- c("estimate", "std_error", ends, "p_value")
  matrix(values, ncol = 5, byrow = TRUE, dimnames = list(NULL, columns))
}

expect_same <- function(found, expected) {
  testthat::expect_equal(unname(as.matrix(found)), unname(as.matrix(expected)), tolerance = 1e-6)
}

for (way in names(ways)) {
  one <- fits[[way]]
  own <- if (way == "partial") "partial" else "wald"

  test_that(paste("an interval is what it names, borrowing", way), {
    for (interval in list(NULL, "partial", "wald", "robust")) {
      name <- names_of[[c(interval, own)[1]]]
      expected <- in_python(one, c(interval, own)[1])
      summarised <- summary(one, interval = interval)
      tidied <- tidy(one, interval = interval)
      expect_same(summarised$coefficients, expected)
      expect_same(tidied[c("estimate", "std.error", "conf.low", "conf.high", "p.value")], expected)
      expect_same(suppressMessages(confint(one, interval = interval)), expected[, ends])
      expect_output(print(summarised), paste("Result:", name))
      expect_output(print(tidied), paste("Method:", name))
    }
  })

  test_that(paste("every method gives the fit's own result, borrowing", way), {
    expected <- in_python(one, own)
    name <- names_of[[own]]
    expect_same(as.data.frame(one)[-1], expected)
    expect_same(cbind(coef(one), sqrt(diag(vcov(one)))), expected[, 1:2])
    expect_same(delta_method(one, identity)[ends], expected[, ends])
    expect_same(sensitivity(one, 0)[ends], expected[, ends])
    drawn <- ggplot2::autoplot(one)$data
    expect_same(drawn[drawn$method == levels(drawn$method)[1], ends], expected[, ends])
    # On the log scale, since small p-values would otherwise all count as equal.
    p_values <- list(
      anova(one)[[3]][3], car::Anova(one)[[3]][3], car::Anova(one, type = 3)[[3]][4],
      car::linearHypothesis(one, "sexFemale")[[3]][2], joint_test(one, "sex")$p_value
    )
    expect_same(log(unlist(p_values)), rep(log(expected[4, "p_value"]), 5))
    expect_identical(glance(one)$interval, name)
    expect_message(confint(one), name)
    expect_output(print(one), paste("Result:", name))
    for (table in list(anova(one), car::Anova(one), joint_test(one, "sex"), leave_one_out(one))) {
      expect_output(print(table), paste("Method:", name))
    }
  })
}

test_that("car's other hypotheses are the ones that it states", {
  crossed <- quick(fed_quantile(sbp ~ age * sex + bmi * clinic), boston)
  by_car <- suppressWarnings(car::Anova(crossed, vcov. = vcov(crossed)))
  expect_same(log(car::Anova(crossed)[[3]]), log(by_car[[3]]))
  limit <- confint(fits$partial, "bmi", interval = "partial")[1]
  expect_equal(car::linearHypothesis(fits$partial, "bmi", rhs = limit)[[3]][2], 0.05, tolerance = 1e-3)
  expect_match(capture_messages(multcomp::glht(fits$partial, "bmi = 0")), "normal approximations")
})

test_that("tables of two methods put together have no name", {
  expect_false(any(grepl("Method", capture.output(rbind(tidy(fits$partial), tidy(fits$all))))))
})

test_that("a fit's replies combine again, and none are not taken for an empty list", {
  again <- combine_sites(fits$adaptive$target, fits$adaptive$replies, borrow = "partial")
  expect_identical(again$table, fits$partial$table)
  expect_refusal(combine_sites(target, NULL), "list()")
})

test_that("leaving borrow unsaid warns, and update does not warn again", {
  expect_warning(unsaid <- combine_sites(target, replies), "borrow = 'partial'", class = "fedstan_warning")
  expect_identical(expect_silent(update(unsaid))$table, fits$adaptive$table)
  expect_identical(update(unsaid, borrow = "partial")$table, fits$partial$table)
})

test_that("tidy takes what mice passes", {
  expect_identical(tidy(fit, effects = "fixed", parametric = TRUE, exponentiate = FALSE), tidy(fit))
  expect_equal(tidy(target, exponentiate = TRUE)$conf.low, exp(tidy(target)$conf.low))
  expect_refusal(tidy(target, effects = "ran_pars"), "only fixed")
})

test_that("federate finds subset in each site's data", {
  run <- function(...) federate(model, ..., borrow = "all", seed = 1, sampler = "metropolis")
  least <- 40
  by_hand <- run(boston[boston$age > least, ], list(Leeds = leeds[leeds$age > least, ]))
  found <- federate(model, boston, list(Leeds = leeds),
    borrow = "all", seed = 1, sampler = "metropolis", subset = age > least
  )
  expect_identical(found$table, by_hand$table)
  expect_refusal(federate(model, boston, list(Leeds = leeds), subset = 1:100), "uses no column")
  expect_refusal(federate(model, boston, list(Leeds = leeds["sbp"]), subset = age > 40), "The source Leeds")
})

test_that("labels reach Table 1, plots and reports, of a scan too", {
  labels <- c(bmi = "Body mass index", sexFemale = "Women")
  table <- describe_sites(fits$partial, labels)
  expect_named(table, c("characteristic", "statistic", "Boston", "Leeds", "Oslo"))
  mean <- table$Leeds[table$characteristic == "Body mass index" & table$statistic == "mean"]
  expect_equal(mean, mean(leeds$bmi), tolerance = 0.01)
  drawn <- ggplot2::autoplot(fits$partial, labels = labels)$data
  expect_identical(levels(drawn$term), c("(Intercept)", "age", "Body mass index", "Women"))
  expect_refusal(plot(fits$partial, labels = "Women"), "labels must")

  models <- fed_quantile(sbp ~ bmi + sex, tau = c(0.4, 0.6))
  scan <- federate(models, boston, list(Leeds = leeds),
    borrow = "partial", seed = 1, sampler = "metropolis", workers = 1
  )
  expect_output(print(scan), "500 of 500 rows.*Result: partial pooling.*sexFemale")
  expect_output(print(tidy(scan, interval = "wald")), "Method: Wald")

  expect_match(levels(ggplot2::autoplot(scan, labels = labels)$data$term_label), "Women", all = FALSE)
  report <- write_report(scan, withr::local_tempfile(), labels = labels)
  expect_match(readLines(report, warn = FALSE), "Women", all = FALSE)
})
