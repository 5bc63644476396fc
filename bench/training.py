"""Why training through `estimate` can undo a good network, and what prevents it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxdoa
from bench.measure import print_table

ARRAY = jaxdoa.ula(8)
BATCH, FIT_STEPS, TUNE_STEPS, TRIALS = 256, 3000, 500, 20_000
UNBOUNDED = 1e30


class Recipe(NamedTuple):
    """A loss through `estimate`. It is all data, so that one program trains with each."""

    exponent: float  # Of each trial's mean squared error.
    is_in_sines: bool = False
    ratio: float = UNBOUNDED  # Of `clip_trial_gradients`.
    distance: float = 0.0  # The weight of `subspace_distance`.


RECIPES = {
    "squared degrees": Recipe(1.0),
    "RMS degrees": Recipe(0.5),
    "RMS of the sines": Recipe(0.5, is_in_sines=True),
    "RMS degrees, clipped": Recipe(0.5, ratio=10.0),
    "RMS degrees and distance": Recipe(0.5, distance=20.0),
    "both, clipped": Recipe(0.5, ratio=10.0, distance=20.0),
}


def _draw(key: Array, trials: int) -> tuple[Array, Array]:
    first, second = jax.random.split(key)
    angles = jaxdoa.random_angles(first, trials, 2, (-90, 90), 15, period=180)
    return jaxdoa.draw_covariance(second, ARRAY, angles, 10.0, 1.0, 2, correlation=1), angles


def _gram(factor: Array) -> Array:
    return (factor[:, :, None] * factor[:, None].conj()).sum(3) + 0.1 * jnp.eye(8)[None]


def _surrogate(network: Any, cov: Array) -> Array:
    inputs = 8 * (cov.real + cov.imag).reshape(-1, 64) / jnp.einsum("tmm->t", cov).real[:, None]
    real, imag = jax.vmap(network)(inputs).reshape(-1, 2, 8, 2).swapaxes(0, 1)
    return _gram(real + 1j * imag)


def _misfit(surrogate: Array, truth: Array, _: Any = None) -> Array:
    difference = surrogate - _gram(jaxdoa.steering(ARRAY, truth))
    return jnp.sqrt((difference.real**2 + difference.imag**2).mean((1, 2))).mean()


def _terms(surrogate: Array, truth: Array, recipe: Recipe) -> tuple[Array, Array]:
    clipped = jaxdoa.clip_trial_gradients(surrogate, recipe.ratio)
    result = jaxdoa.estimate(clipped, ARRAY, 2, "music", "root")
    angles, distances = result.angles, jaxdoa.subspace_distance(result.subspace, ARRAY, truth)
    sines = jaxdoa.matched_errors(*(jnp.sin(jnp.deg2rad(x)) for x in (angles, truth)), period=2)
    errors = jnp.where(recipe.is_in_sines, 90 * sines, jaxdoa.matched_errors(angles, truth, 180))
    losses = ((errors**2).mean(1) + 1e-6) ** recipe.exponent
    return jnp.nanmean(losses), jnp.nanmean(distances)


def _through_estimate(surrogate: Array, truth: Array, recipe: Recipe) -> Array:
    error, distance = _terms(surrogate, truth, recipe)
    return error + recipe.distance * distance


def run() -> None:
    """A plain network on the real line, for SubspaceNet's benchmark at 10 dB."""
    import equinox as eqx

    keys = jax.random.split(jax.random.key(0), 4)
    start, fixed = eqx.partition(eqx.nn.MLP(64, 32, 128, 3, jax.nn.silu, key=keys[0]), eqx.is_array)

    @jax.jit(static_argnums=(1, 2))
    def train(weights: Any, loss: Callable[..., Array], steps: int, rate: float, how: Any) -> Any:
        optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 1, 50, steps))

        def step(state: Any, key: Array) -> tuple[Any, None]:
            cov, truth = _draw(key, BATCH)
            slope = jax.grad(lambda w: loss(_surrogate(eqx.combine(w, fixed), cov), truth, how))
            updates, moments = optimizer.update(slope(state[0]), state[1])
            return (jax.tree.map(lambda w, u: w + rate * u, state[0], updates), moments), None

        each = jax.random.split(jax.random.fold_in(keys[1], steps), steps)
        return jax.lax.scan(step, (weights, optimizer.init(weights)), each)[0][0]

    cov, truth = _draw(keys[2], TRIALS)
    terms, gradient = jax.jit(_terms), jax.jit(jax.grad(_through_estimate))

    def score(weights: Any) -> str:
        error, distance = terms(_surrogate(eqx.combine(weights, fixed), cov), truth, Recipe(0.5))
        return f"{error:.3f} ({distance:.2f})"

    fitted = train(start, _misfit, FIT_STEPS, 1e-2, None)

    def rows() -> Iterator[list[Any]]:
        for name, recipe in RECIPES.items():
            slopes = gradient(_surrogate(eqx.combine(fitted, fixed), cov), truth, recipe)
            squares = np.sort((abs(np.asarray(slopes)) ** 2).sum((1, 2)))
            tuned = [train(fitted, _through_estimate, TUNE_STEPS, x, recipe) for x in (3e-4, 3e-3)]
            share = squares[-TRIALS // 1000 :].sum() / squares.sum()
            yield [name, f"{share:.0%}", *map(score, tuned)]

    print(f"Degrees (and subspace distance), after fitting the covariance: {score(fitted)}\n")
    print_table(["loss", "gradient in 0.1% of trials", "rate 3e-4", "rate 3e-3"], rows())
