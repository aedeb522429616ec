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
  data <- as.data.frame(data)[design$predictors]
  data <- data[!is.na(predict(object, data)), , drop = FALSE]
  for (variable in lapply(names(design$xlevels), str2lang)) {
    name <- spelled(factor_call(variable)$inner)
    if (name %in% names(data)) {
      data[[name]] <- factor(data[[name]])
    }
  }
  right <- stats::reformulate(c("1", sprintf("`%s`", design$predictors)))
  # emmeans reads a transformed outcome from the call, and a rank model's score is on no such scale.
  stated <- call("fit", if (design$kind == "rank") right else formula(object))
  emmeans::recover_data(stated, terms(right), NULL, data = data, ...)
}

#' @exportS3Method emmeans::emm_basis
emm_basis.fedstan_estimate <- function(object, trms, xlev, grid, ...) {
  warn_of_open_ends(object)
  coded <- call_python("model_matrix", x = object, data = data_request(grid, "The grid"))
  # An offset is one more column, whose coefficient is known to be 1.
  list(
    X = cbind(coded$x, coded$offset), bhat = c(unname(coef(object)), 1), nbasis = matrix(NA),
    V = rbind(cbind(unname(vcov(object)), 0), 0),
    dffun = function(k, dfargs) dfargs$df, dfargs = list(df = c(object$df.residual, Inf)[1]), misc = list()
  )
}

# nolint end
