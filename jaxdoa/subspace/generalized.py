"""Phase 2 for a noise covariance that is given: the generalized eigenvectors of (R, Q)."""

from jax import Array

from jaxdoa.methods.record import Method, Plan
from jaxdoa.search.peaks import Peaks, locate_whitened
from jaxdoa.search.pseudo_spectrum import pseudo_spectrum
from jaxdoa.subspace.fit import Fit
from jaxdoa.subspace.music import Music


class GeneralizedMusic(Method):
    """MUSIC on whitened data. Whitened steering vectors are scaled to one length.

    Otherwise a loud noise, in whose direction they are short, would pass for a source.
    """

    name = "music"

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """See `Method`."""
        assert plan.whitening
        fit = Music().fit_batch(covariance, plan.num_sources, None, plan.eigensolver)
        return locate_whitened(fit.subspace, plan.whitening, plan.where, plan.search), fit

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """See `Method`."""
        fit = Music().fit_batch(covariance, plan.num_sources, None, plan.eigensolver)
        return pseudo_spectrum(fit.subspace, plan.where.response, angles, True, plan.whitener)
