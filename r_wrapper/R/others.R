#' Fits in other packages
#'
#' `car::linearHypothesis()`, `car::Anova()`, `emmeans::emmeans()` and `multcomp::glht()` take a fit. car's
#' p-values are the fit's own, as in [joint_test()], unless you choose another test or covariance. emmeans and
#' multcomp use only `coef()` and `vcov()`, and with weights or few clusters, the fewest degrees of freedom of
#' any term. So they give a normal approximation to partial pooling, whose tails are heavier, and no open end.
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
  infinite <- is.infinite(object$table$conf_high - object$table$conf_low)
  open <- union(object$design$open, object$table$term[infinite])
  if (length(open) > 0) {
    text <- paste0(
      "The data do not bound ", toString(open), " on both sides, which these intervals and tests cannot ",
      "show. For anything that involves them, use summary(), predict() or delta_method()."
    )
    warning(warningCondition(text, class = "fedstan_warning"))
  }
}

# For a package that knows only coef() and vcov().
note_approximation <- function(object) {
  if (is_partial(object)) {
    note(
      "These are normal approximations to partial pooling, whose tails are heavier, so small p-values ",
      "come out too small. For the fit's own, use joint_test(), predict() or delta_method()."
    )
  }
}

# car's own default is the chi-squared test, which would ignore few clusters.
chosen_test <- function(model) {
  if (is.null(model$df.residual)) "Chisq" else "F"
}

# Put the fit's own p-values in car's table, unless the caller chose another test or covariance.
with_own_p_values <- function(table, model, test, options, p_values) {
  asked <- pmatch(setdiff(options, ""), c("vcov.", "coef.", "error.df"), duplicates.ok = TRUE)
  if (is.na(pmatch(test[1], chosen_test(model))) || !all(is.na(asked))) {
    warn_of_open_ends(model)
    note_approximation(model)
    return(table)
  }
  if (any(table$Df > 1 & !is.na(table[[ncol(table)]]), na.rm = TRUE)) {
    warn_of_open_ends(model)
  }
  table[[ncol(table)]][!is.na(table[[ncol(table)]])] <- p_values()
  attr(table, "heading") <- c(attr(table, "heading"), paste0("Method: ", method_name(model)))
  table
}

own_p_values <- function(model, contrasts) {
  call_python("test", x = model, hypotheses = lapply(unname(contrasts), contrast_rows))$table$p_value
}

# What car tests for a term. Type II ignores the interactions that contain it, by regressing them out.
term_contrast <- function(label, model, type) {
  factors <- attr(terms(model), "factors") > 0
  assign <- refreshed(model)$design$assign
  unit <- diag(length(assign))
  at <- match(label, colnames(factors), nomatch = 0)
  own <- assign == at
  if (at == 0 || as.character(type[1]) %in% c("3", "III")) {
    return(unit[own, , drop = FALSE])
  }
  containing <- assign %in% setdiff(which(colSums(factors[, at] & !factors) == 0), at)
  if (!any(containing)) {
    return(unit[own, , drop = FALSE])
  }
  v <- unname(vcov(model))
  slopes <- t(solve(v[containing, containing, drop = FALSE], v[containing, own, drop = FALSE]))
  unit[own, , drop = FALSE] - slopes %*% unit[containing, , drop = FALSE]
}

# nolint start: object_name_linter, object_length_linter. The generics are those of suggested packages.

#' @exportS3Method car::linearHypothesis
linearHypothesis.fedstan_estimate <- function(model, hypothesis.matrix, rhs = NULL, test = chosen_test(model),
                                              ...) {
  table <- NextMethod(test = test)
  with_own_p_values(table, model, test, ...names(), function() {
    contrasts <- rbind(hypothesis.matrix)
    if (is.character(hypothesis.matrix)) {
      parsed <- rbind(car::makeHypothesis(names(coef(model)), hypothesis.matrix, rhs))
      rhs <- parsed[, ncol(parsed)]
      contrasts <- parsed[, -ncol(parsed), drop = FALSE]
    }
    if (all(rhs == 0)) {
      own_p_values(model, list(unname(contrasts)))
    } else if (nrow(contrasts) == 1) {
      delta_method(model, function(b) sum(contrasts * b) - rhs)$p_value
    } else {
      table[[ncol(table)]][2]
    }
  })
}

#' @exportS3Method car::Anova
Anova.fedstan_estimate <- function(mod, type = "II", test.statistic = chosen_test(mod), ...) {
  if (any(diag(vcov(mod)) == 0)) {
    abort("The term that fixes the scale cannot be tested. Use anova(fit), which leaves it out.")
  }
  table <- NextMethod(test.statistic = test.statistic)
  with_own_p_values(table, mod, test.statistic, ...names(), function() {
    labels <- rownames(table)[!is.na(table[[ncol(table)]])]
    own_p_values(mod, lapply(labels, term_contrast, mod, type))
  })
}

#' @exportS3Method multcomp::modelparm
modelparm.fedstan_estimate <- function(model, coef., vcov., df = NULL, ...) {
  warn_of_open_ends(model)
  note_approximation(model)
  NextMethod(df = if (is.null(df)) floor(c(model$df.residual, 0)[1]) else df)
}

# nolint end
