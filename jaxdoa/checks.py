"""Checks of shapes and options. Values are judged trial by trial, in `subspace.screening`."""

import difflib
import math
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def concrete(value: Any) -> np.ndarray | None:
    """The numbers in ``value``, or None under `jit` or `vmap`, where they are not known."""
    if isinstance(value, jax.core.Tracer):
        value = lax.stop_gradient(value)  # Under `grad` alone they are known.
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """``value`` as an int, which has to be known before compiling."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} sets a shape, so it cannot be traced; make it static in jit")
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} is {value!r}; it must be a whole number, at least {least}")
    return operator.index(value)


def positive_number(name: str, value: Any) -> Any:
    """``value``, if it is traced, or finite and above zero."""
    if isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < math.inf:
        raise ValueError(f"{name} is {value!r}; it must be a number above zero")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """``value``, if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; {suggestion(value, choices)}")
    return value


def closest(mistake: Any, choices: Collection[str]) -> str | None:
    """The choice that was probably meant, if any is close."""
    return next(iter(difflib.get_close_matches(str(mistake).lower(), list(choices), n=1)), None)


def suggestion(mistake: Any, choices: Collection[str]) -> str:
    """The choices, led by the one that was probably meant."""
    close, listed = closest(mistake, choices), f"choose from {', '.join(choices)}"
    return f"did you mean {close!r}? Otherwise {listed}" if close else listed


def as_real(name: str, values: Any) -> Array:
    """A floating-point array of at least single precision."""
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but the values are complex")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def as_complex(values: Array) -> Array:
    """complex128 for double-precision input, and complex64 for any other."""
    is_double = values.dtype in (jnp.float64, jnp.complex128)
    return values.astype(jnp.complex128 if is_double else jnp.complex64)


def checked_covariance(covariance: Any, num_sensors: int | None = None) -> Array:
    """An array of shape ``(..., M, M)``."""
    if not isinstance(covariance, (Array, np.ndarray)):
        covariance = jnp.asarray(covariance)
    shape = covariance.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"the covariance has shape {shape}, which is not (..., M, M); if these are "
            "snapshots, pass jaxdoa.sample_covariance(snapshots)"
        )
    if num_sensors not in (None, shape[-1]):
        raise ValueError(
            f"the covariance is {shape[-1]} x {shape[-1]}, but the array has {num_sensors} "
            "sensors; check the array's size, and that the snapshots were (..., M, N) and not "
            "transposed"
        )
    return covariance


def checked_num_sources(num_sources: Any, num_sensors: int) -> int:
    """L, between 1 and M - 1."""
    count = whole_number("num_sources", num_sources, least=1)
    if count >= num_sensors:
        raise ValueError(
            f"num_sources is {count}, but {num_sensors} sensors can find at most "
            f"{num_sensors - 1} sources; ask for fewer"
        )
    return count
