# Python lays the figure out. Without a path, its lines and words are drawn on the current device.
draw_figure <- function(.name, path, ...) {
  if (!is.null(path)) {
    call_python(.name, device = NULL, path = check_path(path), ...)
    return(invisible(path))
  }
  before <- graphics::par(mar = numeric(4))
  on.exit(graphics::par(before))
  inches <- graphics::par("fin")
  figure <- call_python(.name, device = inches, path = NULL, ...)
  graphics::plot.new()
  graphics::plot.window(c(0, figure$size[1]), c(0, figure$size[2]), asp = 1, xaxs = "i", yaxs = "i")
  zoom <- min(72 * inches / figure$size)
  for (mark in figure$marks) {
    do.call(graphics::clip, as.list(if (is.null(mark$clip)) graphics::par("usr") else mark$clip))
    draw_mark(mark, zoom)
  }
  invisible()
}

labels_request <- function(labels) {
  if (length(labels) == 0) {
    return(NULL)
  }
  if (!has_own_names(labels) || !all(vapply(labels, is_string, TRUE))) {
    abort("labels must give text for each name, as in labels = c(bmi = \"Body mass index\").")
  }
  lapply(as.list(labels), as.vector)
}

draw_mark <- function(mark, zoom) {
  if (!is.null(mark$text)) {
    size <- zoom * mark$size / (graphics::par("ps") * graphics::par("cex"))
    return(graphics::text(
      mark$x, mark$y, mark$text, adj = c(mark$adjust, 0), col = mark$colour, cex = size, srt = mark$angle
    ))
  }
  if (!is.null(mark$fill)) {
    graphics::polygon(mark$x, mark$y, col = mark$fill, border = NA)
  }
  if (mark$width > 0) {
    width <- zoom * mark$width * 96 / 72
    graphics::lines(mark$x, mark$y, col = mark$colour, lwd = width, lty = 1 + mark$dashed, lend = "butt")
  }
}

#' Plots and the report
#'
#' `plot()` draws on the current device, or in a file. For a plot to restyle, see [fedstan_autoplot].
#' `write_report()` writes one self-contained HTML file with every table and plot, the warnings, and a methods
#' paragraph.
#'
#' @param x From [fit_target()], [combine_sites()] or [federate()].
#' @param fit From [combine_sites()] or [federate()], for one model or a list of them.
#' @param kind `"forest"` for the estimates, `"trace"` for the target's chains, or `"roc"` for a score's ROC
#'   curve on `newdata`. For a combined fit, also
#'   `"sites"` for each source's dissimilarity and weight, `"heterogeneity"` for every site's own estimate, or
#'   `"quadratic"` for how well each summary fitted.
#' @param path The file to write. A plot takes its format from the extension: `.png`, `.pdf` or `.svg`.
#' @param level The confidence level.
#' @param newdata For an ROC curve: new rows, whose outcome has two values.
#' @param interval The result to lead with: `"partial"`, `"wald"` or `"robust"`. By default, the fit's own.
#' @param labels Readable names, by column or by term, such as `c(bmi = "Body mass index")`. By default, the
#'   variable labels of the target's data.
#' @param risk From [calibrate_risk()]. The report then gives its formula, and compares it with regression.
#' @param validations A list from [validate_risk()], which the report shows side by side.
#' @param ... Must be empty.
#' @return The path, or `NULL` without one, invisibly.
#' @examplesIf fedstan:::python_ready()
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex)
#' fit <- federate(model, groups[[1]], groups[2:3], borrow = "partial", seed = 1, sampler = "metropolis")
#' plot(fit)
#' write_report(fit, tempfile(fileext = ".html"), labels = c(age = "Age (years)"))
#' @export
plot.fedstan_estimate <- function(x, kind = "forest", path = NULL, level = 0.95, newdata = NULL,
                                  interval = NULL, labels = NULL, ...) {
  check_dots(...)
  data <- if (!is.null(newdata)) data_request(newdata, "newdata")
  draw_figure("plot", path,
    x = x, kind = kind, level = level, data = data, interval = interval, labels = labels_request(labels)
  )
}

#' @rdname plot.fedstan_estimate
#' @export
write_report <- function(fit, path, level = 0.95, interval = NULL, labels = NULL, risk = NULL,
                         validations = list()) {
  if (inherits(fit, "fedstan_genome_fit")) {
    if (length(c(labels, risk, validations)) > 0) {
      abort("labels, risk and validations do not apply to a genome scan. Remove them.")
    }
    call_python("genome_method",
      method = "report", x = fit, path = check_path(path), level = level, interval = interval
    )
    return(invisible(path))
  }
  check_class(fit, c("fedstan_fit", "fedstan_scan_fit"), "fit", "the result of combine_sites() or federate()")
  validations <- if (inherits(validations, "fedstan_validation")) list(validations) else unname(validations)
  call_python("report",
    x = fit, path = check_path(path), level = level, interval = interval, labels = labels_request(labels),
    risk = risk, validations = each(validations)
  )
  invisible(path)
}
