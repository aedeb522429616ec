bundled_python <- function() {
  folder <- system.file("python", package = "fedstan")
  if (!nzchar(folder)) {
    abort(
      "This copy of the R package lacks its Python code. In a whole clone, run R CMD INSTALL r_wrapper, ",
      "or build a tarball with scripts/build_r_package.sh FOLDER.",
      class = "fedstan_python_error"
    )
  }
  folder
}

environment_dir <- function() {
  file.path(tools::R_user_dir("fedstan", "data"), paste0("python-", own_version()))
}

environment_python <- function() {
  file.path(environment_dir(), if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

# Written last, so that an interrupted installation is never taken for a whole one.
installed_marker <- function() {
  file.path(environment_dir(), "fedstan-installed")
}

suitable_python <- function(python) {
  # reticulate embeds Python, which takes a shared library.
  probe <- paste(
    "import os, sys, sysconfig, venv; get = sysconfig.get_config_var;",
    "folder = get('LIBDIR') or ''; stem = 'libpython' + (get('LDVERSION') or '');",
    "found = any(os.path.exists(os.path.join(folder, stem + end)) for end in ('.so', '.dylib'));",
    "shared = found or os.name == 'nt' or get('Py_ENABLE_SHARED') or get('PYTHONFRAMEWORK');",
    "sys.exit(sys.version_info < (3, 11) or not shared)"
  )
  names <- if (is.null(python)) c("python3", paste0("python3.", 14:11), "python") else path.expand(python)
  for (path in Filter(nzchar, Sys.which(names))) {
    if (system2(path, c("-c", shQuote(probe)), stdout = FALSE, stderr = FALSE) == 0) {
      return(path)
    }
  }
  abort(
    "fedstan needs Python 3.11 or newer with a shared library, and found none as ", toString(names), ". ",
    "Install one (on Debian: python3-venv and python3-dev), or name it with python =.",
    class = "fedstan_python_error"
  )
}

run_step <- function(python, arguments, failure) {
  if (system2(python, shQuote(arguments)) != 0) {
    abort(failure, class = "fedstan_python_error")
  }
}

#' Build the Python environment
#'
#' Run this once. It makes a private Python environment under
#' `tools::R_user_dir("fedstan", "data")` and installs into it the copy of fedstan that is inside this R
#' package. Its dependencies come through pip, and so through your site's mirror. Later sessions find the
#' environment by themselves, unless `RETICULATE_PYTHON` names another Python.
#'
#' @param python The Python, 3.11 or newer, to build from. By default, the first suitable one on the path.
#' @param cmdstan Whether to provide CmdStan and compile the programs, which takes a few minutes. Only a
#'   target site that uses `sampler = "stan"` needs them. The environment variables `FEDSTAN_CMDSTAN_ROUTE`
#'   and `FEDSTAN_CMDSTAN_ARCHIVE` choose where CmdStan comes from.
#' @param extras The file formats to support besides text, PLINK and Parquet: any of `"excel"`,
#'   `"readstat"` (Stata, SAS and SPSS), `"rds"` and `"genome"` (genotypes in `.pgen` and BGEN files).
#' @param wheel The path of a platform wheel of this version of fedstan, to install instead. It carries the
#'   compiled Stan programs, so neither CmdStan nor a compiler is needed.
#' @return The path of the environment's Python, invisibly.
#' @examples
#' \dontrun{
#' install_fedstan()
#' install_fedstan(cmdstan = FALSE) # enough for a source site
#' }
#' @export
install_fedstan <- function(python = NULL, cmdstan = is.null(wheel),
                            extras = c("parquet", "excel", "readstat", "rds"), wheel = NULL) {
  if (!is.null(python) && !is_string(python)) {
    abort("python must be the path of one Python.")
  }
  if (!isTRUE(cmdstan) && !isFALSE(cmdstan)) {
    abort("cmdstan must be TRUE or FALSE.")
  }
  formats <- c(eval(formals(install_fedstan)$extras), "genome")
  if (!all(extras %in% formats)) {
    abort("extras must be among ", toString(formats), ".")
  }
  ours <- paste0("fedstan-", own_version(), "-")
  if (!is.null(wheel) && !(is_string(wheel) && file.exists(wheel) && startsWith(basename(wheel), ours))) {
    abort("wheel must be the path of a file whose name starts with ", ours, ".")
  }
  demote_system_libraries()
  base <- suitable_python(python)
  origin <- if (is.null(wheel)) bundled_python() else normalizePath(wheel)
  own <- environment_python()
  unlink(installed_marker())
  run_step(
    base, c("-m", "venv", "--clear", environment_dir()),
    "Python could not make an environment; its reason is above. On Debian, install python3-venv."
  )
  wanted <- paste0(origin, if (length(extras) > 0) paste0("[", paste(extras, collapse = ","), "]"))
  message("Installing fedstan and its dependencies in ", environment_dir())
  run_step(
    own, c("-m", "pip", "install", "--quiet", "--disable-pip-version-check", wanted),
    "pip could not install fedstan; its reason is above. Check that it can reach your package mirror."
  )
  file.create(installed_marker())
  if (cmdstan) {
    run_step(
      file.path(dirname(own), "fedstan"), "setup",
      paste(
        "CmdStan could not be set up; the reason is above. Mend that and run install_fedstan() again.",
        "Meanwhile everything works with sampler = \"metropolis\"."
      )
    )
  }
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    message("RETICULATE_PYTHON is set, and overrides this environment until you unset it.")
  } else if (reticulate::py_available()) {
    message("Python is already running. Restart R to use the new environment.")
  }
  invisible(own)
}
