# A third lack their BMI, more often at a low blood pressure.
lacking <- function(people, seed) {
  withr::local_seed(seed)
  people$bmi[runif(nrow(people)) < plogis(-0.9 - scale(people$sbp))] <- NA
  people[c("sbp", "age", "bmi", "sex")]
}

test_that("weighting agrees with quantreg under weights from glm", {
  people <- lacking(simulated(3000, 4), 5)
  chance <- fitted(glm(!is.na(bmi) ~ sbp + age + sex, binomial, people))
  expected <- coef(quantreg::rq(sbp ~ age + bmi + sex, data = people, weights = 1 / chance))
  own <- quick(model, site_data(people, incomplete = "weight"))
  expect_lt(max(abs(coef(own) - expected) / sqrt(diag(vcov(own)))), 1)
  expect_output(print(own), "weighted complete rows")
})

test_that("a mids object gives what mice pools from quantreg", {
  imputed <- mice::mice(lacking(simulated(2000, 6), 7), m = 8, maxit = 1, printFlag = FALSE, seed = 1)
  each <- lapply(mice::complete(imputed, "all"), function(rows) {
    coef(summary(quantreg::rq(sbp ~ age + bmi + sex, data = rows), se = "nid"))
  })
  expected <- sapply(1:4, function(j) {
    pooled <- mice::pool.scalar(sapply(each, `[`, j, 1), sapply(each, `[`, j, 2)^2, 2000, 4)
    c(pooled$qbar, sqrt(pooled$t))
  })
  own <- fit_target(model, imputed, seed = 1)
  expect_lt(max(abs(coef(own) - expected[1, ]) / expected[2, ]), 0.5)
  expect_equal(unname(sqrt(diag(vcov(own)))), expected[2, ], tolerance = 0.2)
  long <- mice::complete(imputed, "long")
  replies <- lapply(list(imputed, site_data(long, imputed_by = ".imp")), function(data) {
    coef(combine_sites(target, list(respond(target$broadcast, data, "Leeds")), borrow = "all"))
  })
  expect_equal(replies[[1]], replies[[2]])
  expect_refusal(respond(target$broadcast, long, "Leeds"), "imputed_by = '.imp'")
  specific <- fed_quantile(sbp ~ ., site_specific = "(Intercept)")
  expect_named(coef(quick(specific, imputed)), names(coef(own)))
})

test_that("a source may lack an optional column", {
  for (stated in list(update(model, optional = "bmi"), fed_rank(ill ~ age + bmi + sex, optional = "bmi"))) {
    sources <- list(Leeds = leeds[names(leeds) != "bmi"])
    expect_warning(
      pooled <- federate(stated, boston, sources, seed = 1, sampler = "metropolis", borrow = "all"),
      "without the optional column 'bmi'"
    )
    expect_output(print(pooled), "Leeds lacked bmi")
  }
  expect_refusal(fed_quantile(sbp ~ age, optional = 1), "optional must be the names of columns")
})
