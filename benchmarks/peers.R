# What an R user would run in fedstan's place. Arguments: the peer, a table written by speed.py, and then
# its rows, its columns and the number of repeats. Prints the median time in seconds.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
sizes <- as.integer(arguments[3:5])
table <- matrix(readBin(arguments[2], "double", sizes[1] * sizes[2]), sizes[1], byrow = TRUE)
data <- data.frame(y = table[, 1], table[, -1])

with_quantreg <- function(se, rows = data) {
  function() summary(quantreg::rq(y ~ ., data = rows, method = "fn"), se = se)
}
run <- switch(peer,
  ker = with_quantreg("ker"),
  nid = with_quantreg("nid"),
  scan = function() for (k in 1:100) with_quantreg("nid", data.frame(y = table[, k], table[, -(1:100)]))(),
  conquer = function() conquer::conquer(table[, -1], table[, 1], ci = "bootstrap"),
  glm = function() summary(glm(y ~ ., binomial, data))
)
invisible(loadNamespace(switch(peer, conquer = "conquer", glm = "stats", "quantreg")))
cat(median(replicate(sizes[3], system.time(run())[["elapsed"]])))
