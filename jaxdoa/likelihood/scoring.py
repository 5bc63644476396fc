"""The stochastic likelihood, as an objective for `descent`. Trials are the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.descent import NOISE_FLOOR, Guess
from jaxdoa.likelihood.information import (
    Score,
    correlated_score,
    steering_and_slopes,
    uncorrelated_score,
)
from jaxdoa.linalg.fusion import if_any
from jaxdoa.linalg.small import add_diagonal, epsilon, total
from jaxdoa.linalg.square_roots import rank_up_to
from jaxdoa.search.mesh import Mesh
from jaxdoa.subspace.fit import unfaded_powers, whiten
from jaxdoa.subspace.normalization import NormalizedCov

_GAIN_PRIOR = 0.25  # The standard deviation of each gain's logarithm: about 2 dB.
# In snapshots. It must outweigh the sensors that can be fitted exactly: three of four, at most.
_NOISE_PRIOR = 4
_FAINTEST = 2  # Of the noise floor. R's weaker dimensions do not count: the floor may hide them.
_COST_ROUNDING = 4  # Machine epsilons of each whitened power.
_MOST_ROUNDING = 0.1  # In the Fisher metric. A longer step is never put down to rounding.


class Problem(NamedTuple):
    """What is being fitted."""

    mesh: Mesh
    cov: NormalizedCov
    snapshots: Array  # (B,), which sets the data's weight against the prior on the gains
    rank: Array  # (B,), R's; counted up to the number of sources, or two

    def evaluate(self, guess: Guess) -> Score:
        """The negative log-likelihood and its derivatives."""
        steering, slopes, whitened = whitened_model(self, guess)
        with_gains = bool(len(guess.log_gains))
        if len(guess.log_powers):
            powers = jnp.exp(guess.log_powers)
            score = uncorrelated_score(steering, slopes, powers, whitened, with_gains)
        else:
            score = correlated_score(steering, slopes, whitened, self.loading(guess), with_gains)
        cost = score.cost + total(jnp.where(self.cov.is_live, guess.log_noise, 0))
        plain = score._replace(cost=cost)
        score = if_any(self.rank < 2, lambda: _with_alike_noise(plain, guess, self), lambda: plain)
        return _with_prior(score, guess.log_gains, self) if with_gains else score

    def loading(self, guess: Guess) -> Array:
        """One where R has fewer dimensions than there are sources, and otherwise zero.

        The best Hermitian P would cancel the noise in the others, and be infinitely likely.
        """
        return (self.rank < guess.points.shape[1]).astype(self.snapshots.dtype)

    def rounding(self, guess: Guess, cost: Array) -> tuple[Array, Array]:
        """See `Objective`."""
        in_cost = cost_rounding(self.cov, guess)
        return in_cost, jnp.minimum(in_cost / _COST_ROUNDING, _MOST_ROUNDING)


def problem_of(mesh: Mesh, cov: NormalizedCov, snapshots: Array, count: int) -> Problem:
    """For ``count`` sources."""
    coherence = lax.stop_gradient(whiten(cov, unfaded_powers(cov))[0])
    floor = _FAINTEST * NOISE_FLOOR * epsilon(coherence) * len(coherence)
    return Problem(mesh, cov, snapshots, rank_up_to(coherence, max(count, 2), floor))


def whitened_model(problem: Problem, guess: Guess) -> tuple[Array, Array, Array]:
    """The steering vectors, their slopes in the chart's steps, and R; all whitened by the noise."""
    mesh, cov, *_ = problem
    whitened, weights = whiten(cov, jnp.exp(guess.log_noise))
    if len(guess.log_gains):
        weights *= jnp.exp(guess.log_gains)
    return *steering_and_slopes(mesh.response, mesh.chart.frame(guess.points), weights), whitened


def _with_alike_noise(score: Score, guess: Guess, problem: Problem) -> Score:
    """For one snapshot, whose likelihood is infinite wherever it fits a few sensors exactly.

    The penalty is the log of the noise powers' geometric mean over their harmonic one. It keeps
    any from falling far below the rest, and lets a noisy sensor's rise.
    """
    is_live = problem.cov.is_live.astype(score.cost.dtype)
    live, strength = total(is_live), _NOISE_PRIOR * (problem.rank < 2).astype(is_live.dtype)
    precisions = is_live * jnp.exp(-guess.log_noise)
    shares = precisions / total(precisions)[None]
    penalty = total(is_live * guess.log_noise) + live * jnp.log(total(precisions) / live)
    curvature = add_diagonal(-shares[:, None] * shares[None], shares)
    around = len(score.gradient) - len(is_live) - len(guess.log_gains), len(guess.log_gains)
    pull = strength[None] * (is_live - live[None] * shares)
    # A sensor that the prior holds down has that much more curvature than Fisher's mean.
    curvature = add_diagonal(curvature * (strength * live)[None, None], jnp.maximum(pull, 0))
    return score._replace(
        cost=score.cost + strength * penalty,
        gradient=score.gradient + jnp.pad(pull, (around, (0, 0))),
        fisher=score.fisher + jnp.pad(curvature, (around, around, (0, 0))),
    )


def _with_prior(score: Score, log_gains: Array, problem: Problem) -> Score:
    """Hold gains near one where the data say little, and their geometric mean at one."""
    stiffness = 1 / (_GAIN_PRIOR**2 * problem.snapshots)[None]
    is_live = problem.cov.is_live.astype(log_gains.dtype)
    stiffness, mean = jnp.maximum(stiffness, 1 - is_live), total(is_live * log_gains)
    others = len(score.gradient) - len(log_gains)
    curvature = add_diagonal(is_live[:, None] * is_live[None], stiffness)
    pull = stiffness * log_gains + is_live * mean[None]
    return score._replace(
        cost=score.cost + total(pull * log_gains) / 2,
        gradient=score.gradient + jnp.pad(pull, ((others, 0), (0, 0))),
        fisher=score.fisher + jnp.pad(curvature, ((others, 0), (others, 0), (0, 0))),
    )


def degrees_of_freedom(cov: NormalizedCov, guess: Guess) -> Array:
    """How many more real numbers R holds than the model has unknowns; at least one."""
    live, (angles, count, _) = total(cov.is_live.astype(cov.scale.dtype)), guess.points.shape
    gains = live - 1 if len(guess.log_gains) else 0
    unknowns = live + gains + angles * count + (len(guess.log_powers) or count**2)
    return jnp.maximum(live**2 - unknowns, 1)


def cost_rounding(cov: NormalizedCov, guess: Guess) -> Array:
    """How far rounding in R can move the cost: more, the less noise a guess leaves."""
    return _COST_ROUNDING * epsilon(cov.powers) * (cov.powers * jnp.exp(-guess.log_noise)).sum(0)
