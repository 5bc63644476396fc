"""When an iterative method stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.checks import concrete, positive_number, whole_number


class Stopping(NamedTuple):
    """Both are data, so that changing them compiles nothing."""

    tolerance: Array
    max_iterations: Array


def checked_stopping(tolerance: Any, max_iterations: Any, dtype: Any, method: str) -> Stopping:
    """Users' limits, or the defaults for the method and the covariance's precision."""
    is_double = jax.dtypes.canonicalize_dtype(dtype) in (jnp.float64, jnp.complex128)
    if tolerance is None:
        tolerance = 1e-6 if is_double else 1e-4
    if max_iterations is None:
        max_iterations = 100 if method in ("ml", "sbl", "wsf") else 500
    if concrete(max_iterations) is not None:
        max_iterations = np.int32(min(whole_number("max_iterations", max_iterations, 1), 2**31 - 1))
    return Stopping(positive_number("tolerance", tolerance), max_iterations)
