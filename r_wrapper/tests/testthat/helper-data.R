# Simulated people, with a column of every type that fedstan reads.
simulated <- function(n, seed, shift = 0) {
  withr::local_seed(seed)
  people <- data.frame(
    age = sample(20:80, n, TRUE),
    bmi = rnorm(n, 27, 3),
    sex = factor(sample(c("Male", "Female"), n, TRUE), c("Male", "Female")),
    clinic = sample(c("north", "south", "west"), n, TRUE),
    smoker = runif(n) < 0.4,
    dose = sample(c(1, 2, 10), n, TRUE),
    grade = ordered(sample(c("low", "mid", "high"), n, TRUE), c("low", "mid", "high"))
  )
  people[["waist (cm)"]] <- rnorm(n, 90, 9)
  people$f.21001.0.0 <- rnorm(n)
  people$sbp <- 100 + shift + 0.5 * people$age + people$bmi - 4 * (people$sex == "Female") + rnorm(n, sd = 8)
  people$ill <- people$sbp + rnorm(n, sd = 8) > 150 + shift
  people
}

quick <- function(model, data, ...) {
  fit_target(model, data, seed = 1, sampler = "metropolis", ...)
}

boston <- simulated(500, 1)
leeds <- simulated(700, 2)
oslo <- simulated(600, 3, shift = 40)
model <- fed_quantile(sbp ~ age + bmi + sex)
target <- fit_target(model, boston, site = "Boston", seed = 1)
replies <- list(respond(target$broadcast, leeds, "Leeds"), respond(target$broadcast, oslo, "Oslo"))
fit <- combine_sites(target, replies, borrow = "adaptive")

expect_refusal <- function(object, text) {
  error <- testthat::expect_error(object, class = "fedstan_error")
  testthat::expect_false(inherits(error, "fedstan_internal_error"), info = conditionMessage(error))
  testthat::expect_match(conditionMessage(error), text, fixed = TRUE)
}

# Runs code in a new R session, and gives what it printed.
new_session <- function(code, environment) {
  libraries <- paste(.libPaths(), collapse = .Platform$path.sep)
  withr::local_envvar(c(environment, R_LIBS = libraries, R_TESTS = ""))
  script <- withr::local_tempfile(lines = c("library(fedstan)", code))
  system2(file.path(R.home("bin"), "Rscript"), shQuote(script), stdout = TRUE, stderr = TRUE)
}
