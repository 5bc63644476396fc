"""The conventional beamformer, which delays and sums: its power is ``aᴴ R a / aᴴ a``."""

from jax import Array

from jaxdoa.beamformers.scan import Beamformer
from jaxdoa.linalg.small import add_diagonal, scaled, total
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.spectrum import FormNull
from jaxdoa.subspace.normalization import NormalizedCov


class Bartlett(Beamformer):
    """It cannot part sources within a beamwidth."""

    name = "bartlett"
    least_own_share = 0.6  # A sidelobe is mostly another source's power.

    def null_of(self, mesh: Mesh, cov: NormalizedCov) -> FormNull:
        """``(tr R · I - R) / M tr R``, which is never negative."""
        is_live = cov.is_live.astype(cov.scale.dtype)
        share = 1 / total(is_live)
        form = scaled(cov.matrix, -(share / total(cov.powers))[None, None])
        return FormNull(mesh.response, add_diagonal(form, is_live * share[None]), is_live)

    def power(self, cov: NormalizedCov, null: Array, gain: Array) -> Array:
        """See `Beamformer`."""
        return (1 - null) * total(cov.powers)[None]
