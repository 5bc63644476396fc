"""The methods that fit a signal subspace, and then search its null spectrum."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.record import Method, Plan
from jaxdoa.runtime.batching.stage import in_steps, step
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.search.peaks import Peaks, searching
from jaxdoa.search.pseudo_spectrum import pseudo_spectrum
from jaxdoa.subspace.fit import Fit, in_known_basis, without_shift
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov, normalize_hermitian
from jaxdoa.subspace.stopping import Stopping


class SubspaceMethod(Method):
    """Its fit and its search are compiled apart, so that all of them share one search."""

    @abc.abstractmethod
    def fit_batch(
        self,
        covariance: Array,
        count: int,
        stopping: Stopping | None = None,
        eigensolver: str = "auto",
        then: Next | None = None,
    ) -> Any:
        """The `Fit` of covariances ``(..., M, M)``; with ``then``, that stage's results too."""

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """See `Method`."""
        count = plan.num_sources
        search = searching(plan.where, plan.search, covariance.shape[-1], count)
        fit, peaks = self.fit_batch(covariance, count, plan.stopping, plan.eigensolver, search)
        return peaks, fit

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """That of `music_spectrum`."""
        fit = self.fit_batch(covariance, plan.num_sources, plan.stopping, plan.eigensolver)
        return pseudo_spectrum(fit.subspace, plan.where.response, angles)

    def given_noise(self) -> Method:
        """They differ only in how they estimate the noise, so they all become one."""
        from jaxdoa.subspace.generalized import GeneralizedMusic  # It builds on this module.

        return GeneralizedMusic()


class ClosedForm(SubspaceMethod):
    """One that does not iterate."""

    takes_any_hermitian: ClassVar[bool] = False
    """Whether its subspace stays where it is when a multiple of I is added to R."""

    @abc.abstractmethod
    def fit(self, cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
        """Of a chunk, whose trials are last, given R's diagonal. It computes only in steps."""

    def fit_batch(
        self,
        covariance: Array,
        count: int,
        stopping: Stopping | None = None,
        eigensolver: str = "auto",
        then: Next | None = None,
    ) -> Any:
        """See `SubspaceMethod`."""
        given = None, covariance, covariance.shape[:-2], Footprint(covariance.shape[-1] ** 2)
        return map_trials(
            _fit, *given, count, self, eigensolver=eigensolver, then=then, resume=in_known_basis
        )


@in_steps
def _fit(_: None, covariance: Array, num_sources: int, method: ClosedForm) -> Fit:
    if not method.takes_any_hermitian:
        return method.fit(*normalized(covariance, num_sources), num_sources)
    cov, powers, shift = lifted(covariance, num_sources)
    fit = method.fit(cov, powers, num_sources)
    return fit._replace(noise=without_shift(fit.noise, shift))


@step
def normalized(covariance: Array, num_sources: int) -> tuple[NormalizedCov, Array]:
    """`normalize_cov`, and its diagonal."""
    cov = normalize_cov(covariance, num_sources)
    return cov, cov.powers


@step
def lifted(covariance: Array, num_sources: int) -> tuple[NormalizedCov, Array, Array]:
    """`normalize_hermitian`'s matrix, its diagonal, and its shift."""
    cov, shift = normalize_hermitian(covariance, num_sources)
    return cov, cov.powers, shift
