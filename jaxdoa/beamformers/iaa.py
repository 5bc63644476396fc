"""The iterative adaptive approach (Yardibi and others 2010), which needs only one snapshot.

It is Capon's beamformer for the covariance ``C = A P Aᴴ + Q`` that its own spectrum implies. Its
power is ``aᴴ C⁻¹ R C⁻¹ a / (aᴴ C⁻¹ a)²``. Each sensor's noise is estimated as one more
source, which only that sensor hears.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.beamformers.scan import Beamformer
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    add_diagonal,
    congruence,
    diagonal,
    matmul,
    pack_hermitian,
    total,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.plan import Space
from jaxdoa.search.spectrum import FormNull, RatioNull, sample_form, weighted_outer_products
from jaxdoa.subspace.fit import median_power, noise_ceiling
from jaxdoa.subspace.normalization import NormalizedCov

_STEPS = 15  # The usual number in public implementations; the peaks move little after it.
# Of a sensor's power, in single and double precision. With less noise, rounding in C⁻¹ splits
# a peak in two. Where R has less, it gets the rest too: a C that is noisier than R misleads.
_LEAST_NOISE = {"float32": 1.2e-4, "float64": 1e-9}


class Iaa(Beamformer):
    """It parts close sources only at a high SNR."""

    name = "iaa"

    def footprint(self, space: Space, size: int) -> Footprint:
        """It goes over the whole grid at every step."""
        points = math.prod(space.counts)
        return Footprint(max(4 * size**2, points), points * (size if size > 16 else 8))

    def power(self, cov: NormalizedCov, null: Array, gain: Array) -> Array:
        """See `Beamformer`."""
        return total(cov.is_live.astype(null.dtype))[None] / (null * gain)

    def null_of(self, mesh: Mesh, cov: NormalizedCov) -> RatioNull:
        """One over the power, after the iteration on the grid."""
        is_live = cov.is_live.astype(cov.scale.dtype)
        least = _LEAST_NOISE[is_live.dtype.name] * jnp.maximum(cov.powers, median_power(cov)[None])
        ceiling, is_regular = noise_ceiling(cov)
        lacking = jnp.maximum(least - jnp.where(is_regular[None], ceiling, 0), 0) * is_live
        noisier = cov._replace(packed=add_diagonal(cov.packed, lacking))

        def forms_of(model: Array) -> tuple[Array, Array]:
            precision = congruence(invert(model)[0], is_live)
            return precision, matmul(precision, noisier.times(precision))

        def improve(_: Array, model: Array) -> Array:
            precision, filtered = forms_of(model)
            powers = _powers(mesh.response, precision, filtered, mesh.directions)
            if mesh.is_searched is not None:
                powers *= mesh.is_searched[:, None]
            noise = diagonal(filtered) / jnp.where(cov.is_live, diagonal(precision), 1) ** 2
            signal = congruence(
                weighted_outer_products(mesh.response, mesh.directions, powers), is_live
            )
            return add_diagonal(signal, jnp.where(cov.is_live, jnp.maximum(noise, least), 1))

        # With the identity for C, the first step gives the conventional beamformer.
        identity = add_diagonal(jnp.zeros_like(cov.matrix), jnp.ones_like(is_live))
        forms = forms_of(lax.fori_loop(0, _STEPS, improve, identity))
        return RatioNull(*(FormNull(mesh.response, form, is_live) for form in forms))


def _powers(response: Response, precision: Array, filtered: Array, directions: Array) -> Array:
    both = jnp.concatenate([pack_hermitian(precision), pack_hermitian(filtered)], -1)
    gain, output = jnp.split(sample_form(response, both, directions), 2, -1)
    return jnp.where(gain > 0, jnp.maximum(output, 0) / jnp.where(gain > 0, gain, 1) ** 2, 0)
