"""Checks of shapes and options. Values are judged trial by trial, in `subspace.normalization`."""

import contextlib
import difflib
import math
import operator
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.devices import is_on_host, namespace


class RealSamplesWarning(Warning):
    """Real numbers were taken as complex baseband, in which they tell no angle from its mirror."""


def warn_if_real(values: Any, name: str) -> None:
    """Warn if the first trial has no imaginary part. A diagonal matrix needs none."""
    is_real = values.dtype.kind != "c"
    if is_on_host(values) and values.size and (is_real or name == "samples"):
        first = np.asarray(values)[(0,) * (values.ndim - 2)]
        is_real = not first.imag.any() and np.count_nonzero(first) > len(first)
    if is_real:
        warnings.warn(
            f"the {name} are real, so each source has a mirror image and close pairs collapse to "
            "0 degrees; pass complex baseband (scipy.signal.hilbert gives it for a narrow band), "
            "or use estimate_wideband",
            RealSamplesWarning,
            stacklevel=3,
        )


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


def finite_numbers(name: str, value: Any, kinds: str = "iuf") -> np.ndarray:
    """As float64; as complex128 if ``kinds`` allows complex numbers."""
    try:
        numbers = np.array(value)
    except ValueError:
        numbers = np.array(math.nan)
    if numbers.dtype.kind not in kinds or not np.isfinite(numbers).all():
        raise ValueError(f"{name} is {value!r}; it must hold finite numbers, in rows of one length")
    return numbers.astype(complex if "c" in kinds else float)


def true_or_false(name: str, value: Any) -> bool:
    """``value`` as a switch, which has to be known before compiling."""
    if isinstance(value, (jax.core.Tracer, list, tuple, str)) or np.size(value) != 1:
        raise ValueError(f"{name} is {value!r}; it must be True or False, and is never traced")
    return bool(value)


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


def as_array(values: Any) -> Any:
    """JAX's arrays and NumPy's as they are, which copies and compiles nothing."""
    return values if isinstance(values, (Array, np.ndarray)) else as_numbers(values)


def as_numbers(values: Any) -> Any:
    """`jnp.asarray`, but in NumPy where that can stand in."""
    if isinstance(values, Array):
        return namespace(values).asarray(values)
    with contextlib.suppress(TypeError):  # A list may hold traced values.
        if (array := np.asarray(values)).dtype.kind in "biufc":
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    return jnp.asarray(values)


def as_real(name: str, values: Any) -> Array:
    """A floating-point array of at least single precision, as from `as_numbers`."""
    array = as_numbers(values)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but the values are complex")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    return array if array.dtype.itemsize >= 4 else array.astype(np.float32)


def as_complex(values: Array) -> Array:
    """complex128 for double-precision input, and complex64 for any other."""
    is_double = values.dtype in (jnp.float64, jnp.complex128)
    return values.astype(np.complex128 if is_double else np.complex64, copy=False)


def checked_covariance(covariance: Any, num_sensors: int | None = None) -> Array:
    """An array of shape ``(..., M, M)``."""
    covariance = as_array(covariance)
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


def checked_num_sources(num_sources: Any, size: int, num_sensors: int | None = None) -> int:
    """L, between 1 and ``size - 1``. That size is the number of sensors, or of their coarray's."""
    count = whole_number("num_sources", num_sources, least=1)
    if count >= size:
        raise ValueError(
            f"num_sources is {count}, but {num_sensors or size} sensors can find at most "
            f"{size - 1} sources; ask for fewer"
        )
    return count
