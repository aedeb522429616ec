#' State a model
#'
#' `fed_quantile()` is linear quantile regression. `fed_rank()` finds the linear score that orders the
#' outcome best: maximum AUC for two levels, and maximum rank correlation for more. A higher score means a
#' higher outcome, and there is no intercept.
#'
#' @section Formulas:
#' The design has the columns and names of [stats::model.matrix()] with treatment contrasts. A formula may
#' use `+ - * / : ^ %in%`, `.`, backticks, `I()` with arithmetic and comparisons, `log`, `log2`, `log10`,
#' `log1p`, `exp`, `sqrt`, `abs`, `scale`, `factor`, `as.factor`, `relevel`, `poly`, and `bs` or `ns` with
#' `Boundary.knots`. Anything else is refused, since every site must be able to repeat it. Variables come
#' from the data, never from your session.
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
#' @return A model for [fit_target()] or [federate()]. Making one does not start Python.
#' @examples
#' fed_quantile(sbp ~ age + log(bmi) + sex, tau = 0.9, site_specific = "(Intercept)")
#' fed_rank(diabetes ~ age + waist + hdl + sex, scale = "age")
#' @export
fed_quantile <- function(formula, tau = 0.5, site_specific = character()) {
  if (!is.numeric(tau) || length(tau) == 0 || !isTRUE(all(tau > 0 & tau < 1))) {
    abort("tau must be strictly between 0 and 1.")
  }
  models <- lapply(as.vector(tau), function(one) new_model("quantile", formula, site_specific, tau = one))
  if (length(models) == 1) models[[1]] else models
}

#' @rdname fed_quantile
#' @export
fed_rank <- function(formula, scale = "standardized", event = NULL, site_specific = character()) {
  if (!is_string(scale)) {
    abort("scale must be \"standardized\", \"unit\" or a term's name.")
  }
  if (!is.null(event) && !(is.atomic(event) && is_string(as.character(event)))) {
    abort("event must be one value of the outcome.")
  }
  event <- if (!is.null(event)) as.character(event)
  new_model("rank", formula, site_specific, scale = unname(scale), event = event)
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
  check_class(model, "fedstan_model", "model", "fed_quantile(...) or fed_rank(...)")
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
