"""The highest peaks of a beamformer's spectrum, for a users' batch."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.beamformers import bartlett, capon, iaa
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    epsilon,
    matmul,
    orthonormalize,
    projected_diagonal,
    row_powers,
    scaled,
    total,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.search.forms import form_footprint
from jaxdoa.search.grid import search_grid
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.search.spectrum import FormNull, RatioNull
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, Subspace, finish
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov

BEAMFORMERS: dict[str, Any] = {"bartlett": bartlett, "capon": capon, "iaa": iaa}

_LEAST_RISE = 1.5  # Of a source's beam over the noise in it, once the other sources are nulled.
# How much of a peak must be left once they are. The adaptive ones have no sidelobes.
_LEAST_OWN_SHARE = {"bartlett": 0.6, "capon": 0.0, "iaa": 0.0}
_LEAST_OUTSIDE = 1e-3  # Of a sensor, outside the sources' span. Any less says nothing of its noise.


def scan(covariance: Array, plan: Search, num_sources: int, method: str) -> tuple[Peaks, Fit]:
    """The peaks; and the span of their steering vectors, with the power outside it as the noise."""
    footprint = scan_footprint(plan.space, covariance.shape[-1], method)
    options = plan.space, num_sources, method
    return map_trials(_scan, plan[1:], covariance, covariance.shape[:-2], footprint, *options)


def scan_footprint(space: Space, size: int, method: str) -> Footprint:
    """IAA goes over the whole grid at every step."""
    points = math.prod(space.counts)
    if method != "iaa":
        return form_footprint(space, size)
    return Footprint(max(4 * size**2, points), points * (size if size > 16 else 8))


def null_of(mesh: Mesh, cov: NormalizedCov, method: str) -> FormNull | RatioNull:
    """A beamformer's spectrum, as one to be minimised."""
    if method == "iaa":
        return iaa.null_of(mesh, cov)
    is_live = cov.is_live.astype(cov.scale.dtype)
    return FormNull(mesh.response, BEAMFORMERS[method].null_form(cov), is_live)


def _scan(
    shared: tuple[Response, Extent], covariance: Array, space: Space, count: int, method: str
) -> tuple[Peaks, Fit]:
    cov = normalize_cov(covariance, count)
    mesh = build_mesh(space, *shared, cov.scale.dtype)
    null = null_of(mesh, cov, method)
    points, status = search_grid(space, mesh, null, count, sidelobe=jnp.inf)

    steering = mesh.response.vectors(mesh.chart.frame(points).direction)
    steering = scaled(steering, null.weights[:, None])
    basis, unmix = orthonormalize(steering)
    share = jnp.maximum(1 - row_powers(basis), _LEAST_OUTSIDE)
    noise = jnp.maximum(projected_diagonal(basis, cov.matrix) / share, epsilon(share))
    given = lax.stop_gradient((cov, steering, matmul(basis, adjoint(unmix)), noise))
    is_clear = _are_sources(*given, _LEAST_OWN_SHARE[method])
    status = jnp.where((status == Status.OK) & ~is_clear, Status.UNRESOLVED, status)
    status = jnp.where(mesh.is_coarse, Status.COARSE_GRID, status)
    status = jnp.where(cov.is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    return as_peaks(mesh, points, status), finish(cov, Subspace(basis, null.weights, status), noise)


def _are_sources(
    cov: NormalizedCov, steering: Array, nulling: Array, noise: Array, share: float
) -> Array:
    def signal_and_noise(beams: Array) -> tuple[Array, Array]:
        in_beam = total(abs2(beams) * noise[:, None])
        return total((beams.conj() * cov.times(beams)).real) - in_beam, in_beam

    own, level = signal_and_noise(nulling)
    whole, _ = signal_and_noise(scaled(steering, 1 / total(abs2(steering))[None]))
    return ((own > (_LEAST_RISE - 1) * level) & (own > share * whole)).all(0)
