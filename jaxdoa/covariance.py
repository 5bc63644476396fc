"""From snapshots to covariances."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.checks import (
    as_array,
    as_complex,
    checked_covariance,
    true_or_false,
    warn_if_real,
    whole_number,
)
from jaxdoa.linalg.gram import gram
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.target import Footprint, nominal
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.shapes import Covariances, Shaped

_CPU_CHUNK_ELEMENTS = 2**17  # A megabyte of snapshots, which stays in a core's cache.


def sample_covariance(snapshots: Shaped[ArrayLike, "... M N"]) -> Shaped[Array, "... M M"]:
    """``X Xᴴ / N`` of complex baseband: sensors, then time. No mean is removed.

    Args:
        snapshots: ``(..., M, N)``. Real ones get a warning, as they tell no angle from its mirror
            image.

    Returns:
        Hermitian matrices ``(..., M, M)``, in the snapshots' precision.

    >>> sample_covariance([[1, 1j], [1, -1j]]).real.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    values = checked_snapshot_matrices(snapshots)
    return map_trials(
        _sample_covariance, None, values, values.shape[:-2], snapshot_footprint(values)
    )


def checked_snapshot_matrices(snapshots: ArrayLike) -> Array:
    """An array of shape ``(..., M, N)``."""
    values = as_array("snapshots", snapshots)
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise ValueError(
            f"snapshots have shape {values.shape}; pass (..., M, N) with N of at least 1, as "
            "snapshot[:, None] for a single one"
        )
    warn_if_real(values, "samples")
    return values


def snapshot_footprint(snapshots: Array) -> Footprint:
    """For a stage that works along the snapshots, and not across the trials."""
    elements = nominal(math.prod(snapshots.shape[-2:]))
    return Footprint(elements, cpu_width=max(1, _CPU_CHUNK_ELEMENTS // elements))


def _sample_covariance(_: None, snapshots: Array) -> Array:
    # The snapshots are the long axis here, and XLA cancels these moves against the caller's.
    return trials_last(gram(as_complex(trials_first(snapshots))) * (1 / snapshots.shape[1]))


def spatial_smoothing(
    cov: Covariances, subarray_size: int, forward_backward: bool = True
) -> Shaped[Array, "... K K"]:
    """The mean covariance of a ULA's overlapping subarrays of K sensors.

    That restores the rank which coherent sources or a single snapshot lack (Shan, Wax and
    Kailath 1985). Estimate from it with ``ula(K, spacing)``; the noise powers then found are means
    over the sensors that were averaged.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        subarray_size: K. Half to two thirds of the sensors is a good size.
        forward_backward: Also average with the reversed, conjugated subarrays (Pillai and Kwon
            1989).

    Returns:
        Hermitian matrices ``(..., K, K)``.

    >>> import numpy as np
    >>> spatial_smoothing(np.diag([1.0, 3, 5]), 2, forward_backward=False).real.tolist()
    [[2.0, 0.0], [0.0, 4.0]]
    """
    values = checked_covariance(cov)
    size = whole_number("subarray_size", subarray_size, least=2)
    if size > values.shape[-1]:
        raise ValueError(
            f"subarray_size is {size}, but there are only {values.shape[-1]} sensors; "
            "half to two thirds of them is a good size"
        )
    footprint, options = (
        Footprint(values.shape[-1] ** 2),
        (size, true_or_false("forward_backward", forward_backward)),
    )
    return map_trials(_smooth, None, values, values.shape[:-2], footprint, *options)


def _smooth(_: None, cov: Array, size: int, forward_backward: bool) -> Array:
    cov = as_complex(cov)
    count = len(cov) - size + 1

    def add_subarray(start: Array, summed: Array) -> Array:
        rows = jax.lax.dynamic_slice_in_dim(cov, start, size, axis=0)
        return summed + jax.lax.dynamic_slice_in_dim(rows, start, size, axis=1)

    mean = jax.lax.fori_loop(0, count, add_subarray, jnp.zeros_like(cov[:size, :size])) / count
    return (mean + mean[::-1, ::-1].conj()) / 2 if forward_backward else mean
