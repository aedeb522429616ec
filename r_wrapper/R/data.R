#' A site's data, with its own reading options
#'
#' Wherever fedstan takes data, it takes a data frame, the path of a file, or `site_data()`: one of those with
#' options. Files may be delimited text, PLINK text, Parquet, xlsx, Stata, SAS, SPSS or RDS.
#'
#' A labelled column from haven is a factor if nearly every value has a label, and numeric otherwise; its
#' user-defined missing values are missing. So are the texts `""`, `"NA"`, `"N/A"`, `"NaN"`, `"null"` and
#' `"."`, unless they are levels of a factor. Dates, lists and matrices are refused if the model uses them.
#'
#' @param data A data frame, a path, a `mids` object from `mice::mice()`, or a design from
#'   `survey::svydesign()`, whose weights, first-stage clusters and strata are used.
#' @param join More data frames or paths about the same people.
#' @param id The column that identifies a person. `IID` is the default when every table has it.
#' @param rename The model's name for each of the site's columns: `c(gender = "sex")`.
#' @param levels The model's value for each of the site's: `list(sex = c(M = "Male", F = "Female"))`.
#' @param missing Codes that mean missing: `list(age = c(-9, 999))`.
#' @param unseen `"refuse"` a level that the target never saw, or `"drop"` its rows and count them.
#' @param flip Genotype columns to read as 2 minus the count.
#' @param sheet The worksheet, when several hold a table.
#' @param encoding,separator,decimal For text files, when the file leaves them open.
#' @param skip The number of lines above the header, when it is not found unaided.
#' @param adjust_for Terms that only this site has, as text: `c("PC1", "factor(centre)")`. They are fitted
#'   here, and neither their values nor their coefficients leave.
#' @param weights,cluster_by,stratify_by The names of the columns that hold sampling weights; groups of rows
#'   that are not independent, such as families, people seen several times or primary sampling units; and a
#'   survey's strata.
#' @param skip_under The number of rows under the header that describe the columns.
#' @param lonely_psu What a stratum with one cluster adds to the variance, as in survey: `"fail"` refuses it,
#'   `"certainty"` adds nothing, `"adjust"` adds its distance from the mean of all clusters, and `"average"`
#'   adds the other strata's average. By default it fails; for a survey design, a cluster that was certain to
#'   be drawn adds nothing, and otherwise `options(survey.lonely.psu)` decides.
#' @param incomplete `"drop"` the rows that lack a predictor, or `"weight"` each complete row by the inverse
#'   of its chance of being complete, given the outcome and the model's other columns.
#' @param imputed_by The column that numbers completed copies of the rows, such as `".imp"` in
#'   `mice::complete(imputed, "long", include = TRUE)`. Each copy is fitted, and Rubin's rules make one result
#'   of them. A `mids` object needs no such column.
#' @param genotypes The path of a `.bed`, `.pgen` or `.bgen` file, or several, whose people are matched on
#'   `id`. A formula may then name a variant and the allele to count, as in `rs7903146_T`.
#' @return Data for any step. Nothing is read until a model needs it.
#' @examples
#' site_data("phenotypes.csv", join = "genotypes.raw", rename = c(eid = "IID"), missing = list(age = -9))
#' @export
site_data <- function(data, join = list(), id = NULL, rename = NULL, levels = NULL, missing = NULL,
                      unseen = "refuse", flip = NULL, sheet = NULL, encoding = NULL, separator = NULL,
                      decimal = NULL, skip = NULL, adjust_for = NULL, weights = NULL, cluster_by = NULL,
                      stratify_by = NULL, skip_under = NULL, lonely_psu = NULL, incomplete = "drop",
                      imputed_by = NULL, genotypes = NULL) {
  if (inherits(data, "mids")) {
    if (!is.null(imputed_by)) {
      abort("A mids object numbers its own copies. Remove imputed_by.")
    }
    data <- imputed_rows(data)
    imputed_by <- ".imp"
  }
  drawn <- list(weights = weights, cluster_by = cluster_by, stratify_by = stratify_by)
  if (is_survey(data)) {
    if (length(unlist(drawn)) > 0) {
      abort("A survey design has its own weights, clusters and strata. Remove yours.")
    }
    design <- data
    data <- survey_rows(design)
    lonely_psu <- if (is.null(lonely_psu)) lonely_rule(design) else lonely_psu
    drawn[] <- list("(weights)", "(cluster)", "(stratum)")
  }
  join <- if (is.data.frame(join)) list(join) else unname(as.list(join))
  for (source in c(list(data), join)) {
    if (!is.data.frame(source) && !is_string(source)) {
      abort("Data must be a data frame or the path of one file, not ", class(source)[1], ".")
    }
  }
  if (is.list(missing)) {
    missing <- lapply(missing, unname)
  }
  structure(
    list(
      data = data, join = join, id = id, rename = rename, levels = levels, missing = missing, unseen = unseen,
      flip = unname(flip), sheet = sheet, encoding = encoding, separator = separator, decimal = decimal,
      skip = skip, adjust_for = unname(adjust_for), weights = drawn$weights, cluster_by = drawn$cluster_by,
      stratify_by = drawn$stratify_by, skip_under = skip_under, lonely_psu = lonely_psu,
      incomplete = incomplete, imputed_by = imputed_by, genotypes = unname(genotypes)
    ),
    class = "fedstan_data"
  )
}

# The original rows as copy 0, and then each completed copy.
imputed_rows <- function(imputed) {
  if (!requireNamespace("mice", quietly = TRUE)) {
    abort("Reading a mids object needs the mice package. Install it.")
  }
  rows <- mice::complete(imputed, "long", include = TRUE)
  for (name in names(imputed$data)) {
    attr(rows[[name]], "label") <- attr(imputed$data[[name]], "label", exact = TRUE)
  }
  rows
}

#' @export
print.fedstan_data <- function(x, ...) {
  describe <- function(source) if (is.data.frame(source)) paste(nrow(source), "rows in memory") else source
  cat("fedstan site data: ", toString(vapply(c(list(x$data), x$join), describe, "")), "\n", sep = "")
  invisible(x)
}

#' Adults of NHANES 2017-2018
#'
#' The survey is by the US National Center for Health Statistics and is in the public domain. This extract
#' comes from the table that Russell Poldrack assembled for his `nhanes` package. It has no survey weights, so
#' its analyses are illustrations, not national estimates.
#'
#' @return A data frame of 5,265 people, with missing values kept: `group` (race and Hispanic origin),
#'   `diabetes` (0 or 1), `age` (years, up to 80), `sex`, `waist` (cm), `bmi`, `hdl` and `cholesterol`
#'   (mg/dL), and `sbp` (systolic blood pressure, mmHg).
#' @examplesIf fedstan:::python_ready()
#' table(fed_nhanes()$group)
#' @export
fed_nhanes <- function() {
  call_python("nhanes")
}

# The values and the few attributes that give them meaning. fedstan/r.py keeps the same ones.
plain_column <- function(column, rows) {
  if (inherits(column, c("Date", "POSIXt", "difftime", "Period", "Duration", "Interval"))) {
    return(structure(logical(rows), class = "Date"))
  }
  atomic <- typeof(column) %in% c("logical", "integer", "double", "character")
  if (!atomic || length(unclass(column)) != rows) {
    return(structure(logical(rows), class = "nested"))
  }
  kept <- attributes(column)[c("levels", "labels", "na_values", "na_range", "class")]
  texts <- lapply(Filter(is_string, attributes(column)[text_attributes]), as.vector)
  attributes(column) <- c(Filter(length, kept), texts)
  column
}

# A column's label, and the format by which haven shows that its numbers count months or weeks.
text_attributes <- c("label", "format.stata", "format.sas", "format.spss")

as_site_data <- function(data, name) {
  if (inherits(data, "fedstan_data")) {
    return(data)
  }
  if (!is.data.frame(data) && !is_string(data) && !is_survey(data) && !inherits(data, "mids")) {
    abort(name, " is of class ", class(data)[1], ". Give a data frame, one path, or site_data(...).")
  }
  site_data(data)
}

# With `model`, these are the target's data, whose factors decide the coding.
data_request <- function(data, name, model = NULL) {
  data <- as_site_data(data, name)
  convert <- function(source) {
    if (!is.data.frame(source)) {
      return(path.expand(as.vector(source)))
    }
    columns <- lapply(source, plain_column, nrow(source))
    notes <- character()
    withCallingHandlers(
      for (one in if (inherits(model, "fedstan_model")) list(model) else model) {
        columns <- mark_factors(columns, source, one$formula, data)
      },
      fedstan_note = function(said) {
        if (conditionMessage(said) %in% notes) invokeRestart("muffleMessage")
        notes <<- c(notes, conditionMessage(said))
      }
    )
    structure(columns, rows = nrow(source))
  }
  if (is.character(data$genotypes)) {
    data$genotypes <- path.expand(data$genotypes)
  }
  data$join <- lapply(data$join, convert)
  data$data <- convert(data$data)
  data
}

# Refuse factors that model.matrix() would code otherwise, and send text with R's own order of levels.
mark_factors <- function(columns, frame, formula, data) {
  names <- names(frame)
  renamed <- match(tolower(names), tolower(names(data$rename)))
  names[!is.na(renamed)] <- unlist(data$rename)[stats::na.omit(renamed)]
  copies <- if (!is.null(data$imputed_by)) c(data$imputed_by, ".id")
  usable <- setdiff(names, c("", NA, data$id, data$weights, data$cluster_by, data$stratify_by, copies))
  placeholder <- list2DF(stats::setNames(as.list(numeric(length(usable))), usable))
  expanded <- tryCatch(
    stats::terms(formula, data = placeholder),
    error = function(error) abort("The formula cannot be expanded: ", conditionMessage(error), ".")
  )
  factors <- attr(expanded, "factors")
  used <- if (length(factors) > 0) as.list(attr(expanded, "variables"))[-1][rowSums(factors) > 0]
  for (variable in used) {
    use <- factor_call(variable)
    if (!is.name(use$inner)) {
      next
    }
    name <- as.character(use$inner)
    for (at in if (name %in% names) which(names == name) else which(tolower(names) == tolower(name))) {
      check_contrasts(frame[[at]], spelled(use$inner), use)
      if (is.character(columns[[at]])) {
        attr(columns[[at]], "order") <- sort(unique(as.vector(unclass(columns[[at]]))))
        attr(columns[[at]], "use") <- if (use$bare) "bare" else "factor"
      }
    }
  }
  columns
}

check_contrasts <- function(column, name, use) {
  if (use$bare && is.numeric(column) && !inherits(column, "haven_labelled")) {
    if (!is.null(use$ref)) {
      abort(name, " holds numbers. Write relevel(factor(", name, "), ref = ...).")
    }
    return()
  }
  ordered <- is.ordered(column) && !use$unordered
  own <- if (use$keeps_contrasts) attr(column, "contrasts")
  contrasts <- if (is.null(own)) getOption("contrasts")[[1 + ordered]] else own
  if (ordered && is.null(own) && identical(unname(contrasts), "contr.poly")) {
    note(
      name, " is an ordered factor. Each level is compared with the first, where R would use polynomial ",
      "contrasts. The fitted values are the same either way."
    )
  } else if (!identical(unname(contrasts), "contr.treatment")) {
    mend <- if (ordered || !is.null(own)) {
      paste0("Write factor(", name, ", ordered = FALSE)")
    } else {
      "Set options(contrasts = c(\"contr.treatment\", \"contr.poly\"))"
    }
    abort("R would not give ", name, " treatment contrasts, the only kind that fedstan has. ", mend, ".")
  }
  if (anyNA(levels(column))) {
    abort(name, " has NA as a level. Give that level a name, or drop it with factor().")
  }
}
