"""The Python side of the R package. Internal.

Requests and answers cross as bytes in R's own serialisation format, so no missing value, digit or encoding
depends on how a version of reticulate converts it.
"""
