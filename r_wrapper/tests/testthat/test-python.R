with_gaps <- function(people) {
  n <- nrow(people)
  people <- tibble::as_tibble(people[c("sbp", "ill", "age", "bmi", "sex", "clinic", "smoker")])
  people$diet <- haven::labelled(rep_len(c(1, 2, 2), n), c(Vegan = 1, Mixed = 2))
  steps <- replace(as.double(seq_len(n) %% 97), 40, 9999)
  people$steps <- haven::labelled_spss(steps, c(Refused = 9999), na_values = 9999)
  for (at in seq_along(people)) {
    people[[at]][3 * at + 0:1] <- NA
  }
  people
}

write_exact <- function(people, path) {
  people <- haven::zap_labels(haven::zap_missing(people))
  text <- lapply(people, function(x) if (is.double(x)) ifelse(is.na(x), NA, sprintf("%.17g", x)) else x)
  write.csv(text, path, row.names = FALSE, na = "", quote = FALSE)
}

test_that("R and Python give the same numbers, and answer each other", {
  script <- normalizePath(test_path("same_in_python.py"))
  withr::local_dir(withr::local_tempdir())
  here <- with_gaps(boston)
  there <- with_gaps(leeds)
  write_exact(here, "boston.csv")
  write_exact(there, "leeds.csv")
  models <- list(
    quantile = fed_quantile(sbp ~ age + bmi + sex + clinic + smoker + diet + steps),
    rank = fed_rank(ill ~ age + bmi + sex + clinic + smoker + diet + steps, scale = "age")
  )
  fits <- lapply(models, federate, here, list(Leeds = there), seed = 7)
  write_fedstan(fits$quantile$target$broadcast, "from_r.json")
  expect_equal(system2(reticulate::py_config()$python, shQuote(script)), 0)

  for (name in names(fits)) {
    found <- summary(fits[[name]], interval = "robust")$coefficients
    expected <- read.csv(paste0(name, ".csv"))[-1]
    expect_equal(as.list(found), as.list(expected), tolerance = 1e-8)
    # Two gaps in each of the eight columns used, and one refusal.
    expect_identical(nobs(fits[[name]]$target), nrow(here) - 17L)
  }
  answered <- combine_sites(read_fedstan("from_r.json"), list(read_fedstan("python_reply.json")))
  expect_equal(coef(answered), coef(fits$quantile), tolerance = 1e-8)

  broadcast <- read_fedstan("from_python.json")
  ours <- combine_sites(broadcast, list(respond(broadcast, there, "Leeds")))
  expect_equal(vcov(ours), vcov(read_fedstan("python_fit.json")), tolerance = 1e-8)
  same <- sbp ~ log(bmi) + scale(age, scale = FALSE) + relevel(factor(clinic), ref = "west") + smoker
  expect_named(coef(ours), colnames(model.matrix(same, boston)))
})

test_that("unusable columns are refused only when the model uses them", {
  odd <- boston
  odd$day <- as.Date("2020-01-01") + odd$age
  odd$time <- as.POSIXlt(odd$day)
  odd$gap <- odd$day - odd$day[1]
  odd$nested <- lapply(odd$age, function(age) identity)
  odd$block <- cbind(odd$age, odd$bmi)
  odd$bytes <- rep("\xff", nrow(odd))
  odd$bmi <- matrix(odd$bmi)
  expect_identical(design_matrix(model, odd), design_matrix(model, boston))
  for (name in c("day", "time", "gap")) {
    expect_refusal(quick(fed_quantile(reformulate(name, "sbp")), odd), "holds dates")
  }
  expect_refusal(quick(fed_quantile(sbp ~ block), odd), "nested")
  expect_refusal(quick(model, transform(boston, bmi = replace(bmi, 1, "<5"))), "'<5'")
  expect_refusal(quick(model, transform(boston, bmi = replace(bmi, 1, Inf))), "bmi")
  expect_refusal(quick(model, boston[0, ]), "no rows")
  expect_refusal(quick(model, as.matrix(boston)), "data frame")
})

test_that("reading options mend a source that differs", {
  messy <- leeds[c("sbp", "age", "bmi", "sex")]
  messy$id <- seq_len(nrow(messy))
  messy$gender <- haven::labelled(as.double(messy$sex), c(Man = 1, Woman = 2, Unknown = 9))
  messy$sex <- NULL
  messy$age[1] <- -9L
  messy$gender[2] <- 9
  path <- withr::local_tempfile(fileext = ".csv")
  write.csv(messy[rev(messy$id), c("id", "sbp")], path, row.names = FALSE)
  mended <- site_data(messy[-1],
    join = path, id = "id", rename = c(gender = "sex"), missing = list(age = -9, sex = 9),
    levels = list(gender = c("1" = "Male", Woman = "Female"))
  )
  through <- function(data) coef(combine_sites(target, respond(target, data, "Leeds")))
  expect_equal(through(mended), through(leeds[-(1:2), ]), tolerance = 1e-8)
  expect_refusal(respond(target, messy, "Leeds"), "rename = list(")
})

test_that("one row is not mistaken for a scalar", {
  one <- data.frame(age = 50L, bmi = 25, sex = "Female", row.names = "Ann")
  expect_equal(predict(fit, one), c(Ann = sum(coef(fit) * c(1, 50, 25, 1))))
  expect_identical(predict(fit, transform(one, age = NA_integer_)), c(Ann = NA_real_))
})

test_that("an environment that reticulate manages is asked for every file format", {
  asked <- reticulate::import("packaging.requirements")$Requirement(requirement())
  extras <- reticulate::import_builtins()$sorted(asked$extras)
  expect_setequal(extras, c("parquet", "excel", "readstat", "rds"))
  folder <- utils::URLdecode(sub("^file://", "", asked$url))
  expect_true(file.exists(file.path(folder, "pyproject.toml")))
})
