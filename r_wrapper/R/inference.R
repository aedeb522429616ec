check_fit <- function(fit) {
  check_class(fit, "fedstan_fit", "fit", "the result of combine_sites() or federate()")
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
#' @param interval `"wald"` or `"robust"`.
#' @return Data frames. `sensitivity()` gives each `term`, its `estimate`, the worst `bias`, `conf_low`,
#'   `conf_high`, and the `tipping_point`: the bound at which the interval first holds zero.
#'   `leave_one_out()` gives the summary's columns for each `site` left out and each `term`.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex, site_specific = "(Intercept)")
#' fit <- federate(model, groups[[1]], groups[5:6], seed = 1, sampler = "metropolis")
#' sensitivity(fit, bound = c(sexMale = 2), units = "coefficient")
#' leave_one_out(fit)
#' @export
sensitivity <- function(fit, bound = 1, units = "std_error", level = 0.95) {
  call_python("sensitivity", x = check_fit(fit), bound = bound, units = units, level = level)
}

#' @rdname sensitivity
#' @export
leave_one_out <- function(fit, level = 0.95, interval = "wald") {
  call_python("leave_one_out", x = check_fit(fit), level = level, interval = interval)
}

#' Inference for a function of the coefficients
#'
#' @param fit From [fit_target()], [combine_sites()] or [federate()].
#' @param f A smooth function that takes the named vector of coefficients and returns numbers.
#' @param level The confidence level.
#' @return A data frame with a row for each number: `term`, `estimate`, `std_error`, the Wald interval
#'   (`conf_low`, `conf_high`) and `p_value`.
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
    call_python("transform", x = fit, level = level, .function = guarded),
    fedstan_error = function(error) {
      if (!is.null(failure)) {
        abort("f failed: ", failure, ". It gets a vector named ", toString(names(fit$coefficients)), ".")
      }
    }
  )
}
