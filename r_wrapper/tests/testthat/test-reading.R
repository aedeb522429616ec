test_that("a column's label reaches the broadcast, even from a subset", {
  people <- boston
  attr(people$bmi, "label") <- "Body mass index"
  path <- withr::local_tempfile(fileext = ".json")
  write_fedstan(quick(fed_quantile(sbp ~ bmi), people, subset = age > 30)$broadcast, path)
  expect_match(paste(readLines(path), collapse = ""), "Body mass index")
})

test_that("the rows and the design are those of lm", {
  people <- transform(boston, years = ifelse(smoker, age / 2, NA), code = paste0("C", seq_along(age) %% 80))
  formula <- sbp ~ ifelse(smoker, years, 0) + I(code %in% c("C1", "C2")) + cut(age, c(0, 18, 50, Inf))
  expected <- stats::model.matrix(stats::lm(formula, people))
  expect_equal(design_matrix(fed_quantile(formula), people), expected, ignore_attr = TRUE)
})

test_that("ties are spread unless spread_ties is FALSE", {
  people <- transform(boston, sbp = round(sbp / 2) * 2)
  as_it_is <- fed_quantile(sbp ~ age, spread_ties = FALSE)
  expect_false(identical(coef(quick(as_it_is, people)), coef(quick(fed_quantile(sbp ~ age), people))))
  expect_false(update(as_it_is, tau = 0.9)$options$spread_ties)
  expect_refusal(fed_quantile(sbp ~ age, spread_ties = NA), "TRUE or FALSE")
})

test_that("an event may be in words, and months are dates", {
  people <- transform(boston, days = exp(-sbp / 50), died = ifelse(smoker, "Yes", "No"), seen = 600 + age)
  expect_equal(
    coef(quick(fed_rank(Surv(days, died) ~ age + bmi), people)),
    coef(quick(fed_rank(Surv(days, smoker) ~ age + bmi), people))
  )
  attr(people$seen, "format.stata") <- "%tm"
  expect_refusal(quick(fed_quantile(sbp ~ seen), people), "holds dates")
})

test_that("a survey's certain cluster is accepted, and a lonely one follows survey's option", {
  people <- transform(boston, psu = seq_along(age) %% 41, w = 1 + smoker)
  people <- transform(people, stratum = (psu + 3) %/% 4, size = ifelse(psu == 0, 1, 1e6))
  drawn <- function(...) survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = people, ...)
  errors <- function(data) vcov(suppressMessages(quick(fed_quantile(sbp ~ age), data)))
  expect_equal(errors(drawn(fpc = ~size)), errors(site_data(drawn(), lonely_psu = "certainty")))
  expect_refusal(errors(drawn()), "only one cluster")
  withr::local_options(survey.lonely.psu = "adjust")
  expect_true(all(diag(errors(drawn())) > diag(errors(drawn(fpc = ~size)))))
})
