"""Damped Fisher scoring of the stochastic likelihood. Trials are the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.likelihood.information import (
    Score,
    correlated_score,
    steering_and_slopes,
    uncorrelated_score,
)
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, diagonal, epsilon, indices, matvec, select, total
from jaxdoa.search.charts import Chart
from jaxdoa.search.mesh import Mesh
from jaxdoa.subspace.fit import whiten
from jaxdoa.subspace.normalization import NormalizedCov
from jaxdoa.subspace.stopping import Stopping

_GAIN_PRIOR = 0.25  # The standard deviation of each gain's logarithm: about 2 dB.
_LEAST_DAMPING = 1e-4  # Keeps a singular Fisher matrix invertible, and barely slows a step.
# For an angle and a logarithm. More would stall the noise powers, which many sources all but hide.
_LEAST_CURVATURES = 1e-2, 1e-6
LONGEST_TURN = 0.25  # beamwidths
_LONGEST_LOG_STEP = 1.5  # A power changes by at most e^1.5, within which its model holds.
FIRST_DAMPING = 0.01  # Starts are usually close, so the first step is nearly a full one.
# Damping falls more slowly than it rises, or good and bad steps would alternate. The addend makes
# a small damping count at once.
_DAMPING_FALL, _DAMPING_RISE, _DAMPING_ADDEND = 5, 10, 0.1
HELD_CURVATURE = 1e20  # So great that an unknown which has it does not move.
_NUDGE = 0.01  # Of a step: enough to leave an edge, and too little to reach another.
_NOISE_FLOOR, _COST_ROUNDING = 16, 4  # Machine epsilons; the functions that use them say why.
_MOST_ROUNDING = 0.1  # In the Fisher metric. A longer step is never put down to rounding.


class Assumptions(NamedTuple):
    """What the likelihood leaves free."""

    correlated: bool = False
    unknown_gains: bool = False


class Problem(NamedTuple):
    """What is being fitted."""

    mesh: Mesh
    cov: NormalizedCov
    snapshots: Array  # (B,), which sets the data's weight against the prior on the gains


class Guess(NamedTuple):
    """The unknowns."""

    points: Array  # (K, L, B)
    log_powers: Array  # (L, B); (0, B) for correlated sources, whose P is concentrated out
    log_noise: Array  # (M, B)
    log_gains: Array  # (M, B); (0, B) if they are known to be equal


class Descent(NamedTuple):
    """A guess, with its fit and how it got there."""

    guess: Guess
    score: Score
    has_converged: Array
    steps: Array


def as_vector(guess: Guess) -> Array:
    """All unknowns as ``(P, B)``, in the order of a `Score`."""
    return jnp.concatenate([guess.points.reshape(-1, guess.points.shape[-1]), *guess[1:]])


def as_guess(vector: Array, like: Guess) -> Guess:
    """The inverse of `as_vector`."""
    angles = like.points.shape[0] * like.points.shape[1]
    ends = np.cumsum([angles, len(like.log_powers), len(like.log_noise)])
    points, *logarithms = jnp.split(vector, ends.tolist())
    return Guess(points.reshape(like.points.shape), *logarithms)


def whitened_model(problem: Problem, guess: Guess) -> tuple[Array, Array, Array]:
    """The steering vectors, their slopes in the chart's steps, and R; all whitened by the noise."""
    mesh, cov, _ = problem
    whitened, weights = whiten(cov, jnp.exp(guess.log_noise))
    if len(guess.log_gains):
        weights *= jnp.exp(guess.log_gains)
    return *steering_and_slopes(mesh.response, mesh.chart.frame(guess.points), weights), whitened


def evaluate(problem: Problem, guess: Guess) -> Score:
    """The negative log-likelihood and its derivatives."""
    steering, slopes, whitened = whitened_model(problem, guess)
    with_gains = bool(len(guess.log_gains))
    if len(guess.log_powers):
        powers = jnp.exp(guess.log_powers)
        score = uncorrelated_score(steering, slopes, powers, whitened, with_gains)
    else:
        score = correlated_score(steering, slopes, whitened, with_gains)
    cost = score.cost + total(jnp.where(problem.cov.is_live, guess.log_noise, 0))
    score = score._replace(cost=cost)
    return _with_prior(score, guess.log_gains, problem) if with_gains else score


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


def least_log_noise(cov: NormalizedCov) -> Array:
    """Noise below a few epsilons of a sensor's power cannot be seen. A dead sensor's is unused."""
    return jnp.log(jnp.where(cov.is_live, _NOISE_FLOOR * epsilon(cov.powers) * cov.powers, 1))


def cost_rounding(cov: NormalizedCov, guess: Guess) -> Array:
    """How far rounding in R can move the cost: more, the less noise a guess leaves."""
    return _COST_ROUNDING * epsilon(cov.powers) * (cov.powers * jnp.exp(-guess.log_noise)).sum(0)


def is_pushed_out(chart: Chart, points: Array, signs: Array, step: Array) -> Array:
    """Which points are on an edge, and would stay there if they moved the way of ``signs``."""
    return chart.is_pinned(points) & chart.is_pinned(chart.move(points, _NUDGE * step * signs))


def next_damping(damping: Array, is_better: Array, least: float = 0) -> Array:
    """Marquardt's rule: less after a step that lowered the cost, and more after any other."""
    lowered = jnp.maximum(damping / _DAMPING_FALL, least)
    return jnp.where(is_better, lowered, _DAMPING_RISE * damping + _DAMPING_ADDEND)


def held(problem: Problem, guess: Guess, gradient: Array) -> Array:
    """Which unknowns ``(P, B)`` are at a limit, with the likelihood pushing them past it."""
    mesh, cov, _ = problem
    push = as_guess(-jnp.sign(gradient), guess)
    at_edge = is_pushed_out(mesh.chart, guess.points, push.points, mesh.step)
    at_floor = (guess.log_noise <= least_log_noise(cov)) & (push.log_noise < 0)
    powers, gains = (jnp.zeros_like(x, bool) for x in (guess.log_powers, guess.log_gains))
    return as_vector(Guess(at_edge, powers, at_floor | ~cov.is_live, gains))


def descend(
    problem: Problem, start: Guess, stopping: Stopping, runs: Array | bool = True
) -> Descent:
    """Step, where ``runs``, until a step's length in the Fisher metric is below the tolerance."""
    mesh, cov, _ = problem

    def improve(state: tuple[Descent, Guess, Array]) -> tuple[Descent, Guess, Array]:
        old, trial, damping = state
        score = evaluate(problem, trial)
        rounding = cost_rounding(cov, old.guess)
        runs = ~old.has_converged
        is_better = runs & (score.cost <= old.score.cost + rounding)
        guess, score = select(is_better, (trial, score), (old.guess, old.score))
        damping = next_damping(damping, is_better, _LEAST_DAMPING)

        is_held = held(problem, guess, score.gradient)
        gradient = jnp.where(is_held, 0, score.gradient)
        ridge = _ridge(guess, gradient, score.fisher, damping)
        ridge += jnp.where(is_held, HELD_CURVATURE, 0)
        step = as_guess(-matvec(invert(add_diagonal(score.fisher, ridge))[0], gradient), guess)
        step = _shortened(step, LONGEST_TURN / mesh.aperture)
        gain = -total(gradient * as_vector(step))
        trial = Guess(
            mesh.chart.move(guess.points, step.points),
            guess.log_powers + step.log_powers,
            jnp.maximum(guess.log_noise + step.log_noise, least_log_noise(cov)),
            guess.log_gains + step.log_gains,
        )
        # A noise power whose best value is negative never arrives, and rounding grows as it falls.
        is_vanishing = (as_guess(gradient - diagonal(score.fisher), guess).log_noise > 0).any(0)
        enough = jnp.where(is_vanishing, stopping.tolerance, stopping.tolerance**2)
        enough += jnp.minimum(rounding / _COST_ROUNDING, _MOST_ROUNDING) ** 2
        has_converged = ~runs | (abs(gain) < enough)
        return Descent(guess, score, has_converged, old.steps + runs), trial, damping

    def goes_on(state: tuple[Descent, Guess, Array]) -> Array:
        return (~state[0].has_converged & (state[0].steps < stopping.max_iterations)).any()

    first = unscored(problem, start)
    first = first._replace(has_converged=first.has_converged | ~jnp.asarray(runs))
    damping = jnp.full_like(cov.scale, FIRST_DAMPING)
    return lax.while_loop(goes_on, improve, (first, start, damping))[0]


def unscored(problem: Problem, guess: Guess) -> Descent:
    """A descent that has not begun, and that any other beats."""
    score = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, problem, guess))
    steps = jnp.zeros(score.cost.shape, jnp.int32)
    return Descent(guess, score._replace(cost=score.cost + jnp.inf), ~problem.cov.is_valid, steps)


def _ridge(like: Guess, gradient: Array, fisher: Array, damping: Array) -> Array:
    """What is added to the Fisher matrix's diagonal, which is zero for whatever has faded away.

    In a logarithm the slope adds to the curvature. Without that, a power that is bound for zero
    would ask for ever longer steps, and so shorten everyone's.
    """
    is_angle = indices(gradient) < like.points.shape[0] * like.points.shape[1]
    least = jnp.where(is_angle, _LEAST_CURVATURES[0], _LEAST_CURVATURES[1]).astype(gradient.dtype)
    falling = jnp.where(is_angle, 0, jnp.maximum(gradient, 0)) / _LONGEST_LOG_STEP
    return damping[None] * (diagonal(fisher) + least) + falling


def _shortened(step: Guess, longest_turn: Array) -> Guess:
    """Shorten a step to where the model is still close to quadratic, keeping its direction."""
    excess = jnp.maximum(
        abs(step.points).max((0, 1)) / longest_turn,
        abs(jnp.concatenate(step[1:])).max(0) / _LONGEST_LOG_STEP,
    )
    return as_guess(jnp.nan_to_num(as_vector(step) / jnp.maximum(excess, 1)[None]), step)
