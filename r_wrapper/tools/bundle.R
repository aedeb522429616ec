# Copy the Python package from a clone into the R package. Links would not survive on Windows.
bundle <- function(clone, destination) {
  below <- function(top) file.path(top, list.files(file.path(clone, top), recursive = TRUE))
  inside <- c(below("fedstan"), below("stan"))
  files <- c("pyproject.toml", "README.md", "LICENSE", inside[!grepl("__pycache__", inside, fixed = TRUE)])
  unlink(destination, recursive = TRUE)
  for (folder in unique(dirname(file.path(destination, files)))) {
    dir.create(folder, recursive = TRUE, showWarnings = FALSE)
  }
  stopifnot(file.copy(file.path(clone, files), file.path(destination, files)))
}

# Run as a script, it takes the two folders.
if (sys.nframe() == 0) {
  do.call(bundle, as.list(commandArgs(trailingOnly = TRUE)))
}
