"""Capon's (1969) beamformer, of least variance: its power is ``1 / aᴴ R⁻¹ a``."""

import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import congruence, diagonal, scaled, total
from jaxdoa.subspace.fit import loaded
from jaxdoa.subspace.normalization import NormalizedCov


def null_form(cov: NormalizedCov) -> Array:
    """``R⁻¹ / tr R⁻¹``, which is least where the power is most."""
    inverse = _inverse(cov)
    return scaled(inverse, 1 / total(diagonal(inverse))[None, None])


def power(cov: NormalizedCov, null: Array, gain: Array) -> Array:
    """The spectrum ``(G, B)`` where that form is ``null``, and ``aᴴ a`` is ``gain``."""
    live = total(cov.is_live.astype(null.dtype))
    return (live / total(diagonal(_inverse(cov))))[None] / (jnp.maximum(null, 1e-12) * gain)


def _inverse(cov: NormalizedCov) -> Array:
    return congruence(
        jnp.nan_to_num(invert(loaded(cov)[0])[0]), cov.is_live.astype(cov.scale.dtype)
    )
