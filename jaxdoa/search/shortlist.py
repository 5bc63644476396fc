"""Keep the best distinct minima of a trial, and judge whether they can be trusted."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.linalg.small import abs2, epsilon, ranks, take_ranked
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.polish import Minima, noise_allowance, phase_tolerance
from jaxdoa.search.spectrum import phases
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

_RIVAL_DEPTH = 0.02


class Shortlist(NamedTuple):
    """The L + 1 best minima, peaks first and deepest first."""

    minima: Minima
    has_alias: Array  # (L + 1, B)


def sidelobe_depth(subspace: Subspace) -> float:
    """The depth above which a minimum is taken for a sidelobe. Far from a source it is about 1.

    A random subspace holds a share Beta(L, M - L) of a steering vector, and gets this deep in about
    one direction in 100,000. For few sensors that would refuse any real array's small errors, and
    for many it would admit a merged pair's sidelobes; hence the limits.
    """
    size, count, _ = subspace.basis.shape
    quantile = count + 4.3 * math.sqrt(count) + 6  # Of Gamma(L).
    depth = math.exp(-quantile / (size - (count + 1) / 2)) * size / (size - count)
    return min(max(depth, 0.3), 0.75)


def comes_round(turns: Array) -> Array:
    """Whether two directions, whose phases ``(M, ...)`` differ by this, are nearly aliases."""
    return (abs(turns).max(0) > 0.5) & (abs(turns - jnp.round(turns)).max(0) < 0.25)


def start_shortlist(minima: Minima) -> Shortlist:
    """L minima that are known to be distinct peaks, and an empty place."""
    blank = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[..., :1, :]), minima)
    padded = _joined(minima, blank._replace(depth=blank.depth + jnp.inf))
    return Shortlist(padded, jnp.zeros_like(padded.is_peak))


def merge(
    mesh: Mesh, positions: Array, subspace: Subspace, old: Shortlist, new: Minima
) -> Shortlist:
    """Add candidates. Of those that have the same steering vector, only the best stays."""
    minima = _joined(old.minima, new)
    has_alias = jnp.concatenate([old.has_alias, jnp.zeros_like(new.is_peak)])
    exists = jnp.isfinite(minima.depth)
    key = jnp.where(minima.is_peak, minima.depth, minima.depth + 1e3)

    direction = mesh.chart.frame(minima.points).direction
    apart = direction[:, :, None] - direction[:, None]
    turns = phases(positions[1:] - positions[:1], apart)
    mismatch = abs(turns - jnp.round(turns)).max(0)
    is_far = abs2(apart).sum(0) > jnp.minimum(0.5 / mesh.aperture, 0.1) ** 2
    # The skirt of a null near one edge of the sector comes round again at the opposite edge.
    on_rim = mesh.chart.is_on_rim(minima.points)
    is_skirt = (on_rim[:, None] | on_rim[None]) & comes_round(turns)
    is_same = mismatch < 5 * phase_tolerance(key)

    # On each pair's axes: [the one that stays, the one that goes].
    places = ranks(key)
    replaces = (is_same | is_skirt) & (places[:, None] < places[None]) & exists[None]
    allowed = minima.depth + noise_allowance(minima.depth, subspace, most=0.1)
    fits_too = (minima.depth[None] <= allowed[:, None]) | (mismatch < 1e-4) | ~is_skirt
    has_alias |= (replaces & (has_alias[None] | (is_far & fits_too))).any(1)
    is_dropped = replaces.any(0)
    minima = minima._replace(
        depth=jnp.where(is_dropped, jnp.inf, minima.depth), is_peak=minima.is_peak & ~is_dropped
    )
    places = ranks(jnp.where(is_dropped, jnp.inf, key))
    count = len(old.has_alias)
    return jax.tree.map(lambda leaf: take_ranked(leaf, places, count), Shortlist(minima, has_alias))


def verdict(shortlist: Shortlist, sidelobe: float) -> tuple[Array, Array]:
    """The L points and each trial's status. The best point stands in for any missing peak."""
    points, depth, is_peak, _ = shortlist.minima
    worst = depth[:-1].max(0)
    # Beside a null that is a million times deeper, a middling one is no source either.
    is_resolved = is_peak[:-1].all(0) & (
        worst < jnp.minimum(sidelobe, 1e-3 + 1e6 * depth[:-1].min(0))
    )
    as_good = jnp.minimum(2 * worst + epsilon(worst), _RIVAL_DEPTH)
    has_rival = is_peak[-1] & (depth[-1] < as_good)
    status = jnp.where(is_resolved, Status.OK, Status.UNRESOLVED)
    is_aliased = (shortlist.has_alias & (depth < sidelobe))[:-1].any(0)
    status = jnp.where(has_rival | is_aliased, Status.AMBIGUOUS, status).astype(np.int32)
    return jnp.where(is_peak[None, :-1], points[:, :-1], points[:, :1]), status


def _joined(first: Minima, second: Minima) -> Minima:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-2), first, second)
