test_that("install_fedstan builds from the bundled code, and later sessions find it", {
  home <- normalizePath(withr::local_tempdir())
  python <- reticulate::py_config()$python
  # The dependencies are borrowed and the index is off, so fedstan can come only from this package.
  borrowed <- reticulate::import("sysconfig")$get_path("purelib")
  fresh <- c(
    R_USER_DATA_DIR = home, RETICULATE_PYTHON = NA, PYTHONPATH = borrowed,
    PIP_NO_INDEX = "1", PIP_NO_BUILD_ISOLATION = "0", VIRTUAL_ENV = NA, R_SESSION_INITIALIZED = NA
  )
  said <- new_session(sprintf("install_fedstan(%s, cmdstan = FALSE, extras = NULL)", deparse(python)), fresh)
  expect_null(attr(said, "status"), info = paste(said, collapse = "\n"))

  where <- "cat(nrow(fed_nhanes()), reticulate::import('fedstan')$`__file__`)"
  found <- new_session(where, fresh)
  expect_match(found, paste("5265", home), fixed = TRUE)
  programs <- list.files(file.path(dirname(sub("^5265 ", "", found)), "stan"))
  expect_true(all(c("quantile.stan", "rank.stan") %in% programs))

  overridden <- new_session(where, c(R_USER_DATA_DIR = home, RETICULATE_PYTHON = python))
  expect_match(overridden, "^5265 ")
  expect_false(grepl(home, overridden, fixed = TRUE))
})

test_that("a Python started from R loads its own library", {
  version <- c("-c", shQuote("import ssl, sys; print(sys.version)"))
  python <- reticulate::py_config()$python
  alone <- withr::with_envvar(c(LD_LIBRARY_PATH = NA), system2(python, version, stdout = TRUE))
  expect_identical(system2(python, version, stdout = TRUE), alone)
  expect_identical(reticulate::import("sys")$version, alone)
})

test_that("a Python that cannot be used is refused with the mend", {
  expect_refusal(install_fedstan(python = tempfile()), "Python 3.11 or newer")
  expect_refusal(install_fedstan(extras = "xml"), "parquet")
  code <- "tryCatch(fed_nhanes(), fedstan_python_error = function(error) cat(conditionMessage(error)))"
  said <- new_session(code, c(RETICULATE_PYTHON = tempfile(), R_SESSION_INITIALIZED = NA))
  expect_match(paste(said, collapse = " "), "install_fedstan()", fixed = TRUE)
})

test_that("the value managed asks reticulate for fedstan, even where an environment was built", {
  withr::local_envvar(RETICULATE_PYTHON = "managed", R_USER_DATA_DIR = withr::local_tempdir())
  dir.create(environment_dir(), recursive = TRUE)
  file.create(installed_marker())
  # Stand-ins for reticulate, so that nothing is downloaded and any version can be played.
  choose_with <- function(exports) {
    asked <- NULL
    record <- function(packages, ...) asked <<- packages
    stand_ins <- list(
      `::` = function(...) function(...) FALSE,
      getNamespaceExports = function(...) exports,
      getExportedValue = function(...) record
    )
    environment(choose_python) <- list2env(stand_ins, parent = environment(choose_python))
    choose_python()
    asked
  }
  expect_identical(choose_with("py_require"), requirement())
  expect_refusal(choose_with("import"), "reticulate 1.41 or later")
})
