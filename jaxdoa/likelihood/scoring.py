"""The stochastic likelihood, as an objective for `descent`. Trials are the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Whitened, sensors_of
from jaxdoa.likelihood.changes import Changes, Gains, fisher_of, tied, traces_of
from jaxdoa.likelihood.correlated_noise import (
    Mask,
    correlated_derivatives,
    decorrelator,
    mask_of,
    noise_changes,
    uncorrelated_derivatives,
)
from jaxdoa.likelihood.descent import NOISE_FLOOR, Guess, has_equal_powers, least_log_noise, untied
from jaxdoa.likelihood.information import (
    Score,
    correlated_score,
    steering_and_slopes,
    uncorrelated_score,
)
from jaxdoa.linalg.fusion import if_any
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    epsilon,
    matmul,
    pack_hermitian,
    scaled,
    total,
)
from jaxdoa.linalg.square_roots import rank_up_to
from jaxdoa.noise.models import Assumptions
from jaxdoa.search.mesh import Mesh
from jaxdoa.subspace.fit import unfaded_powers, whiten, whitening_weights
from jaxdoa.subspace.normalization import NormalizedCov

_GAIN_PRIOR = 0.25  # The standard deviation of each gain's logarithm: about 2 dB.
# In snapshots. It must outweigh the sensors that can be fitted exactly: three of four, at most.
_NOISE_PRIOR = 4
# The prior that keeps correlated noise definite is worth one snapshot, of so many at least.
_LEAST_SNAPSHOTS = 10
_FAINTEST = 2  # Of the noise floor. R's weaker dimensions do not count: the floor may hide them.
_COST_ROUNDING = 4  # Machine epsilons of each whitened power.
_MOST_ROUNDING = 0.1  # In the Fisher metric. A longer step is never put down to rounding.


class Problem(NamedTuple):
    """What is being fitted."""

    mesh: Mesh
    cov: NormalizedCov
    snapshots: Array  # (B,), which sets the data's weight against the priors
    rank: Array  # (B,), R's; counted up to the number of sources, or two
    mask: Mask | None = None

    def evaluate(self, guess: Guess) -> Score:
        """The negative log-likelihood and its derivatives."""
        each = untied(guess, len(self.cov.powers))
        score = (_mixed_score if _mixes_sensors(self, each) else _independent_score)(self, each)
        cost = score.cost + total(jnp.where(self.cov.is_live, each.log_noise, 0))
        score = plain = score._replace(cost=cost)
        if len(guess.log_noise) > 1:
            score = if_any(
                self.rank < 2, lambda: _with_alike_noise(plain, each, self), lambda: plain
            )
        score = _with_prior(score, guess.log_gains, self) if len(guess.log_gains) else score
        return _with_ties(score, guess, self.cov)

    def loading(self, guess: Guess) -> Array:
        """One where R has fewer dimensions than there are sources, and otherwise zero.

        The best Hermitian P would cancel the noise in the others, and be infinitely likely.
        """
        return (self.rank < guess.points.shape[1]).astype(self.snapshots.dtype)

    def rounding(self, guess: Guess, cost: Array) -> tuple[Array, Array]:
        """See `Objective`."""
        if self.mask:  # Only what the other sensors do not tell of one's noise hides its rounding.
            own = 2 * jnp.log(jnp.where(self.cov.is_live, self.mask.amplitudes, 1))
            guess = guess._replace(log_noise=jnp.minimum(guess.log_noise, own))
        in_cost = cost_rounding(self.cov, guess)
        return in_cost, jnp.minimum(in_cost / _COST_ROUNDING, _MOST_ROUNDING)


def problem_of(
    mesh: Mesh, cov: NormalizedCov, snapshots: Array, count: int, assumed: Assumptions
) -> Problem:
    """For ``count`` sources."""
    coherence = lax.stop_gradient(whiten(cov, unfaded_powers(cov))[0])
    floor = _FAINTEST * NOISE_FLOOR * epsilon(coherence) * len(coherence)
    rank = rank_up_to(coherence, max(count, 2), floor)
    return Problem(mesh, cov, snapshots, rank, mask_of(assumed.pairs, cov))


def decorrelated(problem: Problem, guess: Guess) -> tuple[Problem, Guess]:
    """The same model with independent noise, and a power for each source and each sensor.

    Where that takes a mixing of the sensors, the response has it, and the gains too.
    """
    (mesh, cov, *_), guess = problem, untied(guess, len(problem.cov.powers))
    if not _mixes_sensors(problem, guess):
        return problem, guess
    if isinstance(mesh.response, Whitened):
        mixing = mesh.response.matrix
    else:
        weights = whitening_weights(cov, jnp.exp(guess.log_noise))
        ratios = jnp.exp(guess.log_noise / 2)[:, None] * weights[None]
        mixing = scaled(decorrelator(problem.mask, cov, guess), ratios)
        cov = cov._replace(packed=pack_hermitian(matmul(mixing, cov.times(adjoint(mixing)))))
    if len(guess.log_gains):
        mixing = scaled(mixing, jnp.exp(guess.log_gains)[None])
    guess = guess._replace(shared_noise=guess.shared_noise[:0], log_gains=guess.log_gains[:0])
    return problem._replace(mesh=mesh.whitened(mixing), cov=cov, mask=None), guess


def whitened_model(problem: Problem, guess: Guess) -> tuple[Array, Array, Array]:
    """The steering vectors, their slopes in the chart's steps, and R; over the noise's powers."""
    mesh, cov, *_ = problem
    whitened, weights = whiten(cov, jnp.exp(guess.log_noise))
    if len(guess.log_gains):
        weights *= jnp.exp(guess.log_gains)
    return *steering_and_slopes(mesh.response, mesh.chart.frame(guess.points), weights), whitened


def _mixes_sensors(problem: Problem, guess: Guess) -> bool:
    """Whether an unknown that belongs to a sensor reaches the others, once they are whitened."""
    has_gains = bool(len(guess.log_gains))
    return problem.mask is not None or (has_gains and isinstance(problem.mesh.response, Whitened))


def _independent_score(problem: Problem, guess: Guess) -> Score:
    steering, slopes, whitened = whitened_model(problem, guess)
    with_gains = bool(len(guess.log_gains))
    if len(guess.log_powers):
        return uncorrelated_score(steering, slopes, jnp.exp(guess.log_powers), whitened, with_gains)
    return correlated_score(steering, slopes, whitened, problem.loading(guess), with_gains)


def _mixed_score(problem: Problem, guess: Guess) -> Score:
    """Its cost is that of the `decorrelated` model, whose derivatives are the wrong ones."""
    (mesh, cov, *_), (plain, own) = problem, decorrelated(problem, guess)
    inverse, gains = decorrelator(problem.mask, cov, guess), None
    noise = noise_changes(problem.mask, cov, guess, inverse)
    if len(guess.log_gains):
        weights = whitening_weights(cov, jnp.exp(guess.log_noise))
        vectors = sensors_of(mesh.response).vectors(mesh.chart.frame(guess.points).direction)
        assert isinstance(plain.mesh.response, Whitened)
        gains = Gains(scaled(plain.mesh.response.matrix, weights[:, None]), vectors)
    model = whitened_model(plain, own)
    if len(guess.log_powers):
        gradient, fisher = uncorrelated_derivatives(*model, jnp.exp(guess.log_powers), noise, gains)
    else:
        gradient, fisher = correlated_derivatives(*model, problem.loading(guess), noise, gains)
    score = _independent_score(plain, own)._replace(gradient=gradient, fisher=fisher)
    return _with_correlations(score, guess, problem, inverse, noise) if problem.mask else score


def _with_correlations(
    score: Score, guess: Guess, problem: Problem, inverse: Array, noise: Changes
) -> Score:
    """Add the log-determinant of the noise's correlations, and a prior that keeps it finite.

    The data may well be fitted best by a Q that is singular, as they may by a power of zero.
    """
    cov, strength = problem.cov, 1 / jnp.maximum(problem.snapshots, _LEAST_SNAPSHOTS)
    cost = score.cost - 2 * (1 - strength) * total(jnp.log(diagonal(inverse)))
    # What the others do not tell of a sensor's noise must not be lost in rounding.
    own = guess.log_noise - jnp.log(total(abs2(inverse)) / _FAINTEST)
    is_seen = (own >= least_log_noise(cov, len(own))).all(0)
    is_power = jnp.pad(cov.is_live.astype(cost.dtype), ((len(guess.shared_noise), 0), (0, 0)))
    around = len(score.gradient) - len(is_power) - len(guess.log_gains), len(guess.log_gains)
    pull, curvature = is_power - traces_of(*noise), fisher_of(noise)
    return score._replace(
        cost=jnp.where(is_seen, cost, jnp.nan),
        gradient=score.gradient + jnp.pad(strength[None] * pull, (around, (0, 0))),
        fisher=score.fisher + jnp.pad(strength[None, None] * curvature, (around, around, (0, 0))),
    )


def _with_ties(score: Score, guess: Guess, cov: NormalizedCov) -> Score:
    """From the derivatives of the `untied` guess."""
    (angles, count, _), ties = guess.points.shape, []
    if len(guess.log_noise) == 1:
        first = len(score.gradient) - len(guess.log_gains) - len(cov.powers)
        ties.append((first, cov.is_live.astype(score.cost.dtype)))
    if has_equal_powers(guess):
        ties.append((angles * count, jnp.ones_like(score.strength)))
    for tie in ties:
        score = score._replace(gradient=tied(score.gradient, *tie), fisher=tied(score.fisher, *tie))
    return score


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
    noise = 1 if len(guess.log_noise) == 1 else live + len(guess.shared_noise)
    unknowns = noise + gains + angles * count + (len(guess.log_powers) or count**2)
    return jnp.maximum(live**2 - unknowns, 1)


def cost_rounding(cov: NormalizedCov, guess: Guess) -> Array:
    """How far rounding in R can move the cost: more, the less noise a guess leaves."""
    return _COST_ROUNDING * epsilon(cov.powers) * (cov.powers * jnp.exp(-guess.log_noise)).sum(0)
