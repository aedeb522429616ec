abort <- function(..., class = character()) {
  stop(errorCondition(paste0(...), class = c(class, "fedstan_error")))
}

# Where R itself would do otherwise.
note <- function(...) {
  text <- paste0(paste(strwrap(paste0(...)), collapse = "\n"), "\n")
  message(structure(list(message = text, call = NULL), class = c("fedstan_note", "message", "condition")))
}

# A misspelt option must not be ignored: `levl = 0.9` would silently give 95% intervals.
check_dots <- function(...) {
  if (...length() > 0) {
    given <- if (is.null(...names())) character(...length()) else ...names()
    given[is.na(given) | !nzchar(given)] <- "(unnamed)"
    abort("Unused argument: ", toString(given), ". Check its name against the help page.")
  }
}

check_class <- function(x, class, name, mend) {
  if (!inherits(x, class)) {
    abort(name, " is of class ", class(x)[1], ". Give ", mend, ".")
  }
  x
}

is_string <- function(x) {
  is.character(x) && length(x) == 1 && !is.na(x)
}

check_path <- function(path) {
  if (!is_string(path) || !nzchar(path)) {
    abort("path must be one file name.")
  }
  path.expand(unname(path))
}
