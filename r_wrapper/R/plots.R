# Python draws the figure. Without a path, its pixels go to the current device.
draw_figure <- function(.name, path, ...) {
  if (!is.null(path)) {
    call_python(.name, device = NULL, path = check_path(path), ...)
    return(invisible(path))
  }
  before <- graphics::par(mar = numeric(4))
  on.exit(graphics::par(before))
  inches <- graphics::par("fin")
  # Bitmap devices get their own resolution or twice it, and vector ones about 200 dots an inch.
  dots <- grDevices::dev.size("px")[1] / grDevices::dev.size("in")[1]
  vector_device <- names(grDevices::dev.cur()) %in% c("pdf", "cairo_pdf", "svg", "postscript", "devSVG")
  dots <- dots * if (vector_device) 3 else if (dots < 150) 2 else 1
  image <- call_python(.name, device = c(inches, dots), path = NULL, ...)
  graphics::plot.new()
  graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
  invisible()
}

#' Plots and the report
#'
#' `plot()` draws an image on the current device. For a vector figure, give a `path` instead.
#' `write_report()` writes one self-contained HTML file with every table and plot, the warnings, and a methods
#' paragraph.
#'
#' @param x From [fit_target()], [combine_sites()] or [federate()].
#' @param fit From [combine_sites()] or [federate()].
#' @param kind `"forest"` for the estimates or `"trace"` for the target's chains. For a combined fit, also
#'   `"sites"` for each source's dissimilarity and weight, `"heterogeneity"` for every site's own estimate, or
#'   `"quadratic"` for how well each summary fitted.
#' @param path The file to write. A plot takes its format from the extension: `.png`, `.pdf` or `.svg`.
#' @param level The confidence level.
#' @param ... Must be empty.
#' @return The path, or `NULL` without one, invisibly.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' fit <- federate(fed_quantile(sbp ~ age + sex), groups[[1]], groups[2:3], seed = 1, sampler = "metropolis")
#' plot(fit)
#' write_report(fit, tempfile(fileext = ".html"))
#' @export
plot.fedstan_estimate <- function(x, kind = "forest", path = NULL, level = 0.95, ...) {
  check_dots(...)
  draw_figure("plot", path, x = x, kind = kind, level = level)
}

#' @rdname plot.fedstan_estimate
#' @export
write_report <- function(fit, path, level = 0.95) {
  call_python("report", x = check_fit(fit), path = check_path(path), level = level)
  invisible(path)
}
