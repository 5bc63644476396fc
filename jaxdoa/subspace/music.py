"""Ordinary MUSIC (Schmidt 1986), which takes the noise to be the same at every sensor."""

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.subspace.fit import Fit, finish, mean_noise, power_outside, subspace_of
from jaxdoa.subspace.methods import ClosedForm
from jaxdoa.subspace.normalization import NormalizedCov


class Music(ClosedForm):
    """The dominant eigenvectors of R itself."""

    name = "music"
    takes_any_hermitian = True

    def fit(self, cov: NormalizedCov, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        subspace = subspace_of(cov, top_eigenpairs(cov.matrix, num_sources))
        outside = power_outside(cov, subspace.basis)
        return finish(cov, subspace, mean_noise(cov, outside, num_sources))
