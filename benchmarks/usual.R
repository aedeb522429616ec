# The usual analysis, for held_out.py: a regression at each site, then a random-effects model for each term.
# The arguments are the quantile (NA for logistic regression) and the number of splits. Standard input holds a
# line for each split (its replication, then its row numbers), and then the table.
arguments <- commandArgs(trailingOnly = TRUE)
tau <- if (arguments[1] == "NA") NA else as.numeric(arguments[1])
lines <- readLines(file("stdin"))
first <- seq_len(as.integer(arguments[2]))
splits <- lapply(strsplit(lines[first], " "), as.integer)
rows <- utils::read.csv(text = lines[-first])

at_site <- function(split) {
  own <- rows[split[-1], ]
  fit <- if (is.na(tau)) {
    summary(stats::glm(y ~ ., stats::binomial, own))
  } else {
    summary(quantreg::rq(y ~ ., tau, own, method = "fn"), se = "ker")
  }
  stats::coef(fit)[-1, 1:2]
}

# The target comes first, and its held-out rows second.
one_term <- function(term, fits) {
  sites <- vapply(fits, function(fit) fit[term, ], numeric(2))
  pooled <- metafor::rma(sites[1, -2], sei = sites[2, -2], control = list(stepadj = 0.5, maxiter = 1000))
  shrunk <- metafor::blup(pooled)
  estimate <- c(sites[1, 1:2], shrunk$pred[1], pooled$b)
  arm <- stats::qnorm(0.975) * c(sites[2, 1:2], shrunk$se[1], pooled$se)
  method <- c("target", "check", "metafor target", "metafor mean")
  data.frame(term, method, estimate, conf_low = estimate - arm, conf_high = estimate + arm)
}

found <- lapply(split(splits, vapply(splits, `[`, integer(1), 1)), function(sites) {
  fits <- lapply(sites, at_site)
  cbind(replication = sites[[1]][1], do.call(rbind, lapply(rownames(fits[[1]]), one_term, fits)))
})
utils::write.csv(do.call(rbind, found), row.names = FALSE)
