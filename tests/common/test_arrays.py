"""The small helpers on arrays."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fedstan.common.arrays import median


@settings(max_examples=50)
@given(arrays(float, array_shapes(max_dims=2), elements=st.floats(-1e6, 1e6)))
def test_the_median_is_numpys(values):
    np.testing.assert_array_equal(median(values), np.median(values, axis=-1))
