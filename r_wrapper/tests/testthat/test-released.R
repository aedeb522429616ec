# fit-v1.rds is a fit to the NHANES extract as version 0.1.0 saved it. Never write it again.
test_that("a fit saved by a release still answers", {
  old <- readRDS(test_path("fit-v1.rds"))
  expect_equal(rownames(confint(old)), names(coef(old)))
  expect_equal(unname(rowMeans(confint(old))), unname(coef(old)))
  expect_true(all(confint(old, interval = "robust")[, 1] <= coef(old)))
  expect_equal(nrow(old$sites), 3)
})
