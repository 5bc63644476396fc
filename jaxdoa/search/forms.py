"""The lowest minima of any Hermitian form, ``aᴴ F a``."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    epsilon,
    pack_hermitian,
    scaled,
    total,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.grid import search_grid
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.search.spectrum import FormNull
from jaxdoa.status import Status, first_that_holds
from jaxdoa.subspace.normalization import ASYMMETRY

_ROUNDING = 16  # Machine epsilons in each entry. A form that varies by less has no minimum.
_INVERSE_ROUNDING = 30  # Several times what LU leaves, for a least eigenvalue of one largest entry.
_MOST_ASYMMETRY = 0.4  # Of the largest entry. An inverse with more has no digit left.


def form_footprint(space: Space, size: int) -> Footprint:
    """For a stage that searches one form in each trial."""
    points = math.prod(space.counts)
    return Footprint(max(2 * size**2, points // 4), 4 * points)


def locate_nulls(form: Array, plan: Search, count: int) -> Peaks:
    """For a user's forms ``(..., M, M)``."""
    footprint = form_footprint(plan.space, form.shape[-1])
    return map_trials(_nulls, plan[1:], form, form.shape[:-2], footprint, plan.space, count)


def lowest_minima(space: Space, mesh: Mesh, null: FormNull, count: int) -> tuple[Array, Array]:
    """Points and statuses. Any depth will do, so the grid's next best minima are polished too."""
    points, status = search_grid(space._replace(is_uniform=False), mesh, null, count, None)
    return points, jnp.where(mesh.is_coarse, jnp.int32(Status.COARSE_GRID), status)


def _nulls(shared: tuple[Response, Extent], form: Array, space: Space, count: int) -> Peaks:
    form = form.astype(jnp.result_type(form, jnp.complex64))
    largest = lax.stop_gradient(jnp.maximum(abs(form.real), abs(form.imag))).max((0, 1))
    is_valid = jnp.isfinite(form).all((0, 1))
    scale = 1 / jnp.where(is_valid & (largest > 0), largest, 1)
    form = scaled(jnp.where(is_valid[None, None], form, 0), scale[None, None])
    skew, form = abs2(form - adjoint(form)).max((0, 1)), (form + adjoint(form)) / 2

    # Neither a shift nor a scale moves a minimum. The search wants a floor of 0 and a mean of 1.
    shift = top_eigenpairs(lax.stop_gradient(-pack_hermitian(form)), 1).values
    # A computed inverse is asymmetric by its condition number in epsilons, which moves no null.
    of_inverse = _INVERSE_ROUNDING * epsilon(shift) / (abs(shift[0]) + epsilon(shift))
    is_valid &= skew <= jnp.minimum(ASYMMETRY + of_inverse, _MOST_ASYMMETRY) ** 2
    form = add_diagonal(form, jnp.broadcast_to(shift, form.shape[1:]))
    trace = lax.stop_gradient(total(diagonal(form)))
    rounding = _ROUNDING * len(form) * epsilon(trace)
    form = scaled(form, 1 / jnp.maximum(trace, rounding)[None, None])
    mesh = build_mesh(space, *shared, trace.dtype)
    null = FormNull(mesh.response, form, jnp.ones_like(diagonal(form)))
    points, status = lowest_minima(space, mesh, null, count)
    is_flat = jnp.ptp(lax.stop_gradient(null).sample(mesh.directions), axis=0) * trace <= rounding
    verdicts = (~is_valid, Status.INVALID_INPUT), (is_flat, Status.UNRESOLVED), (True, status)
    return as_peaks(mesh, points, first_that_holds(*verdicts))
