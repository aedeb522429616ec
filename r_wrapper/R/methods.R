#' Methods for fits
#'
#' These answer for the target's own fit and for a combined one. `print()`, `coef()`, `vcov()`, `nobs()` and
#' `glance()` need no Python.
#'
#' @param object,x From [fit_target()], [combine_sites()] or [federate()].
#' @param level,conf.level The confidence level.
#' @param interval By default the fit's own: partial pooling after `borrow = "partial"`, and otherwise Wald. A
#'   combined fit gives any of three. `"partial"` allows for differences between sites. `"wald"` takes the
#'   borrowed sites to share the target's coefficients; of a partial fit, it is what `borrow = "adaptive"`
#'   gives. `"robust"` keeps its level whatever the sources hold, and leaves the fit's estimate and standard
#'   error as they are.
#' @param parm Terms, by name or position. By default, all.
#' @param complete Ignored, since no coefficient is ever aliased.
#' @param conf.int Whether to include the interval.
#' @param exponentiate Whether to exponentiate the estimate and the interval, as for a logged outcome.
#' @param effects,parametric For packages such as mice, which pass them. Every term is fixed and parametric.
#' @param ... Must be empty.
#' @return `summary()` gives a list whose `coefficients` is a data frame by term of `estimate`, `std_error`,
#'   `conf_low`, `conf_high` and `p_value`; `as.data.frame()` and `knitr::kable()` take that table. `tidy()`
#'   gives it under broom's names, and `glance()` one row of counts. Each names its method: `summary()` and
#'   `tidy()` when printed, `glance()` in a column, and `confint()` in a message.
#'   `nobs()` counts the rows used at the target and at the sources borrowed from.
#' @seealso [performance()], [joint_test()], [predict.fedstan_estimate()], [plot.fedstan_estimate()],
#'   [sensitivity()], [fedstan_with_others]
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex)
#' fit <- federate(model, groups[[1]], groups[2:3], borrow = "partial", seed = 1, sampler = "metropolis")
#' summary(fit, interval = "robust")
#' confint(fit, "sexMale", level = 0.9)
#' tidy(fit)
#' glance(fit)
#' @export
summary.fedstan_estimate <- function(object, level = 0.95, interval = NULL, ...) {
  check_dots(...)
  found <- call_python("summary", x = object, level = level, interval = interval)
  printed <- call_python("printed", x = object, level = level, interval = interval)
  structure(
    list(
      coefficients = by_term(found$table), partial = if (!is_partial(object)) by_term(printed$partial),
      level = level, interval = if (found$interval %in% c("Wald", "target only")) "wald" else found$interval,
      title = object$title, site = object$site, nobs = stats::nobs(own_fit(object)),
      sites = object[["sites"]], warnings = object$warnings, printed = printed$text
    ),
    class = "fedstan_summary"
  )
}

is_partial <- function(x) {
  identical(x[["borrow"]], "partial")
}

# A table that says, when it is printed, which method gave it.
named_table <- function(found) {
  table <- found$table
  structure(table, interval = found$interval, rows = nrow(table), class = c("fedstan_table", "data.frame"))
}

#' @export
print.fedstan_table <- function(x, ...) {
  # rbind() keeps the first table's attributes, and the other rows may be another method's.
  if (identical(attr(x, "rows"), nrow(x))) {
    cat("Method: ", attr(x, "interval"), "\n", sep = "")
  }
  NextMethod()
}

# An object that an earlier version saved has no `interval`.
method_name <- function(x) {
  if (is.null(x[["interval"]])) call_python("refreshed", x = x)$interval else x$interval
}

by_term <- function(table) {
  if (!is.null(table)) data.frame(table[-1], row.names = table$term)
}

own_fit <- function(x) {
  if (inherits(x, "fedstan_fit")) x$target else x
}

counted <- function(n) {
  formatC(n, format = "d", big.mark = ",")
}

print_warnings <- function(warnings) {
  if (length(warnings) > 0) {
    writeLines(c("", strwrap(paste("Warning:", warnings), exdent = 2)))
  }
}

# Python writes the text, so that it is the same in both languages.
#' @export
print.fedstan_summary <- function(x, ...) {
  if (is.null(x$printed)) print(x$coefficients, ...) else writeLines(x$printed)
  invisible(x)
}

#' @export
print.fedstan_estimate <- function(x, ...) {
  lines <- x$printed
  writeLines(if (is.null(lines)) call_python("printed", x = x, level = 0.95, interval = NULL)$text else lines)
  invisible(x)
}

#' @export
as.data.frame.fedstan_summary <- function(x, ...) {
  data.frame(term = rownames(x$coefficients), x$coefficients, row.names = NULL)
}

#' @export
as.data.frame.fedstan_estimate <- function(x, ...) {
  x$table
}

#' @rdname summary.fedstan_estimate
#' @importFrom stats coef
#' @export
coef.fedstan_estimate <- function(object, complete = TRUE, ...) {
  check_dots(...)
  object$coefficients
}

#' @rdname summary.fedstan_estimate
#' @importFrom stats vcov
#' @export
vcov.fedstan_estimate <- function(object, complete = TRUE, ...) {
  check_dots(...)
  object$vcov
}

#' @rdname summary.fedstan_estimate
#' @importFrom stats nobs
#' @export
nobs.fedstan_estimate <- function(object, ...) {
  check_dots(...)
  object$nobs
}

#' @rdname summary.fedstan_estimate
#' @importFrom stats confint
#' @export
confint.fedstan_estimate <- function(object, parm, level = 0.95, interval = NULL, ...) {
  check_dots(...)
  found <- call_python("summary", x = object, level = level, interval = interval)
  # The matrix must stay as other packages expect it, so the name goes beside it.
  if (is.null(interval) && inherits(object, "fedstan_fit")) {
    note("Method: ", found$interval)
  }
  limits <- as.matrix(by_term(found$table)[c("conf_low", "conf_high")])
  colnames(limits) <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE, digits = 3), "%")
  if (missing(parm)) {
    return(limits)
  }
  terms <- rownames(limits)
  chosen <- if (is.numeric(parm)) terms[parm] else as.character(parm)
  if (!all(chosen %in% terms)) {
    abort("parm names ", toString(parm), ", but the terms are ", toString(terms), ".")
  }
  limits[chosen, , drop = FALSE]
}

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @rdname summary.fedstan_estimate
#' @export
tidy.fedstan_estimate <- function(x, conf.int = TRUE, conf.level = 0.95, interval = NULL, ...,
                                  exponentiate = FALSE, effects = "fixed", parametric = TRUE) {
  check_dots(...)
  flags <- list(conf.int = conf.int, exponentiate = exponentiate)
  for (name in names(Filter(function(flag) !isTRUE(flag) && !isFALSE(flag), flags))) {
    abort(name, " must be TRUE or FALSE.")
  }
  if (!"fixed" %in% effects || isFALSE(parametric)) {
    abort("A fit has only fixed, parametric terms. For the spread between sites, see its $heterogeneity.")
  }
  found <- call_python("summary", x = x, level = conf.level, interval = interval)
  table <- stats::setNames(found$table, chartr("_", ".", names(found$table)))
  if (exponentiate) {
    scaled <- c("estimate", "conf.low", "conf.high")
    table[scaled] <- exp(table[scaled])
  }
  ends <- if (conf.int) c("conf.low", "conf.high")
  found$table <- table[c("term", "estimate", "std.error", "p.value", ends)]
  named_table(found)
}

#' @rdname summary.fedstan_estimate
#' @export
glance.fedstan_estimate <- function(x, ...) {
  check_dots(...)
  own <- own_fit(x)
  sites <- x[["sites"]]
  data.frame(
    nobs = x$nobs, nobs.target = own$nobs, n.sources = NROW(sites),
    n.borrowed = sum(sites$status == "borrowed"), target.weight = 1 - sum(sites$weight),
    max.r.hat = max(own$diagnostics$r_hat), min.ess = min(own$diagnostics$ess), interval = method_name(x)
  )
}

#' Fitted quantiles or scores
#'
#' @param object,x From [fit_target()], [combine_sites()] or [federate()].
#' @param data For `augment()`, another name for `newdata`.
#' @param newdata A data frame, a path or [site_data()]. It is required, since a fit keeps no rows.
#' @param interval `"none"`, or `"confidence"` for the fit's own kind of interval at each fitted value.
#' @param level,conf.level The confidence level.
#' @param ... Must be empty.
#' @return One value for each row, `NA` where a predictor is missing. With an interval, a matrix with the
#'   columns `fit`, `lwr` and `upr`. `augment()` adds to the data frame `.fitted`, `.se.fit`, `.lower` and
#'   `.upper`, and for a quantile whose outcome is there, `.resid`.
#' @examplesIf fedstan:::python_ready()
#' target <- fit_target(fed_quantile(sbp ~ age), head(fed_nhanes(), 500), seed = 1, sampler = "metropolis")
#' predict(target, data.frame(age = c(40, 60)), interval = "confidence")
#' @importFrom stats predict
#' @export
predict.fedstan_estimate <- function(object, newdata, interval = "none", level = 0.95, ...) {
  check_dots(...)
  if (missing(newdata)) {
    abort("A fit keeps no rows. Give the data to predict for as newdata.")
  }
  if (!is_string(interval) || !interval %in% c("none", "confidence")) {
    abort("interval must be \"none\" or \"confidence\".")
  }
  table <- call_python("predict", x = object, data = data_request(newdata, "newdata"), level = level)
  values <- cbind(fit = table$estimate, lwr = table$conf_low, upr = table$conf_high)
  rownames(values) <- if (is.data.frame(newdata)) rownames(newdata)
  if (interval == "none") stats::setNames(table$estimate, rownames(values)) else values
}

#' @importFrom generics augment
#' @export
generics::augment

#' @rdname predict.fedstan_estimate
#' @export
augment.fedstan_estimate <- function(x, data = NULL, newdata = data, conf.level = 0.95, ...) {
  check_dots(...)
  if (!is.data.frame(newdata)) {
    abort("A fit keeps no rows. Give a data frame as newdata.")
  }
  table <- call_python("predict", x = x, data = data_request(newdata, "newdata"), level = conf.level)
  newdata[c(".fitted", ".se.fit", ".lower", ".upper")] <- table[1:4]
  # From the checked file inside the object, so it holds only the functions of the closed grammar.
  x <- call_python("refreshed", x = x)
  outcome <- str2lang(x$formula)[[2]]
  if (x$design$kind == "quantile" && !"scale" %in% all.names(outcome) &&
        all(all.vars(outcome) %in% names(newdata))) {
    newdata$.resid <- as.vector(eval(outcome, newdata, baseenv())) - table$estimate
  }
  newdata
}

no_rows <- function(object, ...) {
  abort("A fit keeps no rows. Use predict(fit, newdata), and subtract that from the outcome for residuals.")
}

#' @importFrom stats fitted
#' @export
fitted.fedstan_estimate <- no_rows

#' @importFrom stats residuals
#' @export
residuals.fedstan_estimate <- no_rows
