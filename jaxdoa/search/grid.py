"""The L deepest minima of a null spectrum: found on a grid, then polished off it.

Each pass polishes L starts: the deepest minima that are left on the grid, or points beside the best
so far, where two sources could share a grid cell. A trial gets two passes, or one on a ULA that
does not alias, and then more for as long as its result looks as if it had missed a source.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.layout import UNIFORMITY
from jaxdoa.arrays.responses import PlaneWaves
from jaxdoa.linalg.fusion import either, if_any
from jaxdoa.linalg.small import all_of, any_of, identity, largest, smallest
from jaxdoa.search.mesh import Mesh, local_minima, lowest_points
from jaxdoa.search.plan import Space
from jaxdoa.search.polish import Minima, differentiable, polish
from jaxdoa.search.shortlist import merge, start_shortlist, verdict
from jaxdoa.search.spectrum import Spectrum

# How far each pass starts from the best minima, in the mesh's steps; zero takes from the grid.
_OFFSETS = (0, 0, 1.5, -1.5, 0, 4, -4, 0)
_FINE_CELL = 1.5  # The mesh's steps. A coarser grid, as a user may give, can hide a minimum.
_ALIAS_SKIRT = 3  # The mesh's steps. An alias that far past endfire still pulls the spectrum down.
_DEEP_NULL = 1e-3  # Two sources in one cell leave a null below this.
_FAR_SHALLOWER = 100  # Than the best null. The nulls of real sources are more alike than that.
_EXACT_NULL = 1e-9  # Below it, nulls differ by rounding alone.


class _Progress(NamedTuple):
    passes: Array
    unvisited: Array  # (G, B): the grid's minima, less those that have been starts
    shortlist: Minima
    is_incomplete: Array  # (B,)


def search_grid(
    space: Space, mesh: Mesh, spectrum: Spectrum, count: int, sidelobe: Array | float | None
) -> tuple[Array, Array]:
    """Points ``(K, L, B)`` and statuses. A minimum is a sidelobe unless it is deeper than that.

    With None, a minimum of any depth will do.
    """
    shortlist = _shortlist(space, *lax.stop_gradient((mesh, spectrum)), count)
    points, status = verdict(shortlist, sidelobe)
    return differentiable(mesh.chart, spectrum, points), status


def is_evenly_spaced(positions: Array) -> Array:
    """Whether the positions ``(M, 1)`` of a line are, at run time, those of a ULA."""
    even = jnp.linspace(positions[0, 0], positions[-1, 0], len(positions))
    return abs(positions[:, 0] - even).max() <= 2 * UNIFORMITY


def _shortlist(space: Space, mesh: Mesh, spectrum: Spectrum, count: int) -> Minima:
    values = spectrum.sample(mesh.directions)

    def starts_of(old: _Progress) -> tuple[Array, Array, Array]:
        offset = jnp.asarray(_OFFSETS, values.dtype)[old.passes] * mesh.step

        def beside_best() -> tuple[Array, Array, Array]:
            best = old.shortlist.first(count)
            return mesh.chart.move(best.points, offset * best.flattest), best.is_peak, old.unvisited

        def from_grid() -> tuple[Array, Array, Array]:
            starts, exists, unvisited = lowest_points(mesh, old.unvisited, count)
            return (
                _on_parabola(mesh, values, starts) if space.is_uniform else starts,
                exists,
                unvisited,
            )

        return either(offset == 0, from_grid, beside_best)

    def one_pass(old: _Progress) -> _Progress:
        starts, exists, unvisited = starts_of(old)
        found = polish(mesh, spectrum, starts, exists & old.is_incomplete[None])
        is_first, is_incomplete = old.passes == 0, old.is_incomplete

        def merged() -> Minima:
            return merge(mesh, spectrum.noise_dimension, old.shortlist, found)

        if space.is_uniform:
            is_incomplete &= ~is_first | ~_one_pass_suffices(
                space, mesh, spectrum.noise_dimension, found
            )
            shortlist = if_any(is_incomplete, merged, lambda: start_shortlist(found))
        else:
            shortlist = merged()
        is_incomplete &= is_first | _looks_incomplete(shortlist.first(count))
        return _Progress(old.passes + 1, unvisited, shortlist, is_incomplete)

    def goes_on(progress: _Progress) -> Array:
        return (progress.passes < len(_OFFSETS)) & progress.is_incomplete.any()

    empty, everyone = (
        Minima.none(len(mesh.axes), count + 1, values),
        jnp.ones(values.shape[1], bool),
    )
    start = _Progress(jnp.uint32(0), local_minima(mesh, values), empty, everyone)
    return lax.while_loop(goes_on, one_pass, start).shortlist


def _on_parabola(mesh: Mesh, values: Array, starts: Array) -> Array:
    """Move a line's grid minima to the vertex through their neighbours, which saves a Newton step.

    That takes an even grid. On any other it moves a start by half a cell at most, to no harm.
    """
    (sines,) = mesh.axes
    cell = mesh.cell
    index = jnp.round((starts[0] - sines[0]) / cell).astype(jnp.int32).clip(1, len(sines) - 2)
    before, at, after = (jnp.take_along_axis(values, index + k, 0, mode="clip") for k in (-1, 0, 1))
    shift = jnp.clip(
        (before - after) / jnp.maximum(2 * (before + after - 2 * at), 1e-12), -0.5, 0.5
    )
    return mesh.chart.move(starts, (shift * jnp.minimum(cell, mesh.step))[None])


def _one_pass_suffices(space: Space, mesh: Mesh, noise_dimension: int, found: Minima) -> Array:
    """Whether a ULA's first pass can have missed no close pair, no further source and no alias."""
    assert isinstance(mesh.response, PlaneWaves)
    sines, positions = found.points[0], mesh.response.positions
    nearest_alias = (len(positions) - 1) / mesh.aperture - largest(abs(sines))
    is_repeated = (abs(sines[:, None] - sines[None]) < mesh.step) & ~identity(len(sines))
    is_uniform = is_evenly_spaced(positions) if space.is_traced else True
    return (
        (is_uniform & (mesh.cell < _FINE_CELL * mesh.step) & (noise_dimension > 1))
        & ~any_of(any_of(is_repeated))
        & (nearest_alias >= 1 + _ALIAS_SKIRT * mesh.step)
        & ~_looks_incomplete(found)
    )


def _looks_incomplete(minima: Minima) -> Array:
    """A peak is missing, or one null is deep enough to hide a pair and another is far from it."""
    best, worst = smallest(minima.null_value), largest(minima.null_value)
    may_hide_a_pair = (best < _DEEP_NULL) & (worst > _FAR_SHALLOWER * best + _EXACT_NULL)
    return ~all_of(minima.is_peak) | may_hide_a_pair
