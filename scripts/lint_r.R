# Lint every R file that git tracks or would track, and fail on any lint.
listing <- c("ls-files", "--cached", "--others", "--exclude-standard")
files <- system2("git", listing, stdout = TRUE)
stopifnot(is.null(attr(files, "status")))
files <- files[grepl("[.](r|rmd)$", tolower(files)) & file.exists(files)]

# lintr looks up a package's own functions in its installed namespace.
if (file.exists("r_wrapper/DESCRIPTION")) {
  scratch <- tempfile("library")
  dir.create(scratch)
  install <- c("CMD", "INSTALL", "-l", shQuote(scratch), "r_wrapper")
  r <- file.path(R.home("bin"), "R")
  output <- system2(r, install, stdout = TRUE, stderr = TRUE)
  if (!is.null(attr(output, "status"))) {
    stop(paste(output, collapse = "\n"))
  }
  .libPaths(c(scratch, .libPaths()))
}

count <- 0
for (file in files) {
  lints <- lintr::lint(file)
  if (length(lints) > 0) {
    print(lints)
  }
  count <- count + length(lints)
}
message(count, " lints in ", length(files), " R files")
quit(status = as.integer(count > 0))
