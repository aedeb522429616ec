# The rows that the fit used: those with every variable, and with no level that it left out.
rows_used <- function(object, data) {
  columns <- intersect(c(all.vars(formula(object)[[2]]), refreshed(object)$design$predictors), names(data))
  data <- data[stats::complete.cases(data[columns]), , drop = FALSE]
  data[!is.na(predict(object, site_data(data, unseen = "drop"))), , drop = FALSE]
}

# emmeans evaluates the terms, whether or not splines is attached.
evaluable_terms <- function(object) {
  described <- stats::delete.response(terms(object))
  environment(described) <- list2env(list(bs = splines::bs, ns = splines::ns), parent = asNamespace("stats"))
  described
}

# The weights that the fit's call named, where they are made from columns of the data.
weights_in <- function(call, data) {
  weights <- if (is_string(call$weights)) as.name(call$weights) else call$weights
  if (all(all.vars(weights) %in% names(data))) eval(weights, data, globalenv())
}

# nolint start: object_name_linter, object_length_linter. The generics are those of a suggested package.

#' @exportS3Method emmeans::recover_data
recover_data.fedstan_estimate <- function(object, data = NULL, ...) {
  call <- attr(object, "origin")$call
  named <- if (is.null(call$data)) call$target else call$data
  if (is.null(data) && is.name(named) && is.null(call$subset)) {
    data <- Find(is.data.frame, lapply(rev(sys.frames()), get0, x = as.character(named)))
  }
  design <- refreshed(object)$design
  if (!is.data.frame(data) || !all(design$predictors %in% names(data))) {
    return("A fit keeps no rows. Give the target's data frame to emmeans() as data =.")
  }
  data <- rows_used(object, as.data.frame(data))
  described <- evaluable_terms(object)
  # emmeans reads a transformed outcome from the call, and a rank model's score is on no such scale.
  stated <- call("fit", if (design$kind == "rank") formula(described) else formula(object))
  frame <- stats::model.frame(described, data)
  recovered <- emmeans::recover_data(stated, described, NULL, data = data, frame = frame, ...)
  if (length(design$predictors) > 0) {
    recovered[["(weights)"]] <- weights_in(call, data)
  }
  recovered
}

#' @exportS3Method emmeans::emm_basis
emm_basis.fedstan_estimate <- function(object, trms, xlev, grid, vcov. = stats::vcov, ...) {
  warn_of_open_ends(object)
  note_approximation(object)
  coded <- call_python("model_matrix", x = object, data = data_request(grid, "The grid"))
  covariance <- as.matrix(if (is.function(vcov.)) vcov.(object) else vcov.)
  if (!all(dim(covariance) == ncol(coded$x))) {
    abort("vcov. must be a square matrix with a row for each coefficient, or a function that gives one.")
  }
  list(
    X = coded$x, bhat = unname(coef(object)), nbasis = matrix(NA), V = covariance,
    dffun = function(k, dfargs) dfargs$df, dfargs = list(df = c(object$df.residual, Inf)[1]), misc = list()
  )
}

# nolint end
