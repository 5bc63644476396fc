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
from jaxdoa.subspace.fit import median_power
from jaxdoa.subspace.normalization import NormalizedCov

STEPS = 15  # The usual number in public implementations; the peaks move little after it.
# Of a sensor's power, in single and double precision. With less noise, rounding in C⁻¹ splits
# a peak in two. Where C needs it, R gets it too: a C that is noisier than R misleads.
_LEAST_NOISE = {"float32": 1.2e-4, "float64": 1e-9}
_FADING = 4  # Times the median power. A sensor that has more is louder, and not just lucky.
_CHANCE = 0.5  # The share of sensors whose noise, in one snapshot, may fall that low by chance.
_LOADING = 4  # Times that floor, for R. It keeps the noise that C is given clear of the floor.


class Iaa(Beamformer):
    """It parts close sources only at a high SNR."""

    name = "iaa"
    can_be_padded = False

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
        usual = jnp.maximum(cov.powers / _FADING, median_power(cov)[None])
        least = _LEAST_NOISE[is_live.dtype.name] * usual

        def forms_of(model: Array, loading: Array) -> tuple[Array, Array]:
            precision = congruence(invert(model)[0], is_live)
            noisier = cov._replace(packed=add_diagonal(cov.packed, loading))
            return precision, matmul(precision, noisier.times(precision))

        def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            precision, filtered = forms_of(*state)
            powers = _powers(mesh.response, precision, filtered, mesh.directions)
            if mesh.is_searched is not None:
                powers *= mesh.is_searched[:, None]
            noise = diagonal(filtered) / jnp.where(cov.is_live, diagonal(precision), 1) ** 2
            signal = congruence(
                weighted_outer_products(mesh.response, mesh.directions, powers), is_live
            )
            model = add_diagonal(signal, jnp.where(cov.is_live, jnp.maximum(noise, least), 1))
            is_faint = (noise < least) & cov.is_live
            is_faint &= (total(is_faint * is_live) > _CHANCE * total(is_live))[None]
            return model, jnp.where(is_faint, _LOADING * least, state[1])

        # With the identity for C, the first step gives the conventional beamformer.
        identity = add_diagonal(jnp.zeros_like(cov.matrix), jnp.ones_like(is_live))
        forms = forms_of(*lax.fori_loop(0, STEPS, improve, (identity, jnp.zeros_like(least))))
        return RatioNull(*(FormNull(mesh.response, form, is_live) for form in forms))


def _powers(response: Response, precision: Array, filtered: Array, directions: Array) -> Array:
    both = jnp.concatenate([pack_hermitian(precision), pack_hermitian(filtered)], -1)
    gain, output = jnp.split(sample_form(response, both, directions), 2, -1)
    return jnp.where(gain > 0, jnp.maximum(output, 0) / jnp.where(gain > 0, gain, 1) ** 2, 0)
