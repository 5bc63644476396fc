"""Ordinary MUSIC (Schmidt 1986), which takes the noise to be the same at every sensor."""

from jax import Array

from jaxdoa.runtime.batching.stage import step
from jaxdoa.subspace.fit import Fit, Noise, finish, mean_noise, power_outside, signal_subspace
from jaxdoa.subspace.methods import ClosedForm
from jaxdoa.subspace.normalization import NormalizedCov


class Music(ClosedForm):
    """The dominant eigenvectors of R itself."""

    name = "music"
    takes_any_hermitian = True

    def fit(self, cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        subspace, _ = signal_subspace(cov, powers, Noise.IGNORED, num_sources)
        return _equal_noise(cov, subspace.basis)._replace(subspace=subspace)


@step
def _equal_noise(cov: NormalizedCov, basis: Array) -> Fit:
    return finish(cov, None, mean_noise(cov, power_outside(cov, basis), basis.shape[1]))
