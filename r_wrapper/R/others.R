#' Fits in other packages
#'
#' `car::linearHypothesis()`, `car::Anova()`, `emmeans::emmeans()` and `multcomp::glht()` take a fit. They use
#' its `coef()` and `vcov()`, and with weights or few clusters, the fewest degrees of freedom of any term.
#' Their intervals are symmetric, so they differ a little from partial pooling's, and cannot have an open end.
#'
#' A fit keeps no rows. `emmeans()` looks for the target's data under the name that the fit's call gave them,
#' or takes them as `data`. For a rank model it gives means of the score.
#'
#' @param object From [fit_target()], [combine_sites()] or [federate()].
#' @param data Rows to code. Without them the matrix has only its columns.
#' @param ... Ignored.
#' @return `model.matrix()` gives the columns that the coefficients multiply.
#' @examplesIf fedstan:::python_ready() && requireNamespace("emmeans", quietly = TRUE)
#' people <- head(fed_nhanes(), 500)
#' target <- fit_target(fed_quantile(sbp ~ age + sex), people, seed = 1, sampler = "metropolis")
#' emmeans::emmeans(target, pairwise ~ sex)
#' @name fedstan_with_others
#' @importFrom stats model.matrix
#' @export
model.matrix.fedstan_estimate <- function(object, data = NULL, ...) {
  object <- refreshed(object)
  design <- object$design
  names <- names(coef(object))
  x <- if (is.null(data)) {
    matrix(0, 0, length(names), dimnames = list(NULL, names))
  } else {
    call_python("model_matrix", x = object, data = data_request(data, "data"))$x
  }
  # On the standardized scale each level's column is divided by its own standard deviation.
  contrasts <- Map(
    function(name, levels) {
      spread <- design$spread[match(paste0(name, levels[-1]), names)]
      if (all(spread == 1, na.rm = TRUE)) "contr.treatment" else t(t(stats::contr.treatment(levels)) / spread)
    },
    names(design$xlevels), design$xlevels
  )
  structure(x, assign = design$assign, contrasts = if (length(contrasts) > 0) contrasts)
}

# It has no rows, but gives each factor's levels.
#' @importFrom stats model.frame
#' @export
model.frame.fedstan_estimate <- function(formula, ...) {
  described <- terms(formula)
  levels <- refreshed(formula)$design$xlevels
  names <- vapply(as.list(attr(described, "variables"))[-1], spelled, "")
  columns <- lapply(names, function(name) {
    if (name %in% names(levels)) factor(NULL, levels[[name]]) else numeric()
  })
  structure(list2DF(stats::setNames(columns, names)), terms = described)
}

warn_of_open_ends <- function(object) {
  open <- object$table$term[is.infinite(object$table$conf_high - object$table$conf_low)]
  if (length(open) > 0) {
    text <- paste0(
      "The data do not bound ", toString(open), " on both sides, which these intervals and tests cannot ",
      "show. For anything that involves them, use summary(), predict() or delta_method()."
    )
    warning(warningCondition(text, class = "fedstan_warning"))
  }
}

# car's own default is the chi-squared test, which would ignore few clusters.
chosen_test <- function(model) {
  warn_of_open_ends(model)
  if (is.null(model$df.residual)) "Chisq" else "F"
}

# nolint start: object_name_linter, object_length_linter. The generics are those of suggested packages.

#' @exportS3Method car::linearHypothesis
linearHypothesis.fedstan_estimate <- function(model, hypothesis.matrix, rhs = NULL, test = chosen_test(model),
                                              ...) {
  NextMethod(test = test)
}

#' @exportS3Method car::Anova
Anova.fedstan_estimate <- function(mod, type = "II", test.statistic = chosen_test(mod), ...) {
  if (any(diag(vcov(mod)) == 0)) {
    abort("The term that fixes the scale cannot be tested. Use anova(fit), which leaves it out.")
  }
  force(test.statistic)
  withCallingHandlers(
    NextMethod(test.statistic = test.statistic),
    fedstan_warning = function(repeated) invokeRestart("muffleWarning")
  )
}

#' @exportS3Method multcomp::modelparm
modelparm.fedstan_estimate <- function(model, coef., vcov., df = NULL, ...) {
  warn_of_open_ends(model)
  NextMethod(df = if (is.null(df)) floor(c(model$df.residual, 0)[1]) else df)
}
