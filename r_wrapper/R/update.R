# How a fit was made, for formula() and update(). It must hold no data, since a fit is saved and shared.
with_origin <- function(result, call, step, model) {
  call[[1]] <- call("::", quote(fedstan), as.name(step))
  if (inherits(model, "fedstan_model")) {
    model$loss <- NULL # its environment may hold the data
  }
  model <- if (inherits(model, "fedstan_model")) model
  attr(result, "origin") <- list(call = without_values(call), model = model)
  result
}

# do.call() puts the values themselves in a call, where their names would be.
without_values <- function(x) {
  if (is.call(x)) {
    return(as.call(lapply(as.list(x), without_values)))
  }
  small <- is.name(x) || is.null(x) || (is.atomic(x) && length(x) == 1)
  if (small || inherits(x, c("fedstan_settings", "fedstan_disclosure"))) x else quote(`<not kept>`)
}

#' A fit's formula, and fitting again with changes
#'
#' `update()` of a model gives a new model. Of a fit, it repeats the call that made it, so the data must
#' still be found under the names that the call gave them. A fit from [combine_sites()] can change its way of
#' borrowing, but a new model needs new replies.
#'
#' @param x,object A model, or the result of [fit_target()], [combine_sites()] or [federate()].
#' @param formula. Changes to the formula, as in [stats::update.formula()].
#' @param ... For `update()`, arguments of the model or of the step, such as `tau` or `borrow`. Otherwise
#'   ignored.
#' @param evaluate Whether to fit, or only to give the call.
#' @return `formula()` gives the formula as it was written, where that is known. `terms()` has its terms in
#'   the order of the coefficients.
#' @examples
#' update(fed_quantile(sbp ~ age), . ~ . + bmi, tau = 0.9)
#' @importFrom stats update
#' @export
update.fedstan_model <- function(object, formula., ...) { # nolint: object_name_linter.
  any_kind <- function(...) fed_model(object$kind, ...)
  maker <- get0(paste0("fed_", object$kind), topenv(), inherits = FALSE, ifnotfound = any_kind)
  formula <- if (missing(formula.)) object$formula else stats::update(object$formula, formula.)
  options <- c(list(formula = formula), object$options, if (object$kind == "custom") list(loss = object$loss))
  changes <- list(...)
  known <- identical(maker, any_kind) || all(names(changes) %in% names(formals(maker)))
  if (!has_own_names(changes) || !known) {
    abort("Name each change. This model's options are ", toString(names(formals(maker))[-1]), ".")
  }
  options[names(changes)] <- changes
  do.call(maker, options)
}

#' @rdname update.fedstan_model
#' @export
update.fedstan_estimate <- function(object, formula., ..., evaluate = TRUE) { # nolint: object_name_linter.
  origin <- attr(object, "origin")
  if (is.null(origin)) {
    abort("This fit was not made by a call in R, so it cannot be repeated. Fit the model again.")
  }
  call <- origin$call
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (!has_own_names(changes)) {
    abort("Name each change, as in update(fit, borrow = \"partial\").")
  }
  of_step <- names(changes) %in% names(formals(eval(call[[1]])))
  # The fit has settled its way of borrowing, and any warning about that has been given.
  if (is.null(call[["borrow"]]) && !is.null(object[["borrow"]])) {
    call$borrow <- object$borrow
  }
  call[names(changes)[of_step]] <- changes[of_step]
  if (!missing(formula.) || !all(of_step)) {
    if (is.null(call$model)) {
      abort("The sources answered for the old model. Run fit_target() with the new one, and ask them again.")
    }
    model <- if (origin$model$kind == "custom") eval(call$model, parent.frame()) else origin$model
    model$formula <- if ("." %in% all.vars(model$formula)) formula(terms(object)) else model$formula
    others <- lapply(changes[!of_step], eval, parent.frame())
    call$model <- do.call(update, c(list(model), if (!missing(formula.)) list(formula.), others))
  } else if (identical(call$model, quote(`<not kept>`)) && origin$model$kind != "custom") {
    call$model <- origin$model
  }
  if ("<not kept>" %in% all.names(call)) {
    abort("A fit keeps no data, and its call did not name them. Give them to update() again, by name.")
  }
  if (evaluate) eval(call, parent.frame()) else call
}

#' @rdname update.fedstan_model
#' @importFrom stats formula
#' @export
formula.fedstan_estimate <- function(x, ...) {
  written <- attr(x, "origin")$model$formula
  stats::as.formula(if (is.null(written)) refreshed(x)$formula else deparse1(written), globalenv())
}

#' @rdname update.fedstan_model
#' @importFrom stats terms
#' @export
terms.fedstan_estimate <- function(x, ...) {
  call <- str2lang(refreshed(x)$formula)
  # The strata have no coefficients, and they come last.
  right <- if (function_name(call[[3]]) == "-") c(3, 2) else 3
  if (length(call[[right]]) == 3 && function_name(call[[right]][[3]]) == "strata") {
    call[[right]] <- call[[right]][[2]]
  }
  terms(stats::as.formula(call, globalenv()), keep.order = TRUE)
}

#' @export
all.equal.fedstan_estimate <- function(target, current, ...) {
  attr(target, "origin") <- NULL
  attr(current, "origin") <- NULL
  all.equal(unclass(target), unclass(current), ...)
}

# An object that an earlier version saved lacks some fields.
refreshed <- function(x) {
  if (is.null(x[["design"]])) call_python("refreshed", x = x) else x
}
