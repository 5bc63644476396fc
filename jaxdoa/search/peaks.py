"""The searches by name, applied to a users' batch of subspaces."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdoa.checks import one_of
from jaxdoa.linalg.small import ranks, take_ranked
from jaxdoa.linalg.trials import map_trials
from jaxdoa.search.algebraic import search_esprit, search_roots
from jaxdoa.search.grid import build_tables, is_evenly_spaced, search_grid
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.region import Grid, Region
from jaxdoa.search.spectrum import normalized
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

_ALGEBRAIC = {"root": search_roots, "esprit": search_esprit}
SEARCHES = ("grid", *_ALGEBRAIC)


class Peaks(NamedTuple):
    """The angles that a search found."""

    angles: Array
    """``(..., L)`` ascending, or ``(..., L, 2)`` by ascending azimuth."""
    status: Array
    """``(...)`` `Status` codes."""


def check_search(search: Any, region: Region, grid: Grid | None) -> None:
    """Refuse a search that does not suit the array or the options."""
    if one_of("search", search, SEARCHES) == "grid":
        return
    layout = region.layout
    if not (layout.is_uniform or (region.is_line and not layout.is_measured)):
        raise ValueError(
            f"search={search!r} needs a uniform linear array (ULA), with its sensors in order; "
            "use search='grid' for this geometry"
        )
    if grid is not None:
        raise ValueError(f"search={search!r} uses no grid; pass a sector, or use search='grid'")


@jax.jit(static_argnums=(3, 4))
def locate(
    subspace: Subspace, positions: Array, grid: Grid | None, region: Region, search: str
) -> Peaks:
    """Search subspaces that start with any batch axes."""
    size, count = subspace.basis.shape[-2:]
    positions = positions.astype(subspace.weights.dtype)
    mesh = build_mesh(region, positions, grid)
    tables = build_tables(region, mesh, positions) if search == "grid" else None

    def on_trials(shared: Any, subspace: Subspace) -> Peaks:
        mesh, tables, positions = shared
        subspace = normalized(subspace)
        if search == "grid":
            points, status = search_grid(region, mesh, tables, positions, subspace)
            status = jnp.where(mesh.is_coarse, jnp.int32(Status.COARSE_GRID), status)
        else:
            points, status = _ALGEBRAIC[search](mesh, positions, subspace)
            if region.is_traced:
                status = jnp.where(
                    is_evenly_spaced(positions), status, jnp.int32(Status.INVALID_INPUT)
                )
        return report(
            mesh, points, jnp.where(subspace.status == Status.OK, status, subspace.status)
        )

    samples = math.prod(mesh.points.shape[1:]) * 2 * count if search == "grid" else 0
    largest = max(samples, size * (2 * count + 1) ** 2, size * size)
    elements = max(4 * size * count, samples // 16)
    return map_trials(
        on_trials, (mesh, tables, positions), subspace, subspace.status.shape, elements, largest
    )


def report(mesh: Mesh, points: Array, status: Array) -> Peaks:
    """Points ``(K, L, B)`` as sorted degrees; NaN for an invalid trial."""
    degrees = mesh.chart.degrees(points)
    degrees = take_ranked(degrees, ranks(degrees[0]), points.shape[1])
    degrees = jnp.where((status == Status.INVALID_INPUT)[None, None], jnp.nan, degrees)
    return Peaks(degrees[0] if len(degrees) == 1 else degrees.swapaxes(0, 1), status)
