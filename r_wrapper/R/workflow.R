#' The three steps of a study
#'
#' The target runs `fit_target()` and sends its `$broadcast` to each source. A source answers with
#' `respond()`. The target then runs `combine_sites()`, which borrows from the sources that agree with it.
#' `federate()` does all three, for an analyst who holds every table; there, a source whose data cannot
#' support the model is left out with a warning. Only the first step can need CmdStan.
#'
#' @param model From [fed_quantile()], [fed_rank()] or [fed_custom()], or a list of them: see [fedstan_scan].
#'   A source gives it only for a custom objective.
#' @param data,target A data frame, the path of a file, a design from `survey::svydesign()`, or [site_data()].
#' @param weights,subset As in [stats::lm()]: sampling weights, and the rows to use. `federate()` finds
#'   them in each site's data.
#' @param sources A named list of the sources' data, such as [split()] gives.
#' @param site The name of the site that holds `data` or `target`.
#' @param seed The same seed gives the same numbers, in R and in Python. By default one is drawn from R's
#'   generator, so [set.seed()] governs it.
#' @param sampler `"stan"`, or `"metropolis"`, which needs neither CmdStan nor a compiler.
#' @param settings From [fed_settings()] or [paper_settings()].
#' @param decline If the data cannot support the model, return a reply that says so instead of an error.
#' @param disclosure From [fed_disclosure()].
#' @param broadcast From [read_fedstan()], or the result of `fit_target()`. With the latter, the combined fit
#'   keeps the draws.
#' @param replies A list of replies, one from each source, such as a fit's `$replies`.
#' @param borrow `"partial"` gives partial pooling, which allows for differences between sites and is the one
#'   to report for real sites. `"adaptive"` lets a lasso choose the sites that seem the same as the target,
#'   and gives Wald intervals. `"all"`, or the names of sites, borrows without a penalty. Left unsaid, it is
#'   `"adaptive"`, with a warning.
#' @param prior_scale For `borrow = "partial"`: how much the sites are expected to differ, 0.07 by default.
#' @param penalty `"group"`, the default, takes a site in or out whole. `"lasso"` penalises each weight, and
#'   is the default under [paper_settings()].
#' @param penalty_level Lambda, in place of the broadcast's setting.
#' @param workers,cluster For a list of models: the number of local processes, by default one for each core
#'   once the work proves long; or the address of a Dask scheduler, whose machines receive the rows.
#' @return Lists of plain R data, which survive [saveRDS()]. See [summary.fedstan_estimate()] for methods.
#'
#'   * `fit_target()`: the target's own fit, with `$broadcast`, `$diagnostics` (R-hat, effective sample size
#'     and Monte Carlo error) and `$draws`.
#'   * `respond()`: a reply, for [write_fedstan()].
#'   * `check_data()`: every problem that a source's data have with a broadcast, by `severity` and `column`.
#'   * `combine_sites()` and `federate()`: the combined fit, with `$interval` (its method's name),
#'     `$target` (the target's own fit), `$replies` and
#'     `$sites` (each source's `n`, dissimilarity `statistic`, `p_value`, `weight`, `status` and `reason`, and
#'     under partial pooling `same_kind`, its probability of being of the target's kind).
#'     With sources it also has `$partial` (the table under partial pooling) and `$heterogeneity` (each
#'     term's standard deviation between sites).
#' @examplesIf fedstan:::python_ready()
#' people <- fed_nhanes()
#' groups <- split(people, people$group)
#' model <- fed_quantile(sbp ~ age + bmi + sex, site_specific = "(Intercept)")
#'
#' target <- fit_target(model, groups[["Mexican American"]], seed = 1, sampler = "metropolis")
#' reply <- respond(target$broadcast, groups[["Other Hispanic"]], site = "Other Hispanic")
#' combine_sites(target, list(reply), borrow = "partial")
#'
#' federate(model, groups[[1]], groups[-1], borrow = "partial", seed = 1, sampler = "metropolis")
#' @export
fit_target <- function(model, data, site = "target", seed = NULL, sampler = "stan", settings = NULL,
                       disclosure = NULL, workers = NULL, cluster = NULL, weights = NULL, subset = NULL) {
  data <- with_rows(data, substitute(weights), substitute(subset), parent.frame())
  result <- call_python("fit_target",
    model = model_request(model), data = data_request(data, "data", model), site = unname(site),
    seed = chosen_seed(seed), sampler = sampler, settings = settings, disclosure = disclosure,
    workers = workers_for(model, workers, cluster), cluster = cluster, .function = objective_caller(model)
  )
  with_origin(result, match.call(), "fit_target", model)
}

#' @rdname fit_target
#' @export
respond <- function(broadcast, data, site, disclosure = NULL, workers = NULL, cluster = NULL,
                    decline = FALSE, weights = NULL, subset = NULL, model = NULL) {
  if (missing(site)) {
    abort("site is missing. Give this source's name.")
  }
  if (inherits(broadcast, c("fedstan_target", "fedstan_scan_target"))) {
    broadcast <- broadcast$broadcast
  }
  check_class(broadcast, "fedstan_broadcast", "broadcast", "read_fedstan(\"broadcast.json\")")
  data <- with_rows(data, substitute(weights), substitute(subset), parent.frame())
  call_python("respond",
    broadcast = broadcast, data = data_request(data, "data"), site = unname(site), disclosure = disclosure,
    workers = workers_for(model, workers, cluster), cluster = cluster, decline = decline,
    model = if (!is.null(model)) model_request(model), .function = objective_caller(model)
  )
}

#' @rdname fit_target
#' @export
check_data <- function(broadcast, data, disclosure = NULL, weights = NULL, subset = NULL) {
  check_class(broadcast, "fedstan_broadcast", "broadcast", "read_fedstan(\"broadcast.json\")")
  data <- with_rows(data, substitute(weights), substitute(subset), parent.frame())
  call_python("check", broadcast = broadcast, data = data_request(data, "data"), disclosure = disclosure)
}

#' @rdname fit_target
#' @export
combine_sites <- function(broadcast, replies, borrow = NULL, penalty = NULL, penalty_level = NULL,
                          workers = NULL, cluster = NULL, prior_scale = NULL) {
  mend <- "read_fedstan(\"broadcast.json\"), the result of fit_target(), or a fit's $target"
  check_class(broadcast, c("fedstan_broadcast", "fedstan_target", "fedstan_scan_target"), "broadcast", mend)
  if (is.null(replies)) {
    abort(
      "replies is NULL. Give a list of what respond() returns or read_fedstan() reads, or list() for the ",
      "target's own result."
    )
  }
  if (inherits(replies, "fedstan_reply")) {
    replies <- list(replies)
  }
  for (reply in replies) {
    check_class(reply, "fedstan_reply", "A reply", "a list of what respond() returns or read_fedstan() reads")
  }
  result <- call_python("combine",
    broadcast = broadcast, replies = each(unname(replies)), borrow = borrow_request(borrow),
    penalty = penalty, penalty_level = unname(penalty_level), workers = workers, cluster = cluster,
    prior_scale = prior_scale
  )
  with_origin(result, match.call(), "combine_sites", attr(broadcast, "origin")$model)
}

#' @rdname fit_target
#' @export
federate <- function(model, target, sources, site = "target", seed = NULL, sampler = "stan", settings = NULL,
                     disclosure = NULL, borrow = NULL, penalty = NULL, workers = NULL, cluster = NULL,
                     penalty_level = NULL, prior_scale = NULL, weights = NULL, subset = NULL) {
  rows <- rows_at_sites(substitute(weights), substitute(subset), parent.frame())
  result <- call_python("federate",
    model = model_request(model), target = data_request(rows(target, "target"), "target", model),
    sources = sources_request(sources, rows), site = unname(site), seed = chosen_seed(seed),
    sampler = sampler, settings = settings, disclosure = disclosure, borrow = borrow_request(borrow),
    penalty = penalty, workers = workers_for(model, workers, cluster), cluster = cluster,
    penalty_level = unname(penalty_level), prior_scale = prior_scale, .function = objective_caller(model)
  )
  with_origin(result, match.call(), "federate", model)
}

# Applies `weights` and `subset` to one site's data.
rows_at_sites <- function(weights, subset, environment) {
  force(environment)
  function(data, name) {
    data <- as_site_data(data, name)
    tryCatch(
      {
        # Positions or a vector from the session would mean other people at each site.
        for (expression in Filter(is.language, list(weights, subset))) {
          named <- is.name(expression) && is_string(get0(as.character(expression), environment))
          if (is.data.frame(data$data) && !named && !any(all.vars(expression) %in% names(data$data))) {
            abort(deparse1(expression), " uses no column of the data. Write it in terms of columns.")
          }
        }
        with_rows(data, weights, subset, environment)
      },
      fedstan_error = function(error) abort(sub("^target", "The target", name), ": ", conditionMessage(error))
    )
  }
}

chosen_seed <- function(seed) {
  if (is.null(seed)) sample.int(.Machine$integer.max, 1) else unname(seed)
}

borrow_request <- function(borrow) {
  rules <- c("adaptive", "all", "partial")
  if (is.null(borrow) || is_string(borrow) && borrow %in% rules) unname(borrow) else as.list(unname(borrow))
}

has_own_names <- function(x) {
  given <- names(x)
  length(given) == length(x) && !anyNA(given) && all(nzchar(given)) && !anyDuplicated(given)
}

sources_request <- function(sources, rows) {
  one_site <- inherits(sources, c("data.frame", "fedstan_data", "mids")) || is_survey(sources)
  if (one_site || !has_own_names(sources)) {
    abort("sources must be a list with a different name for each site, such as list(Leeds = data).")
  }
  request <- function(data, name) data_request(rows(data, name), name)
  each(Map(request, as.list(sources), sprintf("The source %s", names(sources))))
}

#' Files that travel between sites
#'
#' Broadcasts, replies and combined fits are saved as JSON, which R, Python and the command line all read.
#' `read_fedstan()` checks a file and never runs anything in it, so send these files, not RDS files.
#' `summary()` of a broadcast or a reply states in words all that its file discloses.
#'
#' @param x,object A broadcast or a reply; for `write_fedstan()`, also a combined fit.
#' @param path The file. An existing one is replaced only by a complete one.
#' @param ... Must be empty.
#' @return `read_fedstan()` gives the broadcast, reply or fit; `write_fedstan()` the path, invisibly; and
#'   `summary()` lines of text.
#' @examplesIf fedstan:::python_ready()
#' people <- subset(fed_nhanes(), group == "Mexican American")
#' target <- fit_target(fed_quantile(sbp ~ age), people, seed = 1, sampler = "metropolis")
#' path <- write_fedstan(target$broadcast, tempfile(fileext = ".json"))
#' summary(read_fedstan(path))
#' @export
read_fedstan <- function(path) {
  call_python("read", path = check_path(path))
}

#' @rdname read_fedstan
#' @export
write_fedstan <- function(x, path) {
  mend <- "a broadcast (target$broadcast), a reply or a combined fit"
  check_class(x, c("fedstan_message", "fedstan_fit", "fedstan_scan_fit"), "x", mend)
  call_python("write", x = x, path = check_path(path))
  invisible(path)
}

#' @rdname read_fedstan
#' @export
summary.fedstan_message <- function(object, ...) {
  check_dots(...)
  structure(strsplit(call_python("describe", x = object), "\n")[[1]], class = "fedstan_description")
}

#' @export
print.fedstan_description <- function(x, ...) {
  writeLines(x)
  invisible(x)
}

#' @export
print.fedstan_message <- function(x, ...) {
  kind <- if (inherits(x, "fedstan_reply")) "reply" else "broadcast"
  size <- if (is.null(x$models)) paste(counted(x$nobs), "rows") else paste(length(x$models), "models")
  cat("fedstan ", kind, " from ", x$site, " (", size, ")\n", sep = "")
  if (!is.null(x$term_names)) {
    writeLines(c(x$title, strwrap(paste("Terms:", toString(x$term_names)), exdent = 2)))
  }
  print_warnings(x$warnings)
  cat("summary() states all that it discloses.\n")
  invisible(x)
}
