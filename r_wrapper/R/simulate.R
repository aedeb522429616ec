#' Simulate the paper's designs
#'
#' Simulates each design at each size, and applies every method to the same simulated data.
#'
#' @param designs Among `"quantile-1"` to `"quantile-3"` and `"auc-1"` to `"auc-3"`.
#' @param sizes,replications The target's sizes, and the number of data sets at each.
#' @param seed Fixes all randomness. By default one is drawn from R's generator.
#' @param methods Among `"target"` (no borrowing), `"adaptive"`, `"all"` (every source), `"oracle"` (the
#'   eligible ones), `"robust"` (the adaptive fit's robust interval) and `"meta"` (meta-analysis).
#' @param sampler,settings As in [fit_target()].
#' @param level The confidence level.
#' @param workers,cluster The number of local processes, or the address of a Dask scheduler.
#' @param checkpoint A file that records each replication, for a later call with the same seed to reuse.
#' @param object,x From `fed_simulate()`.
#' @param path A file to draw in, instead of the current device.
#' @param ... Must be empty.
#' @return A study, whose `$sites` says how often each source was chosen, and whose `$estimates`,
#'   `$statistics`, `$failures` and `$warnings` are data frames by replication. `summary()` gives the bias,
#'   RMSE, coverage and width of each design, size, method and term; `plot()` draws the last two.
#' @examplesIf fedstan:::python_ready()
#' fed_simulate("quantile-1", sizes = 250, replications = 3, seed = 1, workers = 1)
#' @export
fed_simulate <- function(designs, sizes, replications, seed = NULL,
                         methods = c("target", "adaptive", "all", "oracle"), sampler = "metropolis",
                         settings = NULL, level = 0.95, workers = NULL, cluster = NULL, checkpoint = NULL) {
  call_python("simulate",
    designs = unname(designs), sizes = unname(sizes), replications = replications, seed = chosen_seed(seed),
    methods = unname(methods), sampler = sampler, settings = settings, level = level, workers = workers,
    cluster = cluster, checkpoint = if (!is.null(checkpoint)) check_path(checkpoint)
  )
}

#' @rdname fed_simulate
#' @export
summary.fedstan_study <- function(object, ...) {
  check_dots(...)
  object$table
}

#' @rdname fed_simulate
#' @export
plot.fedstan_study <- function(x, path = NULL, ...) {
  check_dots(...)
  draw_figure("plot_study", path, table = lapply(x$headline, as.list), level = x$level)
}

#' @export
print.fedstan_study <- function(x, digits = 3, ...) {
  cat("Simulation study, ", 100 * x$level, "% intervals\n", sep = "")
  print(x$headline, digits = digits, row.names = FALSE)
  invisible(x)
}
