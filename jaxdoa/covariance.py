"""From snapshots to covariances."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.checks import as_complex, checked_covariance, whole_number
from jaxdoa.linalg.gram import gram


def sample_covariance(snapshots: ArrayLike) -> Array:
    """``X Xᴴ / N`` of snapshots ``(..., M, N)``: sensors, then time. No mean is removed.

    >>> sample_covariance([[1, 1j], [1, -1j]]).real.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    values = jnp.asarray(snapshots)
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise ValueError(
            f"snapshots have shape {values.shape}; pass (..., M, N) with N of at least 1, as "
            "snapshot[:, None] for a single one"
        )
    return _sample_covariance(values)


@jax.jit
def _sample_covariance(snapshots: Array) -> Array:
    return gram(as_complex(snapshots)) * (1 / snapshots.shape[-1])


def spatial_smoothing(cov: ArrayLike, subarray_size: int, forward_backward: bool = True) -> Array:
    """The mean covariance ``(..., K, K)`` of a ULA's overlapping subarrays of K sensors.

    That restores the rank which coherent sources or a single snapshot lack (Shan, Wax and
    Kailath 1985). ``forward_backward`` also averages with the reversed, conjugated subarrays
    (Pillai and Kwon 1989). Estimate from it with ``ula(K, spacing)``; the noise powers then
    found are means over the sensors that were averaged.
    """
    values = checked_covariance(cov)
    size = whole_number("subarray_size", subarray_size, least=2)
    if size > values.shape[-1]:
        raise ValueError(
            f"subarray_size is {size}, but there are only {values.shape[-1]} sensors; "
            "half to two thirds of them is a good size"
        )
    return _smooth(values, size, bool(forward_backward))


@jax.jit(static_argnums=(1, 2))
def _smooth(cov: Array, size: int, forward_backward: bool) -> Array:
    cov = as_complex(cov)
    count = cov.shape[-1] - size + 1

    def add_subarray(start: Array, summed: Array) -> Array:
        rows = jax.lax.dynamic_slice_in_dim(cov, start, size, axis=-2)
        return summed + jax.lax.dynamic_slice_in_dim(rows, start, size, axis=-1)

    mean = jax.lax.fori_loop(0, count, add_subarray, jnp.zeros_like(cov[..., :size, :size])) / count
    return (mean + mean[..., ::-1, ::-1].conj()) / 2 if forward_backward else mean
