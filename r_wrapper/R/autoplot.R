#' Plots for ggplot2
#'
#' `ggplot2::autoplot()` gives the plots of [plot.fedstan_estimate()] and [plot.fedstan_scan()] as ggplots,
#' to restyle or add to. Each one's `$data` is the table that it draws.
#'
#' @inheritParams plot.fedstan_estimate
#' @param object From [fit_target()], [combine_sites()] or [federate()].
#' @param terms For a list of models: those to draw. By default, all.
#' @return A ggplot.
#' @examplesIf fedstan:::python_ready() && requireNamespace("ggplot2", quietly = TRUE)
#' groups <- split(fed_nhanes(), ~group)
#' model <- fed_quantile(sbp ~ age + sex)
#' fit <- federate(model, groups[[1]], groups[2:3], borrow = "partial", seed = 1, sampler = "metropolis")
#' ggplot2::autoplot(fit) + ggplot2::theme_minimal()
#' @name fedstan_autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.fedstan_estimate <- function(object, kind = "forest", level = 0.95, newdata = NULL, # nolint
                                      interval = NULL, labels = NULL, ...) {
  check_dots(...)
  data <- if (!is.null(newdata)) data_request(newdata, "newdata")
  found <- call_python("plot_table",
    x = object, kind = kind, level = level, data = data, interval = interval, labels = labels_request(labels)
  )
  table <- in_order(found$table)
  intervals <- paste0("Estimate and ", 100 * level, "% interval")
  switch(kind,
    forest = interval_plot(table, "method", "method", paste0(intervals, ". The result is ", found$interval)),
    heterogeneity = interval_plot(table, "site", "role", paste(intervals, "from each site's own rows")),
    trace = ggplot2::ggplot(table, mapped(x = "draw", y = "value", colour = "chain")) +
      ggplot2::geom_line(alpha = 0.7) +
      ggplot2::facet_wrap("term", scales = "free_y"),
    sites = by_site(table, mapped(x = "statistic", y = "site", colour = "status", size = "weight")) +
      ggplot2::scale_x_sqrt("Dissimilarity from the target"),
    quadratic = by_site(table, mapped(x = "explained", y = "site")) +
      ggplot2::labs(x = "Share of variation that the quadratic explains"),
    roc = roc_plot(table)
  )
}

#' @rdname fedstan_autoplot
#' @exportS3Method ggplot2::autoplot
autoplot.fedstan_scan <- function(object, terms = NULL, level = 0.95, interval = NULL, # nolint
                                  labels = NULL, ...) {
  check_dots(...)
  found <- call_python("scan_plot_table",
    x = object, level = level, interval = interval, labels = labels_request(labels)
  )
  table <- found$table
  if (length(unique(table$tau)) < 2 || !all(terms %in% table$term)) {
    abort("This plot needs several taus, and terms among ", toString(unique(table$term)), ".")
  }
  table <- in_order(table[!is.na(table$tau) & (is.null(terms) | table$term %in% terms), ])
  ggplot2::ggplot(table, mapped(x = "tau", y = "estimate", ymin = "conf_low", ymax = "conf_high")) +
    ggplot2::geom_ribbon(alpha = 0.2) +
    ggplot2::geom_line() +
    ggplot2::facet_wrap(c("outcome_label", "term_label"), scales = "free_y") +
    ggplot2::labs(y = paste0("Estimate and pointwise ", 100 * level, "% ", found$interval, " interval"))
}

mapped <- function(...) {
  do.call(ggplot2::aes, lapply(list(...), as.name))
}

in_order <- function(table) {
  ordered <- c("term", "method", "site", "chain", "outcome", "fit", "outcome_label", "term_label")
  for (name in intersect(ordered, names(table))) {
    table[[name]] <- factor(table[[name]], unique(table[[name]]))
  }
  table
}

by_site <- function(table, mapping) {
  ggplot2::ggplot(table, mapping) + ggplot2::geom_point() + ggplot2::scale_y_discrete(NULL, limits = rev)
}

# An open end runs to the edge of its panel.
interval_plot <- function(table, row, colour, title) {
  mapping <- mapped(x = "estimate", xmin = "conf_low", xmax = "conf_high", y = row, colour = colour)
  ggplot2::ggplot(table, mapping) +
    ggplot2::geom_pointrange(show.legend = FALSE) +
    ggplot2::scale_y_discrete(NULL, limits = rev) +
    ggplot2::facet_wrap("term", scales = "free_x") +
    ggplot2::labs(x = title)
}

roc_plot <- function(table) {
  levels(table$fit) <- sprintf("%s, AUC %.3f", levels(table$method), table$auc[!duplicated(table$fit)])
  ggplot2::ggplot(table, mapped(x = "specificity", y = "sensitivity", colour = "fit")) +
    ggplot2::geom_path() +
    ggplot2::scale_x_reverse() +
    ggplot2::coord_fixed()
}
