#' Options of the algorithm
#'
#' The defaults calibrate themselves, and the broadcast carries the settings to every site.
#' `paper_settings()` follows the paper's algorithm to the letter, for comparison; its intervals depend on the
#' data's units.
#'
#' @param ... For `fed_settings()`, any of these, by name:
#'   * `chains`, `draws`: Markov chains, and draws kept from each in a round.
#'   * `tolerance`, `max_draws`: rounds go on until the Monte Carlo error is under `tolerance` standard
#'     errors, or each chain has `max_draws` draws.
#'   * `dispersion`, `temperature`: the quasi-posterior's variance relative to the estimator's, or a fixed
#'     temperature instead.
#'   * `radius`: the ball that confines the draws, in quasi-posterior standard deviations.
#'   * `points`: evaluation points sent to the sources.
#'   * `perturbation`, `perturbations`: `"closed-form"`, `"multinomial"` or `"additive"`, and the number of
#'     weight vectors when they are drawn.
#'   * `penalty_level`: the lasso's lambda.
#'   * `normal_draws`: normal vectors for the lasso, in place of their limit.
#'
#'   For `paper_settings()`, the paper's constants: `R` (the ball's radius), `C1` (draws further than
#'   `C1 / sqrt(n)` from their mean are not sent), `B` (draws), `B1` (draws sent) and `Q` (normal vectors).
#' @return The `settings` of [fit_target()] and [federate()].
#' @examplesIf fedstan:::python_ready()
#' fed_settings(draws = 2000, perturbation = "multinomial")
#' paper_settings(B1 = 100)
#' @export
fed_settings <- function(...) {
  call_python("settings", options = named_options(...))
}

#' @rdname fed_settings
#' @export
paper_settings <- function(...) {
  call_python("paper_settings", options = named_options(...))
}

#' A site's disclosure rules
#'
#' Data that break a rule are refused at the site that holds them, and no broadcast can change the rules. The
#' default thresholds are DataSHIELD's. They are not differential privacy.
#'
#' @param ... Any of these, by name:
#'   * `max_ratio`: the most parameters for each row, 0.33 by default.
#'   * `min_cell`: the fewest people whom any combination of the model's columns, class of the outcome or
#'     count may describe, 3 by default. With 1, no noise is added either.
#'   * `max_levels`: the most levels of a factor, 40 by default.
#'   * `small_cells`: `"refuse"` a model with a cell under `min_cell`, the default, or `"drop"` its rows.
#'   * `policy`: export rules that set `min_cell` and round every count: `"all-of-us"`, `"opensafely"`,
#'     `"genomics-england"`, `"finngen"` or `"acro"`.
#'   * `ledger`: a file in which the site records whom it has answered for, so as to refuse a request whose
#'     people differ from an earlier one's by fewer than `min_cell`.
#'   * `describe`: `FALSE` withholds the site's column of Table 1.
#' @return The `disclosure` of [fit_target()], [respond()] and [federate()].
#' @examplesIf fedstan:::python_ready()
#' fed_disclosure(min_cell = 10)
#' fed_disclosure(policy = "all-of-us")
#' @export
fed_disclosure <- function(...) {
  call_python("disclosure", options = named_options(...))
}

named_options <- function(...) {
  options <- list(...)
  if (sum(nzchar(names(options))) < length(options)) {
    abort("Give every option by name.")
  }
  options
}

#' @export
print.fedstan_settings <- function(x, ...) {
  cat("fedstan settings\n")
  print_options(x)
  invisible(x)
}

#' @export
print.fedstan_disclosure <- function(x, ...) {
  cat("fedstan disclosure rules\n")
  print_options(x)
  invisible(x)
}
