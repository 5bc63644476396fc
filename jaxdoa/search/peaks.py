"""The searches by name, applied to a users' batch of subspaces."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.arrays.responses import PlaneWaves, Response, sensors_of
from jaxdoa.checks import one_of
from jaxdoa.linalg.fusion import in_one_call, is_on_lanes
from jaxdoa.linalg.small import epsilon, ranks, take_ranked
from jaxdoa.linalg.target import Footprint
from jaxdoa.noise.whitening import Whitening
from jaxdoa.runtime.batching.stage import in_steps, take_step
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.search.algebraic import search_esprit, search_roots
from jaxdoa.search.grid import is_evenly_spaced, search_grid
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.search.polish import differentiable
from jaxdoa.search.shortlist import sidelobe_level
from jaxdoa.search.spectrum import SubspaceNull, UniformNull, normalized
from jaxdoa.shapes import FoundAngles, Shaped
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.spans import is_known_orthonormal, with_orthonormal_basis

_ALGEBRAIC = {"root": search_roots, "esprit": search_esprit}
SEARCHES = ("grid", *_ALGEBRAIC)
SUBSPACE_OF_FIT = operator.attrgetter("subspace")  # Made once, since it is part of a key.

_SMALL_SEARCH = 2**13  # Points times sensors squared. A larger one needs a library's product.
_SMALL_SEARCH_ALONE = 2**17  # For one trial that product is with a vector, which needs none.
_ROUNDING = 16  # Machine epsilons, that a point can move on its way to degrees and back.


class Peaks(NamedTuple):
    """The angles that a search found."""

    angles: FoundAngles
    """Ascending, or by ascending azimuth."""
    status: Shaped[Array, "..."]
    """`Status` codes."""


def check_search(search: Any, plan: Search) -> None:
    """Refuse a search that does not suit the array or the options."""
    if one_of("search", search, SEARCHES) == "grid":
        return
    space = plan.space
    if not (space.is_uniform or (space.chart == "line" and space.is_unknown)):
        raise ValueError(
            f"search={search!r} needs a uniform linear array (ULA), with its sensors in order; "
            "use search='grid' for this geometry"
        )
    if plan.extent.axes is not None:
        raise ValueError(f"search={search!r} uses no grid; pass a sector, or use search='grid'")


def locate(subspace: Subspace, plan: Search, search: str) -> Peaks:
    """Search a user's subspaces, which start with any batch axes and may be in any basis."""
    *_, size, count = subspace.basis.shape
    stage = searching(plan, search, size, count, is_known_orthonormal(subspace.basis))
    given = stage.shared, subspace, subspace.status.shape, stage.footprint
    return map_trials(_as_a_step, *given, *stage.options, resume=stage.resume)


@in_steps
def _as_a_step(*given: Any) -> Peaks:
    """So that it is the program which `estimate` has compiled."""
    return take_step(_locate, *given)


def locate_whitened(subspace: Subspace, whitening: Whitening, plan: Search, search: str) -> Peaks:
    """Search subspaces of covariances that were whitened so."""
    *_, size, count = subspace.basis.shape
    footprint = searching(plan, search, size, count).footprint
    given = plan[1:], (subspace, whitening), subspace.status.shape, footprint
    # A whitened line has lost the structure that its shortcuts need.
    return map_trials(_locate_whitened, *given, plan.space._replace(is_uniform=False), search)


def _locate_whitened(
    shared: tuple[Response, Extent], trials: tuple[Subspace, Whitening], space: Space, search: str
) -> Peaks:
    return _located(space, search, True, shared, trials[0], *trials[1])


def searching(
    plan: Search, search: str, size: int, count: int, is_orthonormal: bool = True
) -> Next:
    """The stage that follows a `Fit` of ``count`` sources at ``size`` sensors."""
    points = math.prod(plan.space.counts) if search == "grid" else 0
    footprint = Footprint(
        max(4 * size * count, points // 4), max(4 * points, size * (2 * count + 1) ** 2)
    )
    options, resume = (
        (plan.space, search, is_orthonormal),
        _from_known_peaks if search == "grid" else None,
    )
    return Next(SUBSPACE_OF_FIT, _locate, plan[1:], footprint, options, resume)


def _from_known_peaks(
    _: Any,
    shared: tuple[Response, Extent],
    subspace: Subspace,
    known: Peaks,
    space: Space,
    search: str,
    is_orthonormal: bool,
) -> Peaks:
    """`_locate`'s derivative needs no second search."""
    subspace = subspace if is_orthonormal else with_orthonormal_basis(subspace)
    mesh = build_mesh(space, *shared, subspace.weights.dtype)
    points, null = points_of(mesh, known.angles), SubspaceNull(mesh.response, normalized(subspace))
    # Degrees have been rounded, so a peak at the sector's edge may have come back just inside it.
    for nudge in np.kron([[1], [-1]], np.eye(len(points))).astype(points.dtype):
        step = jnp.broadcast_to(_ROUNDING * epsilon(points) * nudge[:, None, None], points.shape)
        moved = mesh.chart.move(points, step)
        points = jnp.where(mesh.chart.is_pinned(moved), moved, points)
    degrees = mesh.chart.degrees(differentiable(mesh.chart, null, points))
    is_valid = (known.status != Status.INVALID_INPUT)[None, None]
    return known._replace(angles=in_users_order(jnp.where(is_valid, degrees, jnp.nan)))


def _locate(
    shared: tuple[Response, Extent],
    subspace: Subspace,
    space: Space,
    search: str,
    is_orthonormal: bool,
) -> Peaks:
    size, most = math.prod(space.counts) * len(subspace.basis) ** 2, _SMALL_SEARCH
    if search == "grid" and not is_on_lanes(len(subspace.status)):
        # A ULA's shortcuts would take longer to compile than they could ever save a few trials.
        space, most = space._replace(is_uniform=False), _SMALL_SEARCH_ALONE
    locate = functools.partial(_located, space, search, is_orthonormal)
    if search == "grid" and isinstance(shared[0], PlaneWaves) and size <= most:
        return in_one_call(locate, shared, subspace)
    return locate(shared, subspace)


def _located(
    space: Space,
    search: str,
    is_orthonormal: bool,
    shared: tuple[Response, Extent],
    subspace: Subspace,
    whitener: Array | None = None,
    root: Array | None = None,
) -> Peaks:
    mesh = build_mesh(space, *shared, subspace.weights.dtype).whitened(whitener, root)
    subspace = normalized(subspace if is_orthonormal else with_orthonormal_basis(subspace))
    if search == "grid":
        kind = UniformNull if space.is_uniform and not space.is_traced else SubspaceNull
        null, count = kind(mesh.response, subspace), subspace.basis.shape[1]
        points, status = search_grid(space, mesh, null, count, sidelobe_level(subspace))
        status = jnp.where(mesh.is_coarse, jnp.int32(Status.COARSE_GRID), status)
    else:
        points, status = _ALGEBRAIC[search](mesh, subspace)
        if space.is_traced:
            positions = sensors_of(mesh.response)[0]
            status = jnp.where(is_evenly_spaced(positions), status, jnp.int32(Status.INVALID_INPUT))
    return as_peaks(mesh, points, jnp.where(subspace.status == Status.OK, status, subspace.status))


def as_peaks(mesh: Mesh, points: Array, status: Array) -> Peaks:
    """Points ``(K, L, B)`` as sorted degrees; NaN for an invalid trial."""
    degrees = mesh.chart.degrees(points)
    degrees = take_ranked(degrees, ranks(degrees[0]), points.shape[1])
    degrees = jnp.where((status == Status.INVALID_INPUT)[None, None], jnp.nan, degrees)
    return Peaks(in_users_order(degrees), status)


def points_of(mesh: Mesh, angles: Array) -> Array:
    """The inverse of `as_peaks`: points ``(K, L, B)`` in the sector, even for NaN."""
    degrees = jnp.nan_to_num(from_users_order(angles))
    points = mesh.chart.point(degrees.astype(mesh.step.dtype))
    return mesh.chart.move(points, jnp.zeros_like(points))


def in_users_order(values: Array) -> Array:
    """``(K, L, B)`` as ``(L, K, B)``, or as ``(L, B)`` if K is one."""
    return values[0] if len(values) == 1 else values.swapaxes(0, 1)


def from_users_order(angles: Array) -> Array:
    """The inverse of `in_users_order`."""
    return angles[None] if angles.ndim == 2 else angles.swapaxes(0, 1)
