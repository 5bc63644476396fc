"""Covariances that a few wild snapshots cannot spoil: Tyler's (1987) and Huber's M-estimators.

Each is a weighted sample covariance, in which a snapshot's weight falls with its distance
``t = xᴴ Σ⁻¹ x`` under the estimate itself. The weights are iterated to that fixed point.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.checks import as_complex, one_of
from jaxdoa.covariance import checked_snapshot_matrices, snapshot_footprint
from jaxdoa.linalg.gram import gram
from jaxdoa.linalg.small import (
    HIGHEST,
    add_diagonal,
    as_real_matrix,
    diagonal,
    epsilon,
    identity,
    trials_first,
    trials_last,
)
from jaxdoa.linalg.square_roots import inverse_cholesky
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.shapes import Shaped
from jaxdoa.subspace.normalization import DEAD_POWER

LOSSES = ("tyler", "huber")

_FULL_WEIGHT = 0.9  # The share of Gaussian snapshots that Huber's loss trusts; Ollila's default.
_LOADING = 16  # Machine epsilons, times √M: more than rounding can take from an eigenvalue.
_MAX_STEPS = 200  # About ten serve, unless the snapshots are hardly more than the sensors.
_ROUNDING = 0.01  # A change of the weights that is below this, and no longer shrinks, is rounding.


def robust_covariance(
    snapshots: Shaped[ArrayLike, "... M N"], loss: str = "tyler"
) -> Shaped[Array, "... M M"]:
    """In place of `sample_covariance`, for noise with heavy tails or outliers.

    It is ``Σ = mean(u(t) x xᴴ)`` with ``t = xᴴ Σ⁻¹ x``, scaled so that it tends to the covariance
    of Gaussian data. Dead sensors, and snapshots that are all zeros, are left out.

    With no more snapshots than sensors, that equation does not fix the weights. Then t is measured
    with the diagonal of Σ alone, and the result has the span of the sample covariance.

    Args:
        snapshots: ``(..., M, N)`` of complex baseband.
        loss: ``"tyler"`` has ``u ∝ 1 / t``, so that no snapshot's size matters. ``"huber"`` has
            ``u ∝ min(1, c / t)``, where nine tenths of Gaussian snapshots have a t below c. It
            loses less in Gaussian noise, and less is gained in wild noise.

    Returns:
        Hermitian matrices, differentiable at the fixed point. One is NaN if any of its snapshots is
        not finite.

    >>> import jax, jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6], noise_law="student:2.5")
    >>> cov = robust_covariance(jaxdoa.simulate_snapshots(jax.random.key(0), scenario, 1)[0])
    >>> jaxdoa.estimate(cov, scenario.array, 2).angles.round().tolist()
    [-3.0, 6.0]
    """
    values, loss = checked_snapshot_matrices(snapshots), one_of("loss", loss, LOSSES)
    return map_trials(_robust, None, values, values.shape[:-2], snapshot_footprint(values), loss)


class _Snapshots(NamedTuple):
    """Trials first. Directions and sizes are apart, so that no outlier can overflow."""

    units: Array  # (B, M, N), whose largest part is one
    log_powers: Array  # (B, N), by which they were divided; about zero on average
    is_used: Array  # (B, N)
    is_live: Array  # (B, M)

    def mean(self, values: Array) -> Array:
        """``(B, 1)``, over the snapshots that are used."""
        return jnp.where(self.is_used, values, 0).sum(1, keepdims=True) / self._count()

    def scatter(self, log_weights: Array) -> Array:
        """``(M, M, B)``, for the weights of the units."""
        roots = (jnp.exp(log_weights / 2) * lax.rsqrt(self._count()))[:, None]
        return trials_last(gram(lax.complex(self.units.real * roots, self.units.imag * roots)))

    def _count(self) -> Array:
        return jnp.maximum(self.is_used.sum(1, self.log_powers.dtype, keepdims=True), 1)


def _robust(_: None, snapshots: Array, loss: str) -> Array:
    values = as_complex(trials_first(snapshots))
    is_valid = jnp.isfinite(values).all((1, 2))
    values = jnp.where(is_valid[:, None, None], values, 0)
    # The estimate does not depend on how size and direction are split, so the split is constant.
    parts = lax.stop_gradient(jnp.maximum(abs(values.real), abs(values.imag)))
    is_used = parts.max(1) > jnp.finfo(parts.dtype).tiny
    sizes = jnp.where(is_used, parts.max(1), 1)
    units = lax.complex(values.real / sizes[:, None], values.imag / sizes[:, None])
    is_live = (parts / sizes[:, None]).max(2) > DEAD_POWER**0.5
    data = _Snapshots(units, 2 * jnp.log(sizes), is_used, is_live)
    level = data.mean(data.log_powers)
    data = data._replace(log_powers=data.log_powers - level)
    log_weights = lax.custom_root(
        lambda x: x - _reweighted(data, x, loss), jnp.zeros_like(sizes), _settled, _tangent_solve
    )
    return jnp.where(is_valid[None, None], data.scatter(log_weights + level), jnp.nan)


def _reweighted(data: _Snapshots, log_weights: Array, loss: str) -> Array:
    """One step of the iteration."""
    scatter, size = data.scatter(log_weights), data.units.shape[1]
    live = data.is_live.sum(1, jnp.int32)
    are_enough = (data.is_used.sum(1, jnp.int32) > live)[None, None]
    loading = _LOADING * size**0.5 * epsilon(log_weights) * diagonal(scatter)
    metric = jnp.where(are_enough | identity(size), scatter, 0)
    whitener = inverse_cholesky(add_diagonal(metric, jnp.where(data.is_live.T, loading, 1)))
    parts = jnp.concatenate([data.units.real, data.units.imag], 1)
    white = jnp.matmul(as_real_matrix(trials_first(whitener)), parts, precision=HIGHEST)
    log_distances = jnp.log(jnp.where(data.is_used, (white * white).sum(1), 1))
    table = jnp.asarray(_constants(size), log_weights.dtype)
    tyler, threshold, huber = table[:, jnp.maximum(live - 1, 0), None]
    if loss == "tyler":  # Any multiple of Σ is a solution, so the mean of ``ln t`` picks one.
        weights = data.mean(log_distances + data.log_powers) - log_distances + tyler
    else:
        weights = jnp.minimum(data.log_powers, threshold - log_distances) + huber
    return jnp.where(data.is_used, weights, 0)


def _constants(size: int) -> np.ndarray:
    """Logarithms of Tyler's factor, c and Huber's factor, for 1 to so many live sensors.

    For Gaussian snapshots at M sensors, t has the law Gamma(M).
    """
    from scipy import special  # Slow to import, and only needed here.

    live = np.arange(1, size + 1)
    threshold = special.gammaincinv(live, _FULL_WEIGHT)
    kept = special.gammainc(live + 1, threshold) + threshold * (1 - _FULL_WEIGHT) / live
    return np.array([np.log(live) - special.digamma(live), np.log(threshold), -np.log(kept)])


def _settled(residual: Callable[[Array], Array], start: Array, unit: Array | float = 1) -> Array:
    """Subtract the residual until it is nothing beside ``unit``. Each trial stops by itself."""
    tolerance = epsilon(start) ** 0.75

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, last, runs, steps = state
        change = residual(values)
        size = abs(change).max(1) / unit
        goes_on = (size > tolerance) & ((size < last) | (size > _ROUNDING))
        return jnp.where(runs[:, None], values - change, values), size, runs & goes_on, steps + 1

    first: Any
    first = start, jnp.full_like(start[:, 0], math.inf), jnp.ones(len(start), bool), jnp.int32(0)
    return lax.while_loop(lambda x: x[2].any() & (x[3] < _MAX_STEPS), step, first)[0]


def _tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
    """The same iteration solves the linearised equation, and its transpose."""

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        return _settled(lambda x: linear(x) - target, target, abs(target).max(1) + 1e-30)

    return lax.custom_linear_solve(linear, target, solve, solve)
