session <- new.env()

own_version <- function() {
  unname(getNamespaceVersion("fedstan"))
}

# R puts the system's library folders first, so a Python from pyenv or conda would load the system's
# libpython in place of its own and lose modules such as ssl. The loader searches those folders anyway.
demote_system_libraries <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  system <- grepl("^(/usr)?/lib(64|/[^/]*-linux-[^/]*)?/?$", folders)
  if (any(system)) {
    Sys.setenv(LD_LIBRARY_PATH = paste(folders[!system], collapse = ":"))
  }
}

# What reticulate is asked for when it manages the environment. pip cannot add the extras there later.
requirement <- function() {
  address <- utils::URLencode(sub("^/", "", bundled_python()))
  paste0("fedstan[", paste(eval(formals(install_fedstan)$extras), collapse = ","), "] @ file:///", address)
}

# The value "managed" names no Python: it asks reticulate to build an environment from py_require().
python_named <- function() {
  !Sys.getenv("RETICULATE_PYTHON") %in% c("", "managed")
}

environment_in_use <- function() {
  !nzchar(Sys.getenv("RETICULATE_PYTHON")) && file.exists(installed_marker())
}

choose_python <- function() {
  if (python_named() || reticulate::py_available()) {
    return()
  }
  if (environment_in_use()) {
    reticulate::use_python(environment_python(), required = TRUE)
  } else if ("py_require" %in% getNamespaceExports("reticulate")) {
    getExportedValue("reticulate", "py_require")(requirement(), python_version = ">=3.11")
    # reticulate's own check does not recognise a package that was asked for by its address.
    if (!nzchar(Sys.getenv("RETICULATE_CHECK_REQUIRED_PACKAGES"))) {
      Sys.setenv(RETICULATE_CHECK_REQUIRED_PACKAGES = "0")
      on.exit(Sys.unsetenv("RETICULATE_CHECK_REQUIRED_PACKAGES"))
    }
    reticulate::py_available(initialize = TRUE)
  } else if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    abort(
      "RETICULATE_PYTHON is \"managed\", which needs reticulate 1.41 or later. Update reticulate, or unset ",
      "the variable and run install_fedstan().",
      class = "fedstan_python_error"
    )
  } else {
    abort(
      "fedstan's Python environment has not been built. Run install_fedstan() once, ",
      "or set RETICULATE_PYTHON to a Python that holds fedstan.",
      class = "fedstan_python_error"
    )
  }
}

bridge <- function() {
  if (is.null(session$bridge)) {
    demote_system_libraries()
    choose_python()
    session$bridge <- tryCatch(
      reticulate::import("fedstan.bridge.calls"),
      error = function(error) {
        abort(
          "Python could not load fedstan: ", trimws(conditionMessage(error)), "\n",
          "Run install_fedstan() and restart R. If RETICULATE_PYTHON is set, or another package starts ",
          "Python first, that Python must hold fedstan.",
          class = "fedstan_python_error"
        )
      }
    )
  }
  session$bridge
}

# In the C locale the bytes are left alone: R would replace them with escapes, and Python reads UTF-8.
as_utf8 <- function(x) {
  if (is.character(x)) {
    x[] <- enc2utf8(x)
  } else if (is.list(x)) {
    kept <- attributes(x)
    x <- lapply(unclass(x), as_utf8)
    attributes(x) <- kept
  }
  for (name in intersect(names(attributes(x)), c("names", "levels", "labels", "order", "na_values"))) {
    attr(x, name) <- as_utf8(attr(x, name))
  }
  x
}

# Values cross as serialised bytes, because reticulate's own conversion corrupts NA.
to_bytes <- function(x) {
  if (!l10n_info()[["UTF-8"]] && !Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")) {
    x <- as_utf8(x)
  }
  serialize(x, NULL, version = 2)
}

call_python <- function(.name, ..., .function = NULL) {
  request <- to_bytes(list(name = .name, version = own_version(), arguments = lapply(list(...), bare_result)))
  answer <- unserialize(bridge()$call(request, .function))
  for (message in answer$warnings) {
    warning(warningCondition(message, class = "fedstan_warning"))
  }
  if (!is.null(answer$error)) {
    abort(answer$error$message, class = answer$error$class)
  }
  answer$value
}

# Python rebuilds a result from its state alone, whatever else the user has put in the list.
bare_result <- function(x) {
  if (inherits(x, c("fedstan_estimate", "fedstan_message", "fedstan_scan"))) {
    return(structure(list(state = x[["state"]]), class = class(x)))
  }
  x
}

each <- function(items) {
  structure(lapply(items, bare_result), class = "fedstan_each")
}

# The guard of the help pages' examples. It starts Python only if one has been chosen or built.
python_ready <- function() {
  chosen <- python_named() || environment_in_use()
  chosen && !inherits(tryCatch(bridge(), fedstan_python_error = identity), "error")
}
