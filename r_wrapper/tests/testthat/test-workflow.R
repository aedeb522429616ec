test_that("federate is the three steps, with Stan", {
  expect_match(target$broadcast$state$json, '"sampler": "stan"', fixed = TRUE)
  whole <- federate(model, boston, list(Leeds = leeds, Oslo = oslo), site = "Boston", seed = 1)
  expect_identical(whole, fit, ignore_attr = "origin")
  expect_identical(fit$sites$status, c("borrowed", "excluded"))
  expect_identical(nobs(fit), 1200L)
  expect_true(all(abs(coef(fit) - c(100, 0.5, 1, -4)) < 4 * sqrt(diag(vcov(fit)))))
  expect_warning(forced <- combine_sites(target, replies, borrow = "Oslo"), "biased")
  expect_identical(forced$sites$status, c("excluded", "borrowed"))
  expect_equal(coef(combine_sites(target, list())), coef(target))
})

test_that("the methods agree with each other", {
  terms <- c("(Intercept)", "age", "bmi", "sexFemale")
  expect_identical(dimnames(vcov(fit)), list(terms, terms))
  expect_equal(confint(fit, level = 0.9), confint.default(fit, level = 0.9))
  expect_equal(confint(target, 2), confint.default(target, 2))
  robust <- tidy(fit, interval = "robust")
  expect_named(robust, c("term", "estimate", "std.error", "p.value", "conf.low", "conf.high"))
  expect_equal(robust$conf.low, unname(confint(fit, interval = "robust")[, 1]))
  expect_true(all(robust$conf.low != tidy(fit)$conf.low))
  expect_identical(glance(fit)$n.borrowed, 1L)
  expect_identical(glance(target)$target.weight, 1)
  expect_named(target$draws, c(".chain", ".iteration", terms))
  expect_identical(fit$target$draws, target$draws)
  expect_identical(target$diagnostics$term, terms)

  x <- model.matrix(sbp ~ age + bmi + sex, leeds[1:5, ])
  band <- predict(fit, leeds[1:5, ], interval = "confidence", level = 0.8)
  expect_equal(band[, "fit"], drop(x %*% coef(fit)))
  expect_equal(band[, "upr"] - band[, "fit"], qnorm(0.9) * sqrt(diag(x %*% vcov(fit) %*% t(x))))
  expect_output(print(fit), "sexFemale.*Leeds.*borrowed")
  expect_output(print(summary(replies[[1]])), "Leeds")
})

test_that("the delta method, sensitivity and leave-one-out use R's names", {
  b <- coef(fit)
  slope <- c(0, 1 / b[["sexFemale"]], 0, -b[["age"]] / b[["sexFemale"]]^2)
  ratio <- delta_method(fit, function(b) c(ratio = b[["age"]] / b[["sexFemale"]]))
  expect_identical(ratio$term, "ratio")
  expect_equal(ratio$std_error, sqrt(drop(slope %*% vcov(fit) %*% slope)), tolerance = 1e-6)
  expect_refusal(delta_method(fit, function(b) stop("my mistake")), "my mistake")

  expect_equal(sensitivity(fit, 0)$conf_low, unname(confint(fit)[, 1]))
  single <- sensitivity(fit, c(sexFemale = 1), units = "coefficient")
  expect_equal(sensitivity(fit, c(sexFemale = 3), units = "coefficient")$bias, 3 * single$bias)
  expect_gt(single$bias[single$term == "sexFemale"], 0)
  expect_refusal(sensitivity(fit, c(sexFemal = 1)), "Did you mean 'sexFemale'")
  without <- subset(leave_one_out(fit), site == "Leeds")
  expect_equal(setNames(without$estimate, without$term), coef(target))
})

test_that("options that name terms take R's names", {
  specific <- fed_quantile(sbp ~ age + factor(dose) + sex, site_specific = c("(Intercept)", "factor(dose)"))
  shifted <- federate(specific, boston, list(Oslo = oslo), seed = 1, sampler = "metropolis")
  expect_equal(pchisq(shifted$sites$statistic, 2, lower.tail = FALSE), shifted$sites$p_value)
  expect_identical(shifted$sites$status, "borrowed")
  named <- transform(boston, ill = ifelse(ill, "sick", "well"))
  ranked <- quick(fed_rank(ill ~ I(age^2) + bmi, scale = "I(age^2)", event = "well"), named)
  expect_equal(coef(ranked)[["I(age^2)"]], -1)
  expect_refusal(quick(fed_quantile(sbp ~ sex, site_specific = "Sex"), boston), "(Intercept), sexFemale")
})

test_that("results are plain data that survive files", {
  path <- withr::local_tempfile()
  write_fedstan(fit, path)
  expect_identical(read_fedstan(path), fit, ignore_attr = "origin")
  saveRDS(list(fit, target, replies), path)
  code <- sprintf("x <- readRDS(%s)", deparse(path))
  code <- c(code, "cat(nobs(x[[1]]), reticulate::py_available(), '')")
  code <- c(code, "cat(all.equal(combine_sites(x[[2]], x[[3]], borrow = 'adaptive'), x[[1]]))")
  expect_identical(new_session(code, c(LC_ALL = "C")), "1200 FALSE TRUE")
  fit$state$json <- sub('"fedstan.fit"', '"fedstan.reply"', fit$state$json, fixed = TRUE)
  expect_refusal(summary(fit), "inside this R object")
  writeLines("{}", path)
  expect_refusal(read_fedstan(path), basename(path))
})

test_that("set.seed governs a missing seed", {
  seeded <- function(seed) withr::with_seed(seed, coef(fit_target(model, boston, sampler = "metropolis")))
  expect_identical(seeded(1), seeded(1))
  expect_false(identical(seeded(1), seeded(2)))
  expect_refusal(fit_target(model, boston, seed = NA), "seed is NA")
})

test_that("settings and disclosure rules reach Python", {
  expect_identical(max(quick(model, boston, settings = fed_settings(chains = 3))$draws$.chain), 3L)
  centred <- transform(boston, sbp = sbp / 8)
  literal <- quick(fed_quantile(sbp ~ scale(age)), centred, settings = paper_settings(B1 = 60))
  expect_identical(literal$diagnostics$temperature, c(1, 1))
  expect_refusal(fed_settings(chain = 3), "Unused argument: chain")
  expect_refusal(fed_settings(chains = 1), "chains is 1")
  strict <- fed_disclosure(min_cell = 1000)
  expect_error(respond(target, leeds, "Leeds", disclosure = strict), class = "fedstan_unsuitable_data")
})

test_that("a site states its export rules and keeps a ledger", {
  ledger <- file.path(withr::local_tempdir(), "kept.jsonl")
  rules <- fed_disclosure(policy = "all-of-us", ledger = ledger, describe = FALSE)
  reply <- respond(target, leeds[-1, ], "Leeds", disclosure = rules)
  expect_identical(reply$nobs, 700L)
  means <- function(table) table$Leeds[table$statistic == "mean"]
  expect_true(all(is.na(means(describe_sites(combine_sites(target, list(reply), borrow = "partial"))))))
  expect_false(anyNA(means(describe_sites(fit))))
  expect_refusal(respond(target, leeds, "Leeds", disclosure = rules), "kept.jsonl")
})

test_that("mistakes are classed conditions", {
  other_units <- transform(leeds, bmi = bmi * 100)
  expect_warning(respond(target, other_units, "Leeds"), "bmi", class = "fedstan_warning")
  for (method in list(summary, coef, vcov, confint, nobs, predict, plot, tidy, glance)) {
    expect_refusal(method(fit, levl = 0.9), "Unused argument: levl")
  }
  expect_refusal(summary(fit, level = 95), "level is 95")
  expect_refusal(summary(target, interval = "robust"), "only the 'wald'")
  expect_refusal(confint(fit, "sex"), "sexFemale")
  expect_refusal(federate(model, boston, list(leeds)), "name for each site")
  expect_refusal(federate(model, boston, leeds), "name for each site")
  expect_refusal(quick(model, boston, workers = 2), "list of models")
  expect_refusal(quick(model, boston, cluster = "none"), "list of models")
  expect_refusal(combine_sites(target, list("leeds.json")), "read_fedstan()")
  expect_refusal(combine_sites(target, replies[c(1, 1)]), "Leeds")
  expect_refusal(write_fedstan(target, tempfile()), "target$broadcast")
  expect_refusal(fed_quantile(sbp ~ age, tau = 1), "between 0 and 1")
})

# The number of pages that the code draws on a device of its caller's, in lines and words and not as an image.
pages_drawn <- function(code) {
  path <- withr::local_tempfile()
  withr::with_pdf(path, code, compress = FALSE)
  content <- readBin(path, "raw", file.size(path))
  testthat::expect_length(grepRaw("/Im[0-9]+ Do", content), 0)
  testthat::expect_gt(length(grepRaw("T[jJ]\n", content, all = TRUE)), 5)
  length(grepRaw("/Type /Page ", content, all = TRUE))
}

test_that("a source is told how to decline, and can", {
  constant <- transform(leeds, sbp = 150)
  expect_refusal(respond(target$broadcast, constant, "Leeds"), "decline = TRUE")
  reply <- suppressWarnings(respond(target$broadcast, constant, "Leeds", decline = TRUE))
  expect_identical(suppressWarnings(combine_sites(target, list(reply)))$sites$status, "declined")
})

test_that("a fit says that it keeps no rows, instead of giving NULL", {
  expect_refusal(fitted(fit), "predict(fit, newdata)")
  expect_refusal(residuals(target), "predict(fit, newdata)")
})

test_that("plots go to the current device or a file, and the report has R's names", {
  expect_identical(pages_drawn(for (kind in c("forest", "sites")) plot(fit, kind)), 2L)
  path <- withr::local_tempfile(fileext = ".pdf")
  plot(target, path = path)
  expect_identical(readChar(path, 4), "%PDF")
  path <- withr::local_tempfile(fileext = ".html")
  write_report(fit, path)
  expect_true(any(grepl("sexFemale", readLines(path, warn = FALSE), fixed = TRUE)))
  expect_false(any(grepl("sex[T.Female]", readLines(path, warn = FALSE), fixed = TRUE)))
})

test_that("many models travel in one file each way, and one failure does not stop them", {
  models <- fed_quantile(sbp ~ age + sex, tau = c(0.3, 0.7), site_specific = "(Intercept)")
  broken <- fed_quantile(absent ~ age, site_specific = "(Intercept)")
  expect_warning(own <- quick(c(models, list(broken)), boston, workers = 1), class = "fedstan_warning")
  expect_match(own$failures$reason, "no column 'absent'")
  path <- withr::local_tempfile()
  broadcast <- read_fedstan(write_fedstan(own$broadcast, path))
  reply <- read_fedstan(write_fedstan(respond(broadcast, leeds, "Leeds", workers = 1), path))
  scan <- combine_sites(own, list(reply), workers = 1)
  alone <- federate(models[[2]], boston, list(Leeds = leeds), seed = 1, sampler = "metropolis")
  expect_equal(coef(scan$fits[[2]]), coef(alone))
  table <- subset(summary(scan), term == "sexFemale")
  expect_equal(table$q_value, p.adjust(table$p_value, "BH"))
  expect_identical(tidy(own)$tau, rep(c(0.3, 0.7), each = 3))
  expect_output(print(scan), "Scan of 2 models")
  for (method in list(coef, vcov, confint, predict)) {
    expect_refusal(method(scan), "scan$fits[[1]]")
  }
  expect_identical(pages_drawn(plot(scan, terms = "sexFemale")), 1L)
})

test_that("a simulation's summary follows from its replications", {
  study <- fed_simulate("quantile-1", 250, replications = 3, seed = 1, methods = "target", workers = 1)
  errors <- with(study$estimates, tapply(estimate - truth, term, mean))
  expect_equal(summary(study)$bias, as.vector(errors))
  expect_identical(pages_drawn(plot(study)), 1L)
  expect_refusal(fed_simulate("quantile-9", 250, 1), "quantile-1")
})

test_that("partial pooling is a way to borrow, and is shown beside the paper's result", {
  partial <- combine_sites(target, replies, borrow = "partial")
  expect_equal(unname(confint(partial)[, 1]), fit$partial$conf_low)
  expect_equal(partial$heterogeneity, fit$heterogeneity)
  expect_true(all(diag(vcov(partial)) > diag(vcov(fit))))
  expect_output(print(fit), "Partial pooling")
  expect_output(print(summary(partial)), "partly pooled")
  wider <- combine_sites(target, replies, borrow = "partial", prior_scale = 1)
  expect_true(all(diag(vcov(wider)) > diag(vcov(partial))))
  expect_identical(pages_drawn(plot(partial, "heterogeneity")), 1L)
})

test_that("a site adjusts for terms of its own, and may leave out a small cell", {
  adjusted <- quick(fed_quantile(sbp ~ age + bmi), site_data(boston, adjust_for = c("sex", "factor(dose)")))
  whole <- quick(fed_quantile(sbp ~ age + bmi + sex + factor(dose)), boston)
  gaps <- (coef(adjusted) - coef(whole)[1:3]) / sqrt(diag(vcov(whole)))[1:3]
  expect_lt(max(abs(gaps[-1])), 0.2)
  rare <- transform(boston, clinic = replace(clinic, 1:2, "east"))
  by_clinic <- fed_quantile(sbp ~ age + clinic)
  expect_refusal(quick(by_clinic, rare), "fed_disclosure(small_cells = 'drop')")
  rules <- fed_disclosure(small_cells = "drop")
  expect_warning(kept <- quick(by_clinic, rare, disclosure = rules), "left out")
  expect_equal(coef(kept), coef(quick(by_clinic, boston[-(1:2), ])))
})
