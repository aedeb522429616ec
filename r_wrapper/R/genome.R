#' Scan the genome
#'
#' Adds each variant in turn to a quantile regression, in the usual three steps and one round. The target runs
#' `genome_fit_target()` and sends its `$broadcast`. Each source answers with `genome_respond()`, and the
#' target runs `genome_combine()`. `genome_federate()` does all three. None needs CmdStan.
#'
#' A scan's variants lie in a temporary file, so [saveRDS()] does not keep them. Use [write_fedstan()], with a
#' name that ends in `.parquet` for a reply or a scan, and [read_fedstan()].
#'
#' @param model From [fed_quantile()]. Its formula holds the trait and the covariates.
#' @param data,target [site_data()] with `genotypes`.
#' @param taus The quantiles. By default 0.1, 0.2 and so on to 0.9, or the model's own if that is not 0.5.
#' @param build The genome build of this site's positions, such as `"GRCh38"`. Sites must not disagree.
#' @param predictions The path of regenie's leave-one-chromosome-out predictions, to allow for relatives.
#' @param checkpoint A folder that keeps finished blocks, so that a killed run resumes. It stays at the site.
#' @param broadcast The target's `$broadcast`, or from [read_fedstan()].
#' @param scan The result of `genome_fit_target()`.
#' @param borrow The result to show unless another is asked for: `"partial"` pooling, or the Wald interval of
#'   the `"adaptive"` lasso or of `"all"` the sources.
#' @param workers,cluster The number of local processes, or the address of a Dask scheduler.
#' @inheritParams fit_target
#' @return A reply, or a scan with its `$broadcast` and its `$sites`, which counts how the variants matched.
#'   See [summary.fedstan_genome_fit()] for its results.
#' @examples
#' \dontrun{
#' boston <- site_data("boston.tsv", genotypes = "boston.bed")
#' own <- genome_fit_target(fed_quantile(ldl ~ age + sex), boston, site = "Boston")
#' reply <- genome_respond(own$broadcast, site_data("oslo.tsv", genotypes = "oslo.pgen"), site = "Oslo")
#' genome_combine(own, list(reply))
#' }
#' @export
genome_fit_target <- function(model, data, taus = NULL, site = "target", disclosure = NULL, build = NULL,
                              predictions = NULL, checkpoint = NULL, workers = NULL, cluster = NULL) {
  call_python("genome",
    step = "fit_target", model = genome_model(model), data = data_request(data, "data", model),
    taus = unname(taus), site = unname(site), disclosure = disclosure, build = build,
    predictions = predictions, checkpoint = checkpoint, workers = workers, cluster = cluster
  )
}

#' @rdname genome_fit_target
#' @export
genome_respond <- function(broadcast, data, site, disclosure = NULL, build = NULL, predictions = NULL,
                           checkpoint = NULL, workers = NULL, cluster = NULL) {
  check_class(broadcast, "fedstan_genome_broadcast", "broadcast", "the $broadcast of genome_fit_target()")
  if (missing(site)) {
    abort("site is missing. Give this source's name.")
  }
  call_python("genome",
    step = "respond", broadcast = broadcast, data = data_request(data, "data"), site = unname(site),
    disclosure = disclosure, build = build, predictions = predictions, checkpoint = checkpoint,
    workers = workers, cluster = cluster
  )
}

#' @rdname genome_fit_target
#' @export
genome_combine <- function(scan, replies, borrow = "partial") {
  check_scan(scan)
  if (inherits(replies, "fedstan_message")) {
    replies <- list(replies)
  }
  for (reply in replies) {
    check_class(reply, "fedstan_genome_reply", "A reply", "a list of what genome_respond() returns")
  }
  call_python("genome", step = "combine", target = scan, replies = each(unname(replies)), borrow = borrow)
}

#' @rdname genome_fit_target
#' @export
genome_federate <- function(model, target, sources, taus = NULL, site = "target", disclosure = NULL,
                            borrow = "partial", build = NULL, workers = NULL, cluster = NULL) {
  call_python("genome",
    step = "federate", model = genome_model(model), target = data_request(target, "target", model),
    sources = genome_sources(sources), taus = unname(taus), site = unname(site), disclosure = disclosure,
    borrow = borrow, build = build, workers = workers, cluster = cluster
  )
}

genome_model <- function(model) {
  check_class(model, "fedstan_model", "model", "one fed_quantile(...), and the quantiles as taus")
  model_request(model)
}

genome_sources <- function(sources) {
  sources_request(sources, function(data, name) data)
}

check_scan <- function(scan) {
  check_class(scan, "fedstan_genome_fit", "scan", "the result of genome_fit_target() or genome_combine()")
}

#' The results of a genome scan
#'
#' After borrowing, only the columns that begin with `target_` are evidence about the target whatever the
#' sources are like. `p_any_site` tests for an effect at some site. [write_report()] takes a scan too.
#'
#' @param object,x,scan From [genome_fit_target()] or [genome_combine()]. `genome_export()` also takes a
#'   reply.
#' @param level The confidence level.
#' @param interval `"partial"`, `"wald"` or `"target"`. By default, the scan's own.
#' @param variants,variant Names of variants. By default, all of them, and for a plot the strongest loci.
#' @param below Only variants whose p-value across the taus is under this.
#' @param kind `"manhattan"`, `"qq"`, or the `"effects"` against tau.
#' @param path A file to write. For a plot, in place of the current device.
#' @param tau One quantile. A refit takes the variant's strongest by default. An export is then in the GWAS
#'   Catalog's format, and without it has every value of the scan.
#' @param target,sources The sites' data. Without `sources`, the result's `$broadcast` is for [respond()].
#' @inheritParams fit_target
#' @param ... Must be empty.
#' @return `summary()` gives a data frame with a row for each variant and tau, and `genome_hits()` one for
#'   each locus. `genome_unmatched()` lists the variants for which a source lends nothing. `genome_refit()`
#'   fits one variant exactly, and gives what [federate()] or [fit_target()] does.
#' @export
summary.fedstan_genome_fit <- function(object, level = 0.95, interval = NULL, variants = NULL, below = NULL,
                                       ...) {
  check_dots(...)
  named_table(call_python("genome_method",
    method = "summary", x = object, level = level, interval = interval, variants = unname(variants),
    below = below
  ))
}

#' @rdname summary.fedstan_genome_fit
#' @export
genome_hits <- function(scan, below = 5e-8, level = 0.95, interval = NULL) {
  check_scan(scan)
  named_table(
    call_python("genome_method", method = "hits", x = scan, below = below, level = level, interval = interval)
  )
}

#' @rdname summary.fedstan_genome_fit
#' @export
genome_unmatched <- function(scan) {
  check_scan(scan)
  call_python("genome_method", method = "unmatched", x = scan)$table
}

#' @rdname summary.fedstan_genome_fit
#' @export
genome_refit <- function(scan, variant, target, sources = NULL, tau = NULL, seed = NULL, sampler = "stan",
                         disclosure = NULL) {
  check_scan(scan)
  call_python("genome_method",
    method = "refit", x = scan, variant = unname(variant), target = data_request(target, "target"),
    sources = if (!is.null(sources)) genome_sources(sources), tau = unname(tau), seed = chosen_seed(seed),
    sampler = sampler, disclosure = disclosure
  )
}

#' @rdname summary.fedstan_genome_fit
#' @export
genome_export <- function(scan, path, tau = NULL, interval = NULL) {
  if (!inherits(scan, "fedstan_genome_reply") || !is.null(interval)) {
    check_scan(scan)
  }
  call_python("genome_method",
    method = "export", x = scan, path = check_path(path), tau = unname(tau), interval = interval
  )
  invisible(path)
}

#' @rdname summary.fedstan_genome_fit
#' @export
plot.fedstan_genome_fit <- function(x, kind = "manhattan", path = NULL, variants = NULL, level = 0.95,
                                    interval = NULL, ...) {
  check_dots(...)
  draw_figure("genome_plot", path,
    x = x, kind = kind, variants = unname(variants), level = level, interval = interval
  )
}

#' @export
print.fedstan_genome <- function(x, ...) {
  writeLines(x$printed)
  invisible(x)
}
