check_fit <- function(fit) {
  check_class(fit, "fedstan_fit", "fit", "the result of combine_sites() or federate()")
}

check_result <- function(fit) {
  mend <- "the result of fit_target(), combine_sites() or federate()"
  check_class(fit, c("fedstan_estimate", "fedstan_scan"), "fit", mend)
}

#' How well a fit does
#'
#' `performance()` gives a score's AUC or C index, or a quantile's check loss and the share of rows below it,
#' among people like the target's. `validation()` gives the same for the target's own fit at each source.
#'
#' @param fit From [fit_target()], [combine_sites()] or [federate()].
#' @param newdata New rows to measure it on. Without them it is worked out from the files, and corrected for
#'   the optimism of being measured on the rows that it was fitted to.
#' @param level The confidence level.
#' @param model With new rows and a custom objective: the model.
#' @return A data frame with the columns of the summary. `performance()` has a row for the `"target"` alone,
#'   the `"combined"` fit and their `"difference"`, and `validation()` one for each `site`.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_rank(diabetes ~ age + waist)
#' fit <- federate(model, groups[[1]], groups[2:3], borrow = "partial", seed = 1, sampler = "metropolis")
#' performance(fit)
#' performance(fit, groups[[4]])
#' validation(fit)
#' @export
performance <- function(fit, newdata = NULL, level = 0.95, model = NULL) {
  table <- call_python("performance",
    x = check_result(fit), data = if (!is.null(newdata)) data_request(newdata, "newdata"), level = level,
    model = if (!is.null(model)) model_request(model), .function = objective_caller(model)
  )
  if (inherits(fit, "fedstan_scan")) table else data.frame(table, row.names = table$fit)[-1]
}

#' @rdname performance
#' @export
validation <- function(fit, level = 0.95) {
  call_python("validation", x = check_fit(fit), level = level)
}

#' Table 1: the people at each site
#'
#' Each site describes the rows that the model used, without weights, unless its disclosure rules withhold
#' that. Counts are rounded and carry a little noise.
#'
#' @param fit From [fit_target()], [combine_sites()] or [federate()].
#' @param labels Readable names, by column, such as `c(bmi = "Body mass index")`. By default, the variable
#'   labels of the target's data.
#' @return A data frame of each `characteristic` and `statistic`, and a column for each site. `NA` is a figure
#'   that was withheld, or that does not apply.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex)
#' fit <- federate(model, groups[[1]], groups[2:3], borrow = "partial", seed = 1, sampler = "metropolis")
#' describe_sites(fit, labels = c(age = "Age (years)"))
#' @export
describe_sites <- function(fit, labels = NULL) {
  check_class(fit, "fedstan_estimate", "fit", "one model's fit, such as scan$fits[[1]] of a list of models")
  call_python("describe_sites", x = fit, labels = labels_request(labels))
}

#' Joint tests
#'
#' `joint_test()` is the chi-squared test that several coefficients, or combinations of them, are all zero.
#' For a list of models over several taus it gives two: that they are zero at every tau, and that they are the
#' same at every tau. `anova()` tests each term of one fit given all the others, or with two fits, the terms
#' that only the larger has.
#'
#' @param fit,object From [fit_target()], [combine_sites()] or [federate()].
#' @param hypothesis The names of terms, factors, splines or interactions. Or contrasts: a vector named by
#'   coefficient, or a matrix with a row for each.
#' @param ... For `anova()`, a second fit.
#' @return A data frame of the chi-squared `statistic`, its `df`, and its `p_value`, which allows for few
#'   clusters. With one degree of freedom it is the p-value of the fit's own interval. `anova()` gives
#'   them as an anova table.
#' @examplesIf fedstan:::python_ready()
#' model <- fed_quantile(sbp ~ poly(age, 2) + sex)
#' target <- fit_target(model, head(fed_nhanes(), 500), seed = 1, sampler = "metropolis")
#' joint_test(target, "age")
#' anova(target)
#' @export
joint_test <- function(fit, hypothesis) {
  if (length(hypothesis) == 0 || !(is.character(hypothesis) || is.numeric(hypothesis))) {
    abort("hypothesis must be the names of terms, or a vector or matrix of contrasts.")
  }
  rows <- if (is.numeric(hypothesis)) contrast_rows(hypothesis) else unname(as.list(hypothesis))
  named_table(call_python("test", x = check_result(fit), hypotheses = list(rows)))
}

contrast_rows <- function(contrasts) {
  unname(apply(rbind(contrasts), 1, as.list, simplify = FALSE))
}

#' @rdname joint_test
#' @importFrom stats anova
#' @export
anova.fedstan_estimate <- function(object, ...) {
  fits <- lapply(list(object, ...), check_class, "fedstan_estimate", "An argument", "one fit, or two")
  fits <- fits[order(-lengths(lapply(fits, coef)))]
  object <- refreshed(fits[[1]])
  names <- names(coef(object))
  if (length(fits) == 1) {
    labels <- attr(terms(object), "term.labels")
    tested <- split(names, factor(object$design$assign, seq_along(labels), labels))
    tested <- Filter(function(own) all(diag(vcov(object))[own] > 0), tested)
  } else {
    smaller <- names(coef(fits[[2]]))
    if (length(fits) > 2 || !all(smaller %in% names) || length(smaller) == length(names)) {
      abort("anova() compares two fits, one of which has all the terms of the other and more.")
    }
    tested <- list(`Added terms` = setdiff(names, smaller))
  }
  if (length(tested) == 0) {
    abort("The fit has no term to test.")
  }
  found <- call_python("test", x = object, hypotheses = unname(lapply(tested, as.list)))
  table <- data.frame(found$table[c("df", "statistic", "p_value")], row.names = names(tested))
  structure(
    stats::setNames(table, c("Df", "Chisq", "Pr(>Chisq)")),
    heading = paste0("Method: ", found$interval, ". Each test is given all the other terms\n"),
    class = c("anova", "data.frame")
  )
}

#' How much a combined fit rests on its sources
#'
#' `sensitivity()` gives intervals that hold if every borrowed site's coefficients are within `bound` of the
#' target's. `leave_one_out()` leaves out each source in turn and weights the rest afresh.
#'
#' @param fit From [combine_sites()] or [federate()].
#' @param bound One bound for every term, or bounds named by term; terms left out are taken to agree.
#' @param units `"std_error"` counts the bound in each term's target-only standard errors, and
#'   `"coefficient"` in its own units.
#' @param level The confidence level.
#' @param interval `"partial"`, `"wald"` or `"robust"`. By default, the fit's own.
#' @return Data frames. `sensitivity()` gives each `term`, its `estimate`, the worst `bias`, `conf_low`,
#'   `conf_high`, and the `tipping_point`: the bound at which the interval first holds zero.
#'   `leave_one_out()` gives the summary's columns for each `site` left out and each `term`.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex, site_specific = "(Intercept)")
#' fit <- federate(model, groups[[1]], groups[5:6], borrow = "partial", seed = 1, sampler = "metropolis")
#' sensitivity(fit, bound = c(sexMale = 2), units = "coefficient")
#' leave_one_out(fit)
#' @export
sensitivity <- function(fit, bound = 1, units = "std_error", level = 0.95) {
  named_table(call_python("sensitivity", x = check_fit(fit), bound = bound, units = units, level = level))
}

#' @rdname sensitivity
#' @export
leave_one_out <- function(fit, level = 0.95, interval = NULL) {
  named_table(call_python("leave_one_out", x = check_fit(fit), level = level, interval = interval))
}

#' Inference for a function of the coefficients
#'
#' @param fit From [fit_target()], [combine_sites()] or [federate()].
#' @param f A smooth function that takes the named vector of coefficients and returns numbers.
#' @param level The confidence level.
#' @return A data frame with a row for each number: `term`, `estimate`, `std_error`, the fit's own kind of
#'   interval (`conf_low`, `conf_high`) and `p_value`.
#' @examplesIf fedstan:::python_ready()
#' target <- fit_target(fed_quantile(sbp ~ age), head(fed_nhanes(), 500), seed = 1, sampler = "metropolis")
#' delta_method(target, function(b) c(decade = 10 * b[["age"]]))
#' @export
delta_method <- function(fit, f, level = 0.95) {
  check_class(fit, "fedstan_estimate", "fit", "the result of fit_target(), combine_sites() or federate()")
  check_class(f, "function", "f", "a function of the coefficients")
  failure <- NULL
  labels <- NULL
  evaluate <- function(bytes) {
    value <- f(unserialize(bytes))
    if (!is.numeric(value) || length(value) == 0 || (!is.null(labels) && length(value) != length(labels))) {
      stop("it must return the same count of numbers each time")
    }
    labels <<- if (has_own_names(value)) names(value) else as.character(seq_along(value))
    to_bytes(stats::setNames(as.double(value), labels))
  }
  # An R error must not unwind through Python's stack.
  guarded <- function(bytes) {
    tryCatch(evaluate(bytes), error = function(error) {
      failure <<- conditionMessage(error)
      to_bytes(NULL)
    })
  }
  withCallingHandlers(
    named_table(call_python("transform", x = fit, level = level, .function = guarded)),
    fedstan_error = function(error) {
      if (!is.null(failure)) {
        abort("f failed: ", failure, ". It gets a vector named ", toString(names(fit$coefficients)), ".")
      }
    }
  )
}
