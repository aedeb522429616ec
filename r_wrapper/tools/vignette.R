# R CMD INSTALL builds no vignette. This writes its text and code as a page, with base R alone.
escaped <- function(text) {
  gsub("<", "&lt;", gsub("&", "&amp;", text, fixed = TRUE), fixed = TRUE)
}

prose <- function(lines) {
  blocks <- trimws(strsplit(paste(escaped(lines), collapse = "\n"), "\n\n")[[1]])
  blocks <- gsub("[*]([^*]+)[*]", "<em>\\1</em>", gsub("`([^`]+)`", "<code>\\1</code>", blocks))
  heading <- startsWith(blocks, "## ")
  ifelse(heading, sprintf("<h2>%s</h2>", substring(blocks, 4)), sprintf("<p>%s</p>", blocks))
}

chunk <- function(lines) {
  if (!grepl("include = FALSE", lines[1], fixed = TRUE)) c("<pre>", escaped(lines[-1]), "</pre>")
}

install_vignette <- function(source, package) {
  lines <- readLines(source, encoding = "UTF-8")
  title <- sub("^title: \"(.*)\"$", "\\1", grep("^title:", lines, value = TRUE))
  lines <- lines[-seq_len(which(lines == "---")[2])]
  parts <- split(lines[lines != "```"], cumsum(startsWith(lines, "```"))[lines != "```"])
  body <- lapply(parts, function(part) if (startsWith(part[1], "```")) chunk(part) else prose(part))
  page <- sub("Rmd$", "html", basename(source))
  for (folder in c("doc", "Meta")) {
    dir.create(file.path(package, folder), recursive = TRUE, showWarnings = FALSE)
  }
  writeLines(useBytes = TRUE, con = file.path(package, "doc", page), c(
    "<!DOCTYPE html><meta charset=\"utf-8\">",
    "<style>body {max-width: 50em; margin: auto; font-family: sans-serif} pre {background: #f4f4f4}</style>",
    sprintf("<title>%s</title><h1>%s</h1>", title, title),
    "<p>Run the code to see its results. The package's tarball has this page with them.</p>",
    unlist(body)
  ))
  # R writes this index itself only where knitr is installed.
  index <- data.frame(File = basename(source), Title = title, PDF = page, R = "")
  index$Depends <- index$Keywords <- list(character())
  saveRDS(index, file.path(package, "Meta", "vignette.rds"))
}

do.call(install_vignette, as.list(commandArgs(trailingOnly = TRUE)))
