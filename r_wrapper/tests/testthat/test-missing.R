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
