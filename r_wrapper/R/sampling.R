# Weights, subsets and survey designs, as columns of a site's data.

is_survey <- function(data) {
  inherits(data, c("survey.design", "svyrep.design"))
}

# R drops a plain column's attributes when it selects rows.
take_rows <- function(frame, rows) {
  taken <- frame[rows, , drop = FALSE]
  for (at in seq_along(frame)) {
    for (name in intersect(text_attributes, names(attributes(frame[[at]])))) {
      attr(taken[[at]], name) <- attr(frame[[at]], name, exact = TRUE)
    }
  }
  taken
}

survey_rows <- function(design) {
  if (!inherits(design, "survey.design2") || !is.data.frame(design$variables)) {
    abort(
      "Only a design from survey::svydesign(), with its data in memory, can be used. Give the data frame ",
      "to site_data(), with weights, cluster_by and stratify_by."
    )
  }
  if (!is.null(design$fpc$popsize) || !is.null(design$postStrata)) {
    note(
      "The design's finite population correction and calibration are not used to lower the standard ",
      "errors, so survey's own may be smaller. Its weights are used as they stand."
    )
  }
  rows <- as.data.frame(design$variables)
  stratum <- as.character(design$strata[[1]])
  cluster <- as.integer(factor(design$cluster[[1]]))
  # A subset of a design remembers the clusters that it has lost. Each comes back as a row of no weight.
  left <- tapply(cluster, stratum, function(x) length(unique(x)))
  lost <- tapply(design$fpc$sampsize[, 1], stratum, max) - left
  rows <- take_rows(rows, c(seq_len(nrow(rows)), rep(1, sum(lost))))
  rows[["(weights)"]] <- c(1 / design$prob, numeric(sum(lost)))
  rows[["(cluster)"]] <- c(cluster, max(cluster) + seq_len(sum(lost)))
  rows[["(stratum)"]] <- c(stratum, rep(names(lost), lost))
  rows
}

lonely_rule <- function(design) {
  lonely <- design$fpc$sampsize[, 1] == 1
  population <- design$fpc$popsize
  if (any(lonely) && !is.null(population) && all(population[lonely, 1] == 1)) {
    if (ncol(design$cluster) > 1) {
      note(
        "A cluster that was certain to be drawn adds nothing to the variance here, where survey counts the ",
        "sampling within it. To count that, make it a stratum whose clusters are its second-stage units."
      )
    }
    return("certainty")
  }
  rule <- getOption("survey.lonely.psu", "fail")
  if (identical(rule, "remove")) "certainty" else rule
}

# `weights` and `subset` are expressions, to be found in the data and then in `environment`, as lm() does.
with_rows <- function(data, weights, subset, environment) {
  data <- as_site_data(data, "data")
  if (is.null(weights) && is.null(subset)) {
    return(data)
  }
  rows <- if (is.data.frame(data$data)) data$data
  evaluate <- function(expression, name) {
    tryCatch(eval(expression, rows, environment), error = function(error) {
      mend <- if (is.null(rows)) " The data are a file, so read it first, or name a column in quotes."
      abort(name, " cannot be evaluated: ", conditionMessage(error), ".", mend)
    })
  }
  with_subset(with_weights(data, evaluate(weights, "weights")), evaluate(subset, "subset"))
}

with_weights <- function(data, weights) {
  if (is.null(weights)) {
    return(data)
  }
  if (!is.null(data$weights)) {
    abort("The data have weights already. Give them once.")
  }
  if (!is_string(weights)) {
    if (!is.numeric(weights) || !identical(length(weights), nrow(data$data))) {
      abort("weights must be one number for each row of a data frame, or the name of a column.")
    }
    data$data[["(weights)"]] <- as.vector(weights)
    weights <- "(weights)"
  }
  data$weights <- weights
  data
}

with_subset <- function(data, subset) {
  if (is.null(subset)) {
    return(data)
  }
  rows <- data$data
  if (!is.data.frame(rows)) {
    abort("subset needs a data frame. Read the file first.")
  }
  chosen <- if (is.numeric(subset) || length(subset) == nrow(rows) && is.logical(subset)) {
    stats::na.omit(seq_len(nrow(rows))[subset])
  }
  if (is.null(chosen) || anyDuplicated(chosen)) {
    abort("subset must be TRUE or FALSE for each row, or the numbers of different rows.")
  }
  if (is.null(data$stratify_by)) {
    data$data <- take_rows(rows, chosen)
    return(data)
  }
  # A survey's subgroup keeps the other rows with no weight, since their clusters count in its variance.
  if (!is.null(data$weights) && !is.numeric(rows[[data$weights]])) {
    abort("With subset, weights must name a numeric column of the data frame itself.")
  }
  weights <- if (is.null(data$weights)) rep(1, nrow(rows)) else rows[[data$weights]]
  data$data[["(weights)"]] <- ifelse(seq_len(nrow(rows)) %in% chosen, weights, 0)
  data$weights <- "(weights)"
  data
}
