# Times one of the R peers on a table of doubles written by speed.py; prints the median in seconds.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
rows <- as.integer(arguments[3])
repeats <- as.integer(arguments[4])
table <- matrix(readBin(arguments[2], "double", rows * 9), rows, byrow = TRUE)
data <- data.frame(y = table[, 1], table[, -1])

with_quantreg <- function(se) {
  function() summary(quantreg::rq(y ~ ., data = data, method = "fn"), se = se)
}
run <- switch(peer,
  ker = with_quantreg("ker"),
  nid = with_quantreg("nid"),
  conquer = function() conquer::conquer(table[, -1], table[, 1], ci = "bootstrap")
)
invisible(loadNamespace(if (peer == "conquer") "conquer" else "quantreg"))
cat(median(replicate(repeats, system.time(run())[["elapsed"]])))
