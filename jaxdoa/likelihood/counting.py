"""How many sources there are, in noise of any form.

Canonical correlations between two halves of the array bound each count's likelihood. A count is
fitted only if its bound lets it win, and only until it has won, so clear cases take a few steps.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.arrays.steering import Sensors, check_sensors
from jaxdoa.checks import checked_covariance, concrete
from jaxdoa.likelihood.correlated_noise import places_of
from jaxdoa.likelihood.factors import correlated_step, equal_noise_misfits, independent_step
from jaxdoa.likelihood.model import batch_shape, checked_snapshots
from jaxdoa.linalg.lapack import on_each_matrix
from jaxdoa.linalg.pool import iterate_pooled, pooled_footprint
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    add_diagonal,
    congruence,
    diagonal,
    epsilon,
    indices,
    select,
    trials_first,
)
from jaxdoa.noise.models import Assumptions, checked_noise_model
from jaxdoa.noise.whitening import whitened
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.shapes import Covariances, Shaped
from jaxdoa.subspace.fit import initial_noise
from jaxdoa.subspace.normalization import normalize_cov

_MAX_STEPS = 200  # For each count. A noise power that is bound for zero would creep on.
_SETTLED_NATS = 0.01  # Far below the penalty for a source, which is several nats.
# A bound that is too low only costs steps, so rounding is allowed for generously.
_ROUNDING = 8  # Machine epsilons in a canonical correlation, for each unit of condition number.
_MOST_CORRELATION = 0.9999  # Keeps the logarithm finite, and can only lower the bound.
_SAFE_SHARE = 0.98  # A margin, so that rounding cannot lift the bound above the misfit.
_SETTLED_SHARE = 1e-4  # Of the misfit. One that is far too large need not be known to a nat.
_LOADING = 32  # Machine epsilons, times √M: more than rounding can take from an eigenvalue.
_SLACK = 1e-3  # So that rounding cannot take ``M - √M`` below a whole number.


def count_sources(
    cov: Covariances,
    num_snapshots: Shaped[ArrayLike, "..."],
    *,
    noise_model: Any = "unequal",
    noise_covariance: Covariances | None = None,
    array: Sensors | None = None,
) -> Shaped[Array, "..."]:
    """The number of sources by minimum description length; -1 for an invalid trial.

    The usual MDL (Wax and Kailath 1985) counts every noisy sensor as a source. This one fits
    ``B Bᴴ + Q``, with k columns in B and any diagonal Q, and charges ``ln(N) / 2`` for each of the
    ``k (2M - k)`` further parameters. It counts at most ``M - √M``, beyond which that model fits
    anything, and coherent sources count as one. A count has no derivative.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        num_snapshots: N, which must be at least M.
        noise_model: The form of Q, as for `estimate`. ``"equal"`` gives the usual MDL, which counts
            up to M - 1. With a mask of J pairs, it counts at most ``M - √(M + 2J)``.
        noise_covariance: Q, known up to its scale. It is taken as exact; if it was measured from K
            snapshots, pass ``1 / (1 / N + 1 / (K - M))`` as ``num_snapshots``.
        array: The sensors, which only a ``noise_model`` of distances needs.

    Returns:
        A whole number for each trial.

    >>> import numpy as np
    >>> int(count_sources(np.diag([1.0, 1, 20, 50]) + 3 * np.ones((4, 4)), 500))
    1
    """
    covariance = checked_covariance(
        cov, None if array is None else check_sensors(array).num_sensors
    )
    snapshots, size = checked_snapshots(num_snapshots), covariance.shape[-1]
    known = concrete(num_snapshots)
    if known is not None and not (known >= size).all():
        raise ValueError(
            f"num_snapshots is {num_snapshots}, but counting needs at least one for each of the "
            f"{size} sensors; take more, or smooth spatially"
        )
    assumed = Assumptions(noise_model=checked_noise_model(noise_model, size, array))
    check_countable(size, assumed)
    if noise_covariance is not None:
        assumed, covariance = assumed.given_noise(), whitened(covariance, noise_covariance)[0]
    batch = batch_shape(cov=covariance.shape[:-2], num_snapshots=snapshots.shape)
    trials = broadcast_to(covariance, (*batch, size, size)), broadcast_to(snapshots, batch)
    given = (*trials, np.ones(batch, bool)), batch, pooled_footprint(_elements(size, assumed))
    return map_trials(_count_trials, None, *given, assumed)


def check_countable(size: int, assumed: Assumptions) -> None:
    """Refuse a mask that fits anything."""
    if assumed.pairs.size and (unknowns := size + assumed.pairs.size) > (size - 1) ** 2:
        raise ValueError(
            f"noise_model has {unknowns} unknowns, but even one source leaves only "
            f"{(size - 1) ** 2} numbers to fit them to, so nothing can be counted; name fewer pairs"
        )


def most_countable(size: int, assumed: Assumptions = Assumptions()) -> int:  # noqa: B008
    """The largest count that `count_sources` can give for so many sensors."""
    unknowns = 1 if assumed.has_equal_noise else size + assumed.pairs.size
    return max(1, math.floor(size - unknowns**0.5 + _SLACK))


def _elements(size: int, assumed: Assumptions) -> int:
    return 16 * size**2 + 2 * assumed.pairs.size**2


class _Trial(NamedTuple):
    matrix: Array  # (M, M, B)
    start: Array  # (M, B): the noise powers from which each fit starts; (M, M, B) with a mask
    snapshots: Array  # (B,)
    penalties: Array  # (K, B), for 0 to K - 1 sources; infinite for more than can be counted


class _Search(NamedTuple):
    """Branch and bound. The count that could have the shortest description is being fitted."""

    least: Array  # (K, B): bounds on each count's misfit, which is exact once its fit has settled
    is_exact: Array  # (K, B)
    noise: Array  # Of the fit in hand.
    misfit: Array  # (B,), before its last step
    steps: Array  # (B,)


def _count_trials(_: None, trials: tuple[Array, Array, Array], assumed: Assumptions) -> Array:
    trials = lax.stop_gradient(trials)
    cov = normalize_cov(trials[0], num_sources=1)
    size, snapshots = len(cov.powers), trials[1].astype(cov.scale.dtype)
    live = cov.is_live.sum(0, dtype=cov.scale.dtype)
    is_valid = cov.is_valid & (snapshots >= live) & jnp.isfinite(snapshots)
    snapshots = jnp.where(is_valid, snapshots, live)
    # Loading hides rounding; a dead sensor becomes an independent one, which costs nothing.
    powers = jnp.ones_like(cov.powers) if assumed.has_equal_noise else cov.powers
    loading = _LOADING * size**0.5 * epsilon(live) * powers
    matrix = add_diagonal(cov.matrix, jnp.where(cov.is_live, loading, 1))
    counts = np.arange(most_countable(size, assumed) + 1, dtype=live.dtype)[:, None]
    penalties = counts * (2 * live[None] - counts) * jnp.log(snapshots)[None] / 2
    if assumed.has_equal_noise:
        lengths = snapshots[None] * equal_noise_misfits(matrix, cov.is_live) + penalties
        return jnp.where(is_valid, lax.argmin(lengths, 0, jnp.int32), -1)

    start = initial_noise(normalize_cov(matrix, 1)) * diagonal(matrix).max(0)[None]
    unknowns = live + 2 * cov.is_live[assumed.pairs].all(0).sum(0, dtype=live.dtype)
    is_possible = counts <= jnp.maximum(1, live - jnp.sqrt(unknowns) + _SLACK)[None]
    trial = _Trial(matrix, start, snapshots, jnp.where(is_possible, penalties, jnp.inf))
    mask, least = None, _least_misfits(trial)
    if assumed.pairs.size:  # The noise may then correlate the array's halves too.
        mask = jnp.asarray(assumed.pairs), jnp.asarray(places_of(assumed.pairs, size))
        start, least = add_diagonal(jnp.zeros_like(matrix), start), jnp.zeros_like(least)
        trial = trial._replace(start=start)
    search = _Search(
        least, jnp.zeros_like(least, bool), start, live + jnp.inf, jnp.zeros_like(live)
    )
    given = mask, trials_first(trial), trials_first(search), trials[2]
    cap = jnp.int32(len(counts) * _MAX_STEPS)
    ended = iterate_pooled(_advance, *given, cap, _elements(size, assumed)).state
    return jnp.where(is_valid, _favourite(trial, ended.least.T), -1)


def _favourite(trial: _Trial, least: Array) -> Array:
    return lax.argmin(least + trial.penalties, 0, jnp.int32)


def _least_misfits(trial: _Trial) -> Array:
    """What each count's misfit is at least, whatever the noise powers.

    With k sources, the covariance between two halves of the array has rank k. So each canonical
    correlation ρ between them, beyond the k largest, costs ``-N ln(1 - ρ²)`` or more.
    """
    matrix = trials_first(congruence(trial.matrix, lax.rsqrt(diagonal(trial.matrix))))
    squares = on_each_matrix(_squared_canonical_correlations, matrix).T
    rounding = _ROUNDING * epsilon(squares) * (diagonal(trial.matrix) / trial.start).max(0)
    correlations = jnp.nan_to_num(jnp.sqrt(squares) - rounding[None]).clip(0, _MOST_CORRELATION)
    costs = jnp.cumsum(-jnp.log1p(-abs2(correlations)), 0)[::-1]  # The eigenvalues ascend.
    costs = jnp.pad(costs, ((0, len(trial.penalties)), (0, 0)))[: len(trial.penalties)]
    return _SAFE_SHARE * trial.snapshots[None] * costs


def _squared_canonical_correlations(matrix: Array) -> Array:
    """Between the odd sensors and the even ones, for ``(..., M, M)``."""
    odd, even = (lax.linalg.cholesky(matrix[..., k::2, k::2]) for k in (1, 0))
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    coupling = solve(odd, solve(even, matrix[..., ::2, 1::2]).mT.conj())
    return jnp.linalg.eigvalsh(jnp.matmul(coupling, coupling.mT.conj(), precision=HIGHEST))


def _advance(
    mask: tuple[Array, Array] | None, trial: _Trial, old: _Search
) -> tuple[_Search, Array]:
    """One step of the favourite's fit, and whether it has won."""
    count = _favourite(trial, old.least)
    is_own = indices(old.least).astype(count.dtype) == count[None]
    given = trial.matrix, count, old.noise
    misfit, noise = correlated_step(*given, *mask) if mask else independent_step(*given)
    misfit *= trial.snapshots
    # With independent noise, only rounding can raise the misfit.
    fall = abs(old.misfit - misfit) if mask else old.misfit - misfit
    moves = fall > _SETTLED_NATS + _SETTLED_SHARE * misfit
    has_settled = ~moves | (old.steps + 1 >= _MAX_STEPS)
    lengths = jnp.where(is_own, misfit[None], old.least) + trial.penalties
    has_won = lax.argmin(lengths, 0, jnp.int32) == count
    going_on = old._replace(noise=noise, misfit=misfit, steps=old.steps + 1)
    least = jnp.where(is_own, jnp.nan_to_num(misfit, nan=jnp.inf)[None], old.least)
    afresh = _Search(
        least, old.is_exact | is_own, trial.start, jnp.full_like(misfit, jnp.inf), 0 * old.steps
    )
    new = select(has_settled, afresh, going_on)
    is_next = indices(least).astype(count.dtype) == _favourite(trial, new.least)[None]
    return new, (has_won & jnp.isfinite(misfit)) | (is_next & new.is_exact).any(0)
