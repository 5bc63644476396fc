"""The highest peaks of a beamformer's spectrum, for a users' batch."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response, sensors_of
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    congruence,
    epsilon,
    matmul,
    orthonormalize,
    projected_diagonal,
    row_powers,
    scaled,
    total,
)
from jaxdoa.methods.powers import PowerMethod
from jaxdoa.methods.record import Plan
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.grid import search_grid
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks
from jaxdoa.search.plan import Extent, Space
from jaxdoa.search.spectrum import FormNull, RatioNull, beam_gain
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, Subspace, finish, median_power
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov

Null = FormNull | RatioNull

_LEAST_RISE = 1.5  # Of a source's beam over the noise in it, once the other sources are nulled.
_MOST_UNEVEN = 100  # Times the median power. A beam's gain makes up for a sensor that has less.
_LEAST_OUTSIDE = 1e-3  # Of a sensor, outside the sources' span. Any less says nothing of its noise.


class Beamformer(PowerMethod):
    """A spectrum whose highest peaks are the sources."""

    least_own_share: ClassVar[float] = 0.0
    """How much of a peak must be left once the other sources are nulled, to tell a sidelobe."""

    @abc.abstractmethod
    def null_of(self, mesh: Mesh, cov: NormalizedCov) -> Null:
        """Its spectrum, as one to be minimised."""

    @abc.abstractmethod
    def power(self, cov: NormalizedCov, null: Array, gain: Array) -> Array:
        """The spectrum ``(G, B)`` where that one is ``null``, and ``aᴴ a`` is ``gain``."""

    def are_certain(self, mesh: Mesh, cov: NormalizedCov, null: Null, points: Array) -> Any:
        """``(B,)``, false where rounding may have made the peaks."""
        return True

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """The peaks; and the span of their steering vectors, with the power outside it as noise."""
        space, trials = plan.where.space, (covariance, plan.whitener)
        given = trials, covariance.shape[:-2], self.footprint(space, covariance.shape[-1])
        return map_trials(_scan, plan.where[1:], *given, space, plan.num_sources, self)

    def powers(self, mesh: Mesh, cov: NormalizedCov, directions: Array) -> Array:
        """See `PowerMethod`."""
        null = self.null_of(mesh, cov)
        gain = beam_gain(sensors_of(mesh.response), null.weights, directions)
        return self.power(cov, null.sample(directions), gain)


def _scan(
    shared: tuple[Response, Extent],
    trials: tuple[Array, Array | None],
    space: Space,
    count: int,
    method: Beamformer,
) -> tuple[Peaks, Fit]:
    cov = normalize_cov(trials[0], count)
    mesh = build_mesh(space, *shared, cov.scale.dtype).whitened(trials[1])
    if trials[1] is not None:
        space = space._replace(is_uniform=False)
    null = method.null_of(mesh, cov)
    points, status = search_grid(space, mesh, null, count, sidelobe=jnp.inf)

    weights = null.weights * _weights(cov)
    whitened = cov._replace(packed=congruence(cov.packed, weights))
    steering = scaled(mesh.response.vectors(mesh.chart.frame(points).direction), weights[:, None])
    basis, unmix = orthonormalize(steering)
    share = jnp.maximum(1 - row_powers(basis), _LEAST_OUTSIDE)
    least = epsilon(share) * whitened.powers.max(0)[None]
    noise = jnp.maximum(projected_diagonal(basis, whitened.matrix) / share, least)
    given = lax.stop_gradient((whitened, steering, matmul(basis, adjoint(unmix)), noise))
    is_clear = _are_sources(*given, method.least_own_share)
    is_clear &= method.are_certain(*lax.stop_gradient((mesh, cov, null, points)))
    status = jnp.where((status == Status.OK) & ~is_clear, Status.UNRESOLVED, status)
    status = jnp.where(mesh.is_coarse, Status.COARSE_GRID, status)
    status = jnp.where(cov.is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    noise /= jnp.where(cov.is_live, abs2(weights), 1)
    return as_peaks(mesh, points, status), finish(cov, Subspace(basis, weights, status), noise)


def _weights(cov: NormalizedCov) -> Array:
    """Ones; unless a sensor is so loud that its noise would hide every source in a plain beam."""
    usual = median_power(cov)[None]
    is_uneven = cov.powers.max(0, keepdims=True) > _MOST_UNEVEN * usual
    return jnp.where(is_uneven, jnp.sqrt(usual / jnp.maximum(cov.powers, usual)), 1)


def _are_sources(
    cov: NormalizedCov, steering: Array, nulling: Array, noise: Array, share: float
) -> Array:
    def signal_and_noise(beams: Array) -> tuple[Array, Array]:
        in_beam = total(abs2(beams) * noise[:, None])
        return total((beams.conj() * cov.times(beams)).real) - in_beam, in_beam

    own, level = signal_and_noise(nulling)
    whole, _ = signal_and_noise(scaled(steering, 1 / total(abs2(steering))[None]))
    return ((own > (_LEAST_RISE - 1) * level) & (own > share * whole)).all(0)
