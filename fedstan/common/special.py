"""Special functions for the steps that a source takes. SciPy's take longer to import than a reply to compute."""

import math
from statistics import NormalDist

import numpy as np

from fedstan.common.arrays import Array

normal_quantile = NormalDist().inv_cdf


def normal_below(values: Array) -> Array:
    """The standard normal distribution function."""
    scaled = (values / -math.sqrt(2)).tolist()
    return np.fromiter(map(math.erfc, scaled), float, len(scaled)) / 2


def chi_squared_tail(freedom: float, statistic: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, statistic))
