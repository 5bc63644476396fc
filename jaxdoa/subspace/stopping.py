"""When an iterative method stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.checks import concrete, positive_number, whole_number

_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-6  # Far below sampling error, and above rounding.


class Stopping(NamedTuple):
    """Both are data, so that changing them compiles nothing."""

    tolerance: Array
    max_iterations: Array


def checked_stopping(tolerance: Any, max_iterations: Any, dtype: Any) -> Stopping:
    """The tolerance may be None, for the default of the covariance's precision."""
    is_double = jax.dtypes.canonicalize_dtype(dtype) in (jnp.float64, jnp.complex128)
    if tolerance is None:
        tolerance = _DOUBLE_TOLERANCE if is_double else _SINGLE_TOLERANCE
    if concrete(max_iterations) is not None:
        max_iterations = np.int32(min(whole_number("max_iterations", max_iterations, 1), 2**31 - 1))
    return Stopping(positive_number("tolerance", tolerance), max_iterations)
