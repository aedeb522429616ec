#' Absolute risks from a score
#'
#' `calibrate_risk()` fits a monotone curve from a rank model's score to the risk of the event. Printing the
#' result shows its formula, and compares it with logistic or Cox regression by cross-validation. It holds no
#' row and no reply, and [write_fedstan()] saves it.
#'
#' @param fit A rank model's fit, from [fit_target()], [combine_sites()] or [federate()].
#' @param data The target's rows: a data frame, a file's path or [site_data()].
#' @param times For a censored outcome: the times of the risks, within the follow-up.
#' @param start With late entry: risks are for people with no event by this time. By default, 0.
#' @param disclosure The site's rules, from [fed_disclosure()].
#' @param weights,subset As in [fit_target()].
#' @param object From `calibrate_risk()` or [read_fedstan()].
#' @param newdata The rows to predict for.
#' @param level If given, the level of an interval for each risk.
#' @param ... Must be empty.
#' @return `calibrate_risk()` gives the risk model. `predict()` gives a vector of risks, or for a censored
#'   outcome a matrix with a column for each time. With a `level` it gives a data frame of each `row` and
#'   `time`, with `estimate`, `std_error`, `conf_low` and `conf_high`.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' ours <- groups[["Mexican American"]]
#' score <- fit_target(fed_rank(diabetes ~ age + waist), ours, seed = 1, sampler = "metropolis")
#' risk <- calibrate_risk(score, ours)
#' predict(risk, data.frame(age = 60, waist = 100), level = 0.95)
#' validate_risk(risk, groups[["Other Hispanic"]], site = "Other Hispanic", by = "sex")
#' @export
calibrate_risk <- function(fit, data, times = NULL, start = NULL, disclosure = NULL, weights = NULL,
                           subset = NULL) {
  check_class(fit, "fedstan_estimate", "fit", "the result of fit_target(), combine_sites() or federate()")
  data <- with_rows(data, substitute(weights), substitute(subset), parent.frame())
  call_python("calibrate",
    x = fit, data = data_request(data, "data"), times = unname(times), start = unname(start),
    disclosure = disclosure
  )
}

#' @rdname calibrate_risk
#' @export
predict.fedstan_risk <- function(object, newdata, level = NULL, ...) {
  check_dots(...)
  if (missing(newdata)) {
    abort("A risk model keeps no rows. Give newdata.")
  }
  table <- call_python("risks",
    x = object, data = data_request(newdata, "newdata"), level = if (is.null(level)) 0.95 else level
  )
  if (!is.null(level)) {
    return(table)
  }
  if (is.null(table$time)) {
    return(table$estimate)
  }
  matrix(table$estimate, ncol = length(object$times), dimnames = list(NULL, object$times))
}

#' Check a risk model at a site
#'
#' Measures the AUC, the calibration slope, observed over expected, the Brier score, the calibration curve
#' and net benefit. Any site can, whether or not it took part in the fit. The result obeys the site's
#' disclosure rules, so it can be saved with [write_fedstan()] and sent. On the rows that the model was fitted
#' to, it says that it is not corrected for optimism.
#'
#' @inheritParams calibrate_risk
#' @param risk From [calibrate_risk()] or [read_fedstan()].
#' @param data This site's rows: a data frame, a file's path or [site_data()].
#' @param site This site's name.
#' @param by The name of a column whose subgroups are also measured.
#' @param x From `validate_risk()` or [read_fedstan()].
#' @param kind `"calibration"`, `"net-benefit"` or `"roc"`; for `as.data.frame()` also `"summary"`.
#' @param path Save the plot here, in place of drawing it.
#' @param level Of the intervals.
#' @param row.names,optional Not used.
#' @return `validate_risk()` gives the validation, and `as.data.frame()` its measures or the points of a
#'   curve. `summary()` says all that its file would disclose.
#' @export
validate_risk <- function(risk, data, site, by = NULL, disclosure = NULL, weights = NULL, subset = NULL) {
  check_class(risk, "fedstan_risk", "risk", "the result of calibrate_risk()")
  if (missing(site)) {
    abort("site is missing. Give this site's name.")
  }
  data <- with_rows(data, substitute(weights), substitute(subset), parent.frame())
  call_python("validate",
    risk = risk, data = data_request(data, "data"), site = unname(site), by = unname(by),
    disclosure = disclosure
  )
}

#' @rdname validate_risk
#' @export
as.data.frame.fedstan_validation <- function(x, row.names = NULL, # nolint: object_name.
                                             optional = FALSE, ..., kind = "summary", level = 0.95) {
  call_python("validation_table", x = x, kind = kind, level = level)
}

#' @rdname validate_risk
#' @export
plot.fedstan_validation <- function(x, kind = "calibration", path = NULL, level = 0.95, ...) {
  check_dots(...)
  draw_figure("plot_validation", path, x = x, kind = kind, level = level)
}

#' @export
print.fedstan_risk <- function(x, ...) {
  writeLines(x$printed)
  invisible(x)
}

#' @export
print.fedstan_validation <- print.fedstan_risk
