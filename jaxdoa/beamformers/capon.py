"""Capon's (1969) beamformer, of least variance: its power is ``1 / aᴴ R⁻¹ a``."""

import jax.numpy as jnp
from jax import Array

from jaxdoa.beamformers.scan import Beamformer
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import congruence, diagonal, scaled, total
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.spectrum import FormNull
from jaxdoa.subspace.fit import loaded
from jaxdoa.subspace.normalization import NormalizedCov


class Capon(Beamformer):
    """It nulls the other sources, and so has no sidelobes."""

    name = "capon"

    def null_of(self, mesh: Mesh, cov: NormalizedCov) -> FormNull:
        """``R⁻¹ / tr R⁻¹``."""
        inverse = _inverse(cov)
        form = scaled(inverse, 1 / total(diagonal(inverse))[None, None])
        return FormNull(mesh.response, form, cov.is_live.astype(cov.scale.dtype))

    def power(self, cov: NormalizedCov, null: Array, gain: Array) -> Array:
        """See `Beamformer`."""
        live = total(cov.is_live.astype(null.dtype))
        return (live / total(diagonal(_inverse(cov))))[None] / (jnp.maximum(null, 1e-12) * gain)


def _inverse(cov: NormalizedCov) -> Array:
    return congruence(
        jnp.nan_to_num(invert(loaded(cov)[0])[0]), cov.is_live.astype(cov.scale.dtype)
    )
