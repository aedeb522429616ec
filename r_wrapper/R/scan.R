#' Many models at once
#'
#' Give [fit_target()] or [federate()] a list of models, such as `fed_quantile()` returns for several values
#' of `tau`. The data are read once, one file travels each way, and a model that fails does not stop the
#' others. The list's names, if it has any, name the models.
#'
#' The result has `$fits`, each model's own fit by name, and `$failures`. That of `fit_target()` also has the
#' `$broadcast` for [respond()] and [combine_sites()]. [write_report()] takes a combined one.
#'
#' @param object,x The result for a list of models. `plot()` needs a combined one, over several taus.
#' @param level,conf.level The confidence level.
#' @param interval After combining: `"partial"`, `"wald"` or `"robust"`. By default, the scan's own.
#' @param labels Readable names, by column or by term. By default, the variable labels of the target's data.
#' @param outcomes,terms Those to draw. By default, all.
#' @param path A file to draw in, instead of the current device.
#' @param ... Must be empty.
#' @return `summary()` gives a data frame with a row for each `model` and `term`. Its `q_value` is Benjamini
#'   and Hochberg's adjustment across the models, within each term. `tidy()` gives it under broom's names.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' models <- fed_quantile(sbp ~ age + sex, tau = c(0.25, 0.5, 0.75))
#' scan <- federate(models, groups[[1]], groups[5], borrow = "partial", seed = 1, sampler = "metropolis",
#'                  workers = 1)
#' subset(summary(scan), term == "age")
#' plot(scan, terms = "sexMale")
#'
#' by_outcome <- lapply(c("sbp", "waist"), function(y) fed_quantile(reformulate(c("age", "sex"), y)))
#' @name fedstan_scan
#' @export
summary.fedstan_scan <- function(object, level = 0.95, interval = NULL, ...) {
  check_dots(...)
  named_table(call_python("summary", x = object, level = level, interval = interval))
}

#' @rdname fedstan_scan
#' @export
tidy.fedstan_scan <- function(x, conf.level = 0.95, interval = NULL, ...) {
  table <- summary(x, level = conf.level, interval = interval, ...)
  stats::setNames(table, chartr("_", ".", names(table)))
}

#' @rdname fedstan_scan
#' @export
plot.fedstan_scan <- function(x, outcomes = NULL, terms = NULL, level = 0.95, interval = NULL, path = NULL,
                              labels = NULL, ...) {
  check_dots(...)
  check_class(x, "fedstan_scan_fit", "x", "the result of combine_sites() or federate()")
  draw_figure("plot", path,
    x = x, outcomes = if (!is.null(outcomes)) as.list(unname(outcomes)), terms = as.list(unname(terms)),
    level = level, interval = interval, labels = labels_request(labels)
  )
}

#' @export
print.fedstan_scan <- function(x, ...) {
  writeLines(if (is.null(x$printed)) call_python("refreshed", x = x)$printed else x$printed)
  invisible(x)
}

one_at_a_time <- function(object, ...) {
  abort("A scan holds many models. Use summary() for them all, or choose one, as in scan$fits[[1]].")
}

#' @export
coef.fedstan_scan <- one_at_a_time

#' @export
vcov.fedstan_scan <- one_at_a_time

#' @export
confint.fedstan_scan <- function(object, parm, level = 0.95, ...) one_at_a_time(object)

#' @export
predict.fedstan_scan <- one_at_a_time
