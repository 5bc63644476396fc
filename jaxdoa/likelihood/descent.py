"""Levenberg and Marquardt's damped descent, for the likelihood and for subspace fitting.

Both objectives give their curvature as a Fisher matrix for one snapshot, so one set of constants
serves them. Trials are the last axis.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.likelihood.information import Score
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, diagonal, epsilon, indices, matvec, select, total
from jaxdoa.search.mesh import Mesh
from jaxdoa.subspace.normalization import DEAD_POWER, NormalizedCov
from jaxdoa.subspace.stopping import Stopping

MAX_STEPS = 100  # The default cap. A descent converges about quadratically, and needs far fewer.

_LEAST_DAMPING = 1e-4  # Keeps a singular Fisher matrix invertible, and barely slows a step.
# For an angle and a logarithm. More would stall the noise powers, which many sources all but hide.
_LEAST_CURVATURES = 1e-2, 1e-6
_LONGEST_TURN = 0.25  # beamwidths
_LONGEST_LOG_STEP = 1.5  # A power changes by at most e^1.5, within which its model holds.
_FIRST_DAMPING = 0.01  # Starts are usually close, so the first step is nearly a full one.
# Damping falls more slowly than it rises, or good and bad steps would alternate. The addend makes
# a small damping count at once.
_DAMPING_FALL, _DAMPING_RISE, _DAMPING_ADDEND = 5, 10, 0.1
_HELD_CURVATURE = 1e20  # So great that an unknown which has it does not move.
_NUDGE = 0.01  # Of a step: enough to leave an edge, and too little to reach another.
NOISE_FLOOR = 16  # Machine epsilons of a sensor's power. Noise below that cannot be seen.


class Guess(NamedTuple):
    """The unknowns. A kind that is not fitted has no rows, and powers that are equal have one."""

    points: Array  # (K, L, B)
    log_powers: Array  # (L, B); (0, B) for correlated sources, whose P is concentrated out
    shared_noise: Array  # (2J, B): Q's entries at J pairs of sensors, as in `correlated_noise`
    log_noise: Array  # (M, B); (0, B) if it is given
    log_gains: Array  # (M, B); (0, B) if they are known to be equal


class Descent(NamedTuple):
    """A guess, with its fit and how it got there."""

    guess: Guess
    score: Score
    has_converged: Array
    steps: Array


class Objective(Protocol):
    """What is minimised."""

    @property
    def mesh(self) -> Mesh:
        """Where the points may go."""

    @property
    def cov(self) -> NormalizedCov:
        """The data."""

    def evaluate(self, guess: Guess) -> Score:
        """The cost and its derivatives."""

    def rounding(self, guess: Guess, cost: Array) -> tuple[Array, Array]:
        """How far rounding can move that cost, and how long a step it can ask for."""


def as_vector(guess: Guess) -> Array:
    """All unknowns as ``(P, B)``, in the order of a `Score`."""
    return jnp.concatenate([guess.points.reshape(-1, guess.points.shape[-1]), *guess[1:]])


def as_guess(vector: Array, like: Guess) -> Guess:
    """The inverse of `as_vector`."""
    angles = like.points.shape[0] * like.points.shape[1]
    ends = np.cumsum([angles, *map(len, like[1:-1])])
    points, *logarithms = jnp.split(vector, ends.tolist())
    return Guess(points.reshape(like.points.shape), *logarithms)


def has_equal_powers(guess: Guess) -> bool:
    """Whether several sources share one power."""
    return len(guess.log_powers) == 1 < guess.points.shape[1]


def untied(guess: Guess, size: int) -> Guess:
    """With a power for each source and for each of ``size`` sensors, where one served them all."""

    def for_each(values: Array, count: int) -> Array:
        return jnp.broadcast_to(values, (count, values.shape[1])) if len(values) == 1 else values

    return guess._replace(
        log_powers=for_each(guess.log_powers, guess.points.shape[1]),
        log_noise=for_each(guess.log_noise, size),
    )


def least_log_noise(cov: NormalizedCov, count: int) -> Array:
    """The floor of ``count`` noise powers: none, one for all, or M. A dead sensor's is unused."""
    powers = cov.powers.max(0, keepdims=True) if count == 1 else cov.powers[:count]
    return jnp.log(jnp.where(powers > DEAD_POWER, NOISE_FLOOR * epsilon(powers) * powers, 1))


def held(objective: Objective, guess: Guess, gradient: Array) -> Array:
    """Which unknowns ``(P, B)`` are at a limit, with the cost pushing them past it."""
    mesh, cov, size = objective.mesh, objective.cov, len(guess.log_noise)
    push = as_guess(-jnp.sign(gradient), guess)
    nudged = mesh.chart.move(guess.points, _NUDGE * mesh.step * push.points)
    at_edge = mesh.chart.is_pinned(guess.points) & mesh.chart.is_pinned(nudged)
    at_floor = (guess.log_noise <= least_log_noise(cov, size)) & (push.log_noise < 0)
    free = Guess(*(jnp.zeros_like(x, bool) for x in guess))
    is_held = at_floor | ~cov.is_live if size > 1 else at_floor
    return as_vector(free._replace(points=at_edge, log_noise=is_held))


def descend(
    objective: Objective, start: Guess, stopping: Stopping, runs: Array | bool = True
) -> Descent:
    """Step, where ``runs``, until a step's length in the Fisher metric is below the tolerance."""
    mesh, cov = objective.mesh, objective.cov

    def improve(state: tuple[Descent, Guess, Array]) -> tuple[Descent, Guess, Array]:
        old, trial, damping = state
        score = objective.evaluate(trial)
        in_cost, in_step = objective.rounding(old.guess, old.score.cost)
        runs = ~old.has_converged
        is_better = runs & (score.cost <= old.score.cost + in_cost)
        if len(trial.log_noise) == 1 or len(trial.shared_noise):
            is_better &= ~_has_overshot(old, trial, score) | (score.cost < old.score.cost - in_cost)
        guess, score = select(is_better, (trial, score), (old.guess, old.score))
        lowered = jnp.maximum(damping / _DAMPING_FALL, _LEAST_DAMPING)
        damping = jnp.where(is_better, lowered, _DAMPING_RISE * damping + _DAMPING_ADDEND)

        is_held = held(objective, guess, score.gradient)
        gradient = jnp.where(is_held, 0, score.gradient)
        ridge = _ridge(guess, gradient, score.fisher, damping)
        ridge += jnp.where(is_held, _HELD_CURVATURE, 0)
        step = as_guess(-matvec(invert(add_diagonal(score.fisher, ridge))[0], gradient), guess)
        step = _shortened(step, _LONGEST_TURN / mesh.aperture)
        gain = -total(gradient * as_vector(step))
        floor = least_log_noise(cov, len(guess.log_noise))
        trial = Guess(
            mesh.chart.move(guess.points, step.points),
            guess.log_powers + step.log_powers,
            guess.shared_noise + step.shared_noise,
            jnp.maximum(guess.log_noise + step.log_noise, floor),
            guess.log_gains + step.log_gains,
        )
        # A noise power whose best value is negative never arrives, and rounding grows as it falls.
        is_vanishing = (as_guess(gradient - diagonal(score.fisher), guess).log_noise > 0).any(0)
        # Nor does one that the data all but hide, which is what still creeps after so many steps.
        is_creeping = old.steps + 1 >= jnp.maximum(stopping.max_iterations, MAX_STEPS)
        enough = jnp.where(is_vanishing | is_creeping, stopping.tolerance, stopping.tolerance**2)
        has_converged = ~runs | (abs(gain) < enough + in_step**2)
        return Descent(guess, score, has_converged, old.steps + runs), trial, damping

    def goes_on(state: tuple[Descent, Guess, Array]) -> Array:
        return (~state[0].has_converged & (state[0].steps < stopping.max_iterations)).any()

    first = unscored(objective, start)
    first = first._replace(has_converged=first.has_converged | ~jnp.asarray(runs))
    damping = jnp.full_like(cov.scale, _FIRST_DAMPING)
    return lax.while_loop(goes_on, improve, (first, start, damping))[0]


def unscored(objective: Objective, guess: Guess) -> Descent:
    """A descent that has not begun, and that any other beats."""
    score = jax.tree.map(jnp.zeros_like, jax.eval_shape(type(objective).evaluate, objective, guess))
    steps = jnp.zeros(score.cost.shape, jnp.int32)
    return Descent(guess, score._replace(cost=score.cost + jnp.inf), ~objective.cov.is_valid, steps)


def _has_overshot(old: Descent, trial: Guess, score: Score) -> Array:
    """Whether a step ends steeper uphill than it began downhill, which raises a quadratic cost.

    The slopes show that where rounding hides it in the cost, as where sources hide an equal
    noise, or one that is correlated.
    """
    step = as_vector(trial) - as_vector(old.guess)
    return total(step * (score.gradient + old.score.gradient)) > 0


def _ridge(like: Guess, gradient: Array, fisher: Array, damping: Array) -> Array:
    """What is added to the Fisher matrix's diagonal, which is zero for whatever has faded away.

    In a logarithm the slope adds to the curvature. Without that, a power that is bound for zero
    would ask for ever longer steps, and so shorten everyone's.
    """
    angles = like.points.shape[0] * like.points.shape[1]
    is_angle, past_powers = indices(gradient) < angles, angles + len(like.log_powers)
    is_shared = np.isin(indices(gradient), past_powers + np.arange(len(like.shared_noise)))
    least = jnp.where(is_angle, _LEAST_CURVATURES[0], _LEAST_CURVATURES[1]).astype(gradient.dtype)
    falling = jnp.where(is_angle | is_shared, 0, jnp.maximum(gradient, 0)) / _LONGEST_LOG_STEP
    return damping[None] * (diagonal(fisher) + least) + falling


def _shortened(step: Guess, longest_turn: Array) -> Guess:
    """Shorten a step to where the model is still close to quadratic, keeping its direction."""
    logarithms = jnp.concatenate([step.log_powers, step.log_noise, step.log_gains])
    excess = jnp.maximum(
        abs(step.points).max((0, 1)) / longest_turn,
        abs(logarithms).max(0, initial=0) / _LONGEST_LOG_STEP,
    )
    return as_guess(jnp.nan_to_num(as_vector(step) / jnp.maximum(excess, 1)[None]), step)
