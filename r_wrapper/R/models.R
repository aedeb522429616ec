#' State a model
#'
#' `fed_quantile()` is linear quantile regression. `fed_rank()` finds the linear score that orders the
#' outcome best: maximum AUC for two levels, and maximum rank correlation for more. A higher score means a
#' higher outcome, or with `Surv(time, event)` an earlier event, and there is no intercept. A term
#' `strata(centre)` compares only rows of one centre.
#'
#' @section Formulas:
#' The design has the columns and names of [stats::model.matrix()] with treatment contrasts. A formula may
#' use `+ - * / : ^ %in%`, `.`, backticks, `I()` with arithmetic, comparisons and `%in%`, `log`, `log2`,
#' `log10`, `log1p`, `exp`, `sqrt`, `abs`, `ifelse`, `pmin`, `pmax`, `scale`, `factor`, `as.factor`,
#' `relevel`, `cut` with its breaks written out, `poly`, `bs`, `ns`, and for a quantile `offset`. Anything
#' else is refused, since every site must be able to repeat it. Variables come from the data, never from
#' your session.
#'
#' A note says where R would differ: an ordered factor has treatment contrasts too, and a spline's default
#' boundary knots lie inside the data.
#'
#' Rows that lack any variable are dropped first. The constants of `scale`, `poly` and the splines come from
#' the target's remaining rows.
#'
#' @param formula Such as `sbp ~ age + bmi + sex`. The rank model needs two terms, one of them continuous.
#' @param tau The quantile, strictly between 0 and 1. Several give a list of models: see [fedstan_scan].
#' @param site_specific Terms that may differ between sites, such as `"(Intercept)"`. They are not tested or
#'   borrowed. A factor's name stands for all of its columns.
#' @param scale Only the score's direction is identified. `"standardized"` reports it with unit length per
#'   target standard deviation, `"unit"` with unit length in the data's units, and a term's name with that
#'   term's coefficient at 1 or -1.
#' @param event The higher of two outcomes, when they are not numbers, logicals, an ordered factor, yes/no
#'   or case/control.
#' @param horizon For censored times: count events up to this time, with Uno's weights. By default every pair
#'   whose order is known counts once, as in Harrell's C.
#' @param cause For competing risks: the status code of the event of interest. Then 0 is a censored time, and
#'   every other code is a competing event.
#' @param spread_ties Spread the ties of a rounded outcome over their intervals, and so estimate the quantile
#'   of what was measured. A floor or a ceiling is never spread. `FALSE` takes the outcome as it is, as
#'   quantreg does.
#' @param optional The names of columns that a source may lack. One that has too few values of them lends what
#'   it knows of the other terms.
#' @return A model for [fit_target()] or [federate()]. Making one does not start Python.
#' @examples
#' fed_quantile(sbp ~ age + log(bmi) + sex, tau = 0.9, site_specific = "(Intercept)")
#' fed_rank(diabetes ~ age + waist + hdl + sex, scale = "age")
#' fed_rank(Surv(time, status) ~ age + stage + strata(centre), horizon = 5)
#' @export
fed_quantile <- function(formula, tau = 0.5, site_specific = character(), spread_ties = TRUE,
                         optional = character()) {
  if (!is.numeric(tau) || length(tau) == 0 || !isTRUE(all(tau > 0 & tau < 1))) {
    abort("tau must be strictly between 0 and 1.")
  }
  if (!isTRUE(spread_ties) && !isFALSE(spread_ties)) {
    abort("spread_ties must be TRUE or FALSE.")
  }
  models <- lapply(as.vector(tau), function(one) {
    new_model("quantile", formula, site_specific,
      tau = one, spread_ties = isTRUE(spread_ties), optional = optional_columns(optional)
    )
  })
  if (length(models) == 1) models[[1]] else models
}

#' @rdname fed_quantile
#' @export
fed_rank <- function(formula, scale = "standardized", event = NULL, site_specific = character(),
                     horizon = NULL, optional = character(), cause = NULL) {
  if (!is_string(scale)) {
    abort("scale must be \"standardized\", \"unit\" or a term's name.")
  }
  if (!is.null(event) && !(is.atomic(event) && is_string(as.character(event)))) {
    abort("event must be one value of the outcome.")
  }
  event <- if (!is.null(event)) as.character(event)
  new_model("rank", formula, site_specific,
    scale = unname(scale), event = event, horizon = horizon, optional = optional_columns(optional),
    cause = cause
  )
}

#' State any built-in model by its name
#'
#' The models and their options are those that the Python package declares, so this reaches one that has no
#' function of its own in R. They are checked when the model is fitted.
#'
#' @inheritParams fed_quantile
#' @param kind The model's name, such as `"quantile"`.
#' @param ... Its options, by their names in Python.
#' @return A model for [fit_target()] or [federate()].
#' @examples
#' fed_model("quantile", sbp ~ age + bmi, tau = 0.9)
#' @export
fed_model <- function(kind, formula, ..., site_specific = character()) {
  if (!is_string(kind) || kind == "custom") {
    abort("kind must be the name of a built-in model, such as \"quantile\".")
  }
  if (!has_own_names(list(...))) {
    abort("Name each of the model's options, as in tau = 0.9.")
  }
  new_model(kind, formula, site_specific, ...)
}

optional_columns <- function(optional) {
  if (!is.null(optional) && (!is.character(optional) || anyNA(optional))) {
    abort("optional must be the names of columns, such as \"hba1c\".")
  }
  as.character(optional)
}

#' An objective of your own
#'
#' The objective is the mean of an R function over rows, or over subsets of `degree` rows. Code never travels
#' in a file, so each source passes its own copy of the model to [respond()].
#'
#' @inheritParams fed_quantile
#' @param formula Gives the outcome `y` and the design matrix `x`.
#' @param loss `loss(theta, x, y)` returns one loss for each row. Above degree 1, `x` and `y` are lists with
#'   an element for each member of the subsets, and the function must treat the members alike.
#' @param name What the broadcast calls the objective.
#' @param degree The number of rows in a subset.
#' @param extra More numeric columns, passed as a matrix in a fourth argument.
#' @param intercept `FALSE` drops the intercept, for an objective that cannot see one.
#' @param stan Stan code that defines `real objective(vector theta, matrix x, vector y, matrix extra)`, the
#'   mean loss. Without it, use `sampler = "metropolis"`.
#' @param start Coefficients to search from. By default, least squares.
#' @param subsets With more subsets than this, a balanced random choice of them stands in.
#' @return A model for [fit_target()], [federate()] and [respond()].
#' @examplesIf fedstan:::python_ready()
#' huber <- function(theta, x, y) {
#'   size <- abs(y - x %*% theta)
#'   ifelse(size < 10, size^2 / 2, 10 * size - 50)
#' }
#' model <- fed_custom(sbp ~ age, huber, name = "Huber")
#' coef(fit_target(model, head(fed_nhanes(), 300), seed = 1, sampler = "metropolis"))
#' @export
fed_custom <- function(formula, loss, name, degree = 1, extra = character(), intercept = TRUE, stan = NULL,
                       start = NULL, subsets = 20000, site_specific = character()) {
  check_class(loss, "function", "loss", "a function of theta, x and y")
  if (missing(name) || !is_string(name)) {
    abort("name must be one piece of text, by which the sites know this objective.")
  }
  model <- new_model("custom", formula, site_specific,
    name = name, degree = degree, extra = as.character(extra), intercept = intercept, stan = stan,
    start = unname(start), subsets = subsets
  )
  model$loss <- loss
  model
}

# What Python calls to reach the objectives among these models, or NULL if there are none.
objective_caller <- function(model) {
  models <- if (is.object(model)) list(model) else model
  models <- Filter(function(one) is.list(one) && is.function(one[["loss"]]), models)
  if (length(models) == 0) {
    return(NULL)
  }
  losses <- stats::setNames(lapply(models, `[[`, "loss"), vapply(models, function(one) one$options$name, ""))
  if (!identical(unname(losses), unname(losses[names(losses)]))) {
    abort("Two different objectives have the same name. Rename one.")
  }
  evaluate <- function(request) {
    value <- do.call(losses[[request[[1]]]], request[[2]])
    if (!is.numeric(value) && !is.logical(value)) {
      stop("it returned ", class(value)[1], ", not numbers")
    }
    as.double(value)
  }
  # An R error must not unwind through Python's stack.
  function(bytes) to_bytes(tryCatch(evaluate(unserialize(bytes)), error = conditionMessage))
}

# Other processes cannot call this R session.
workers_for <- function(model, workers, cluster) {
  if (is.object(model) || is.null(objective_caller(model))) {
    return(workers)
  }
  if (!is.null(cluster) || isTRUE(workers > 1)) {
    abort("An objective written in R runs only in this session. Remove workers and cluster.")
  }
  1
}

new_model <- function(kind, formula, site_specific, ...) {
  if (!is.null(site_specific) && (!is.character(site_specific) || anyNA(site_specific))) {
    abort("site_specific must be the names of terms, such as \"(Intercept)\".")
  }
  options <- list(..., site_specific = as.character(site_specific))
  structure(c(list(kind = kind, options = options), translate_formula(formula)), class = "fedstan_model")
}

model_request <- function(model) {
  if (is.list(model) && !is.object(model)) {
    for (one in model) {
      check_class(one, "fedstan_model", "An element of model", "a flat list of models, joined with c()")
    }
    return(list(models = lapply(model, model_request)))
  }
  check_class(model, "fedstan_model", "model", "fed_quantile(...), fed_rank(...) or fed_custom(...)")
  list(kind = model$kind, formula = model$text, options = model$options, spellings = model$spellings)
}

#' @export
print.fedstan_model <- function(x, ...) {
  cat("fedstan ", x$kind, " model: ", deparse1(x$formula), "\n", sep = "")
  print_options(x$options)
  invisible(x)
}

print_options <- function(options) {
  options <- Filter(length, unclass(options))
  cat(paste0("  ", names(options), ": ", vapply(options, toString, ""), "\n"), sep = "")
}

# The design as Python builds it, for comparison with model.matrix().
design_matrix <- function(model, data) {
  call_python("design", model = model_request(model), data = data_request(data, "data", model))
}
