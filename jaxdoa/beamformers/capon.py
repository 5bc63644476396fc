"""Capon's (1969) beamformer, of least variance: its power is ``1 / aᴴ R⁻¹ a``."""

import jax.numpy as jnp
from jax import Array

from jaxdoa.beamformers.scan import Beamformer, Null
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, congruence, diagonal, scaled, total
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.spectrum import FormNull
from jaxdoa.subspace.fit import loaded, noise_ceiling
from jaxdoa.subspace.normalization import NormalizedCov

# Times the least loading. With less, rounding in a singular R would still shape its inverse.
_SINGULAR_LOADING = 32
_TRUE_NULL = 0.02  # Of the form's mean. Other weights would move a null this deep but little.


class Capon(Beamformer):
    """It nulls the other sources, and so has no sidelobes."""

    name = "capon"

    def null_of(self, mesh: Mesh, cov: NormalizedCov) -> FormNull:
        """``R⁻¹ / tr R⁻¹``."""
        inverse = _inverse(cov)
        form = scaled(inverse, 1 / total(diagonal(inverse))[None, None])
        return FormNull(mesh.response, form, cov.is_live.astype(cov.scale.dtype))

    def are_certain(self, mesh: Mesh, cov: NormalizedCov, null: Null, points: Array) -> Array:
        """Of a singular R, only the true nulls do not depend on the loading."""
        is_null = null.expand(mesh.chart, points).null_value < _TRUE_NULL
        return noise_ceiling(cov)[1] | is_null.all(0)

    def power(self, cov: NormalizedCov, null: Array, gain: Array) -> Array:
        """See `Beamformer`."""
        live = total(cov.is_live.astype(null.dtype))
        return (live / total(diagonal(_inverse(cov))))[None] / (jnp.maximum(null, 1e-12) * gain)


def _inverse(cov: NormalizedCov) -> Array:
    is_regular, least = noise_ceiling(cov)[1], loaded(cov)[1]
    loading = jnp.where(is_regular[None], least, _SINGULAR_LOADING * least)
    inverse = invert(add_diagonal(cov.matrix, jnp.where(cov.is_live, loading, 1)))[0]
    return congruence(jnp.nan_to_num(inverse), cov.is_live.astype(cov.scale.dtype))
