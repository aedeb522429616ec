"""The quantile model: its declaration, its objective and their kernels."""

from fedstan.models.quantile.model import Quantile, QuantileFamily
