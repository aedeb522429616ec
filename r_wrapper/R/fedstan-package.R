#' Multi-site inference with non-smooth objectives
#'
#' Run [install_fedstan()] once. State a model with [fed_quantile()] or [fed_rank()], and fit it with
#' [federate()] or the three steps of [fit_target()]. `vignette("fedstan")` works through a study.
#'
#' @section Conditions:
#' Every error has the class `fedstan_error`, and every warning `fedstan_warning`. An error is also a
#' `fedstan_unsuitable_data` when a site's data cannot support the model, a `fedstan_python_error` when Python
#' is not set up, or a `fedstan_internal_error` when fedstan itself is at fault. A message of class
#' `fedstan_note` says where R's own functions would differ.
#' @keywords internal
"_PACKAGE"
