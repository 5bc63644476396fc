"""Min-Norm (Kumaresan and Tufts 1983): MUSIC with one vector of the noise subspace.

That vector d is the shortest whose first entry is one, and the spectrum is ``1 / |aᴴ d|²``.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response, Whitened, whitened_by
from jaxdoa.arrays.steering import listed_directions
from jaxdoa.linalg.small import abs2, epsilon, matmul, project_out, scaled, total
from jaxdoa.linalg.target import Footprint, nominal
from jaxdoa.methods.record import Method, Plan
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.search.forms import form_footprint, lowest_minima
from jaxdoa.search.mesh import build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks
from jaxdoa.search.plan import Extent, Space
from jaxdoa.search.shortlist import sidelobe_level
from jaxdoa.search.spectrum import FormNull, SubspaceNull, normalized
from jaxdoa.status import Status, first_that_holds
from jaxdoa.subspace.fit import Fit, Subspace
from jaxdoa.subspace.music import Music


class MinNorm(Method):
    """It shares its first stage with `Music`."""

    name = "minnorm"
    searches = ("grid",)

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """See `Method`."""
        space = plan.where.space
        footprint = form_footprint(space, covariance.shape[-1])
        if plan.whitening:
            fit = Music().fit_batch(covariance, plan.num_sources, None, plan.eigensolver)
            given = plan.where[1:], (fit.subspace, plan.whitener), covariance.shape[:-2]
            return map_trials(_locate, *given, footprint, space), fit
        search = Next(_not_whitened, _locate, plan.where[1:], footprint, (space,))
        fit, peaks = Music().fit_batch(covariance, plan.num_sources, None, plan.eigensolver, search)
        return peaks, fit

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """``‖d‖² / |aᴴ d|²``."""
        subspace = Music().fit_batch(covariance, plan.num_sources, None, plan.eigensolver).subspace
        footprint = Footprint(2 * covariance.shape[-1] ** 2, 2 * nominal(angles.size))
        given = (plan.where.response, angles), (subspace, plan.whitener), covariance.shape[:-2]
        return map_trials(_spectrum, *given, footprint)


def _not_whitened(fit: Fit) -> tuple[Subspace, None]:
    return fit.subspace, None


def _spectrum(shared: tuple[Response, Array], trials: tuple[Subspace, Array | None]) -> Array:
    subspace, whitener = trials
    response, directions = listed_directions(*shared, subspace.weights.dtype)
    null = _null_of(whitened_by(response, whitener), subspace).sample(directions)
    is_valid = (subspace.status != Status.INVALID_INPUT)[None]
    values = jnp.where(is_valid, 1 / jnp.maximum(null, epsilon(null)), jnp.nan)
    return values.reshape(*shared[1].shape[:-1], -1)


def _null_of(response: Response, subspace: Subspace) -> FormNull:
    """``|aᴴ d|² / ‖d‖²``. If the first sensor is dead, the first live one stands in."""
    is_live = subspace.weights > 0
    is_first = is_live & (jnp.cumsum(is_live, 0, jnp.int32) == 1)
    first = is_first[:, None].astype(subspace.basis.dtype)
    first = matmul(response.matrix, first) if isinstance(response, Whitened) else first
    vector = project_out(subspace.basis, first)[:, 0]
    vector = scaled(vector, lax.rsqrt(total(abs2(vector)) + 1e-30)[None])
    return FormNull(response, vector[:, None] * vector.conj()[None], subspace.weights)


def _locate(
    shared: tuple[Response, Extent], trials: tuple[Subspace, Array | None], space: Space
) -> Peaks:
    subspace, whitener = trials
    mesh = build_mesh(space, *shared, subspace.weights.dtype).whitened(whitener)
    count = subspace.basis.shape[1]
    points, status = lowest_minima(space, mesh, _null_of(mesh.response, subspace), count)
    # One vector has nulls that are no sources, which the whole noise subspace shows up.
    whole = lax.stop_gradient(SubspaceNull(mesh.response, normalized(subspace)))
    null_values = whole.expand(mesh.chart, lax.stop_gradient(points)).null_value
    is_spurious = (status == Status.OK) & (null_values > sidelobe_level(subspace)).any(0)
    status = first_that_holds(
        (subspace.status != Status.OK, subspace.status),
        (is_spurious, Status.UNRESOLVED),
        (True, status),
    )
    return as_peaks(mesh, points, status)
