"""Keep a trial's L + 1 best distinct minima, peaks first and deepest first, and judge them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.arrays.responses import PlaneWaves, phases, sensors_of
from jaxdoa.linalg.fusion import fusion_barrier, kernel
from jaxdoa.linalg.small import (
    all_of,
    any_of,
    epsilon,
    largest,
    precedence,
    ranks,
    smallest,
    take_ranked,
)
from jaxdoa.search.charts import separation
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.polish import LOOSE_RISE, SAME_PHASE, Minima, noise_allowance, phase_tolerance
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

_RIVAL_NULL = 0.02  # A further null counts as a source only if it is at least this deep.
_SAME_BEAMWIDTHS = 0.02  # Two descents that end this close have found one minimum.
_RIVAL_RATIO = 2  # And only if its value is within this factor of the worst source's.
_SIDELOBE_LIMITS = 0.3, 0.75  # `sidelobe_level` says why.
# Beside a null that is a million times deeper, one above the first of these is no source either.
_MIDDLING_NULL, _FAR_DEEPER = 1e-3, 1e6
# In turns. A grating lobe's phases go more than half way round, and come back to within a quarter.
_LOBE_REACH, _LOBE_MISMATCH = 0.5, 0.25
_EXACT_ALIAS = 1e-4  # Turns of mismatch, which no data could show.
_FAR_BEAMWIDTHS, _FAR_RADIANS = 0.5, 0.1  # An alias nearer than both is the same answer.


def sidelobe_level(subspace: Subspace) -> Array | float:
    """The null spectrum's value above which a minimum is a sidelobe. Far from a source it is 1.

    A random subspace holds a share Beta(L, M - L) of a steering vector, and gets this deep in about
    one direction in 100,000. For few sensors that would refuse any real array's small errors, and
    for many it would admit a merged pair's sidelobes; hence the limits.
    """
    size, count, _ = subspace.basis.shape
    levels = [_sidelobe_level(max(live, count + 1), count) for live in range(size + 1)]
    if min(levels) == max(levels):
        return levels[0]
    weights = subspace.weights  # Dead sensors do not count.
    return jnp.asarray(levels, weights.dtype)[(weights > 0).sum(0, np.int32, keepdims=True)]


def _sidelobe_level(size: int, count: int) -> float:
    quantile = count + 4.3 * math.sqrt(count) + 6  # A fit to that quantile of Gamma(L).
    null_value = math.exp(-quantile / (size - (count + 1) / 2)) * size / (size - count)
    return min(max(null_value, _SIDELOBE_LIMITS[0]), _SIDELOBE_LIMITS[1])


def is_grating_lobe(turns: Array) -> Array:
    """Whether two directions, whose phases ``(M, ...)`` differ by this, are nearly aliases."""
    return _is_grating_lobe(abs(turns - jnp.round(turns)).max(0), abs(turns).max(0))


def _is_grating_lobe(mismatch: Array, reach: Array) -> Array:
    return (reach > _LOBE_REACH) & (mismatch < _LOBE_MISMATCH)


def start_shortlist(minima: Minima) -> Minima:
    """L minima that are known to be distinct peaks, and an empty place."""
    blank = Minima.none(len(minima.points), 1, minima.rows)
    return Minima(jnp.concatenate([minima.rows, blank.rows], axis=1))


def merge(
    mesh: Mesh, noise_dimension: int, old: Minima, new: Minima, can_alias: bool = True
) -> Minima:
    """Add candidates. Of those that have the same steering vector, only the best stays."""
    minima = Minima(fusion_barrier(jnp.concatenate([old.rows, new.rows], axis=1)))
    key = minima.sort_key
    direction = fusion_barrier(mesh.chart.frame(minima.points).direction)
    distance = separation(mesh.chart, direction[:, :, None], direction[:, None])

    # On each pair's axes: [the one that stays, the one that goes].
    precedes = precedence(key) & jnp.isfinite(minima.null_value)[None]
    if can_alias and isinstance(sensors := sensors_of(mesh.response), PlaneWaves):
        mismatch, reach = _phase_differences(direction, sensors.positions)
        # The skirt of a null near one edge of the sector comes round again at the opposite edge.
        on_rim = mesh.chart.is_on_rim(minima.points)
        is_skirt = (on_rim[:, None] | on_rim[None]) & _is_grating_lobe(mismatch, reach)
        replaces = ((mismatch < SAME_PHASE * phase_tolerance(key)) | is_skirt) & precedes
        values = minima.null_value
        allowed = values + noise_allowance(values, mesh.less_spare(noise_dimension), LOOSE_RISE)
        fits_too = (values[None] <= allowed[:, None]) | (mismatch < _EXACT_ALIAS) | ~is_skirt
        is_far = distance > jnp.minimum(_FAR_BEAMWIDTHS / mesh.aperture, _FAR_RADIANS) ** 2
        is_alias = minima.has_alias[None] | (is_far & fits_too)
    else:
        replaces = (distance * mesh.aperture**2 < _SAME_BEAMWIDTHS**2) & precedes
        is_alias = replaces & False
    # 1: the same; 2: an alias.
    relation = fusion_barrier(replaces * (1 + is_alias.astype(key.dtype)))
    is_dropped = largest(relation) > 0
    has_alias = minima.has_alias | (largest(relation.swapaxes(0, 1)) > 1)
    null_value = jnp.where(is_dropped, jnp.inf, minima.null_value)
    is_peak = minima.is_peak & ~is_dropped
    minima = fusion_barrier(
        Minima.of(minima.points, minima.flattest, null_value, is_peak, has_alias)
    )
    places = fusion_barrier(ranks(minima.sort_key))
    return Minima(take_ranked(minima.rows, places, old.rows.shape[1]))


@kernel
def _phase_differences(direction: Array, positions: Array) -> Array:
    """For each pair of directions, the most that a phase differs: modulo a turn, and outright."""
    apart = direction[:, :, None] - direction[:, None]
    whole = np.array([1, 0], direction.dtype)[:, None, None, None]
    turns = phases(positions[1:] - positions[:1], lax.broadcast(apart, (2,)).swapaxes(0, 1))
    return largest(abs(turns - whole[None] * jnp.round(turns)))


def verdict(shortlist: Minima, sidelobe: Array | float | None) -> tuple[Array, Array]:
    """The L points and each trial's status. The best point stands in for any missing peak."""
    points, null_value, is_peak = shortlist.points, shortlist.null_value, shortlist.is_peak
    worst = largest(null_value[:-1])
    is_resolved = all_of(is_peak[:-1])
    if sidelobe is None:
        sidelobe = math.inf
    else:
        far_shallower = _MIDDLING_NULL + _FAR_DEEPER * smallest(null_value[:-1])
        is_resolved &= (worst[None] < jnp.minimum(sidelobe, far_shallower[None]))[0]
    as_good = jnp.minimum(_RIVAL_RATIO * worst + epsilon(worst), _RIVAL_NULL)
    has_rival = is_peak[-1] & (null_value[-1] < as_good)
    status = jnp.where(is_resolved, Status.OK, Status.UNRESOLVED)
    is_aliased = any_of((shortlist.has_alias & (null_value < sidelobe))[:-1])
    status = jnp.where(has_rival | is_aliased, Status.AMBIGUOUS, status).astype(np.int32)
    return jnp.where(is_peak[None, :-1], points[:, :-1], points[:, :1]), status
