library(testthat)
library(fedstan)

test_check("fedstan")
