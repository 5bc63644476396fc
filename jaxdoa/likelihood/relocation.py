"""Move one source at a time to its best place on the whole grid, which no local descent can do.

With C the model of everything else, ``s = aᴴ C⁻¹ a`` and ``u = aᴴ C⁻¹ R C⁻¹ a``, a source at a
lowers the cost by ``ρ - 1 - ln ρ`` for ``ρ = u / s``, and its best power there is ``(ρ - 1) / s``.
With a power p that is given, it lowers it by ``p u / (1 + p s) - ln(1 + p s)``. Nothing in that
needs fewer sources than sensors.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.descent import Guess, has_equal_powers
from jaxdoa.likelihood.information import source_filters
from jaxdoa.likelihood.scoring import Problem, decorrelated, whitened_model
from jaxdoa.linalg.fusion import barrier_on_cpu
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    congruence,
    entry_at,
    first_minimum,
    identity,
    indices,
    matmul,
    matvec,
    pack_hermitian,
    scaled,
    total,
)
from jaxdoa.search.spectrum import sample_form
from jaxdoa.subspace.fit import whiten

_ABSENT = -60.0  # The log power of a source that is not there.
_NULLED = 1e4  # The SNR given to a correlated source, which removes its beam whatever its power.
_LEAST_RATIO = 1.05  # A source that finds no place keeps enough power for a descent to revive it.
_LEAST_GAIN = 1e-4  # Of the best beam's. Beside a strong source, any less is rounding.


def precision_without(problem: Problem, guess: Guess, is_left_out: Array) -> tuple[Array, Array]:
    """The whitened ``C⁻¹`` of the other sources, and ``C⁻¹ R C⁻¹``."""
    steering, _, whitened = whitened_model(problem, guess)
    if len(guess.log_powers):
        amplitudes = jnp.exp(guess.log_powers / 2)
    else:
        amplitudes = jnp.sqrt(_NULLED / (total(abs2(steering)) + 1e-30))
    others = scaled(steering, jnp.where(is_left_out, 0, amplitudes)[None])
    precision = identity(len(steering)) - matmul(source_filters(others)[0], adjoint(others))
    return precision, matmul(precision, matmul(whitened, precision))


def sensor_weights(problem: Problem, guess: Guess) -> Array:
    """``(M, B)``, which whiten a steering vector and give it the guess's gains."""
    weights = whiten(problem.cov, jnp.exp(guess.log_noise))[1]
    return weights * jnp.exp(guess.log_gains) if len(guess.log_gains) else weights


def on_grid(problem: Problem, weights: Array, forms: tuple[Array, Array]) -> tuple[Array, Array]:
    """s and u as ``(G, B)``, from the two results of `precision_without`."""
    mesh = problem.mesh
    packed = jnp.concatenate([pack_hermitian(congruence(form, weights)) for form in forms], axis=-1)
    gain, output = jnp.split(sample_form(mesh.response, packed, mesh.directions), 2, axis=-1)
    return jnp.maximum(gain, _LEAST_GAIN * gain.max(0, keepdims=True)), output


def relocate(problem: Problem, given: Guess, source: Array) -> tuple[Guess, Array]:
    """Move one source, unless its own place is better; and say what it is worth there.

    If ``source`` is none of them, nothing moves, and that is the worth of one more source.
    """
    problem, guess = decorrelated(problem, given)
    mesh, weights = problem.mesh, sensor_weights(problem, guess)
    is_moved = indices(guess.points[0]) == source
    forms = precision_without(problem, guess, is_moved)
    gains, outputs = on_grid(problem, weights, forms)

    def merit(gains: Array, outputs: Array) -> Array:
        """ρ; but for a source that must keep its power, how far it lowers the cost."""
        if not has_equal_powers(given):
            return outputs / gains
        snr = jnp.exp(given.log_powers) * gains
        return jnp.where(
            is_moved.any(), outputs / (gains + gains / snr) - jnp.log1p(snr), outputs / gains
        )

    merits = merit(gains, outputs)
    if mesh.is_searched is not None:
        merits = jnp.where(mesh.is_searched[:, None], merits, -jnp.inf)
    index = first_minimum(-merits).astype(jnp.int32)
    ratio, gain = merits.max(0), jnp.take_along_axis(gains, index[None], 0, mode="clip")[0]

    point = jnp.where(is_moved[None], guess.points, 0).sum(1)
    own = barrier_on_cpu(scaled(mesh.response.vectors(mesh.chart.frame(point).direction), weights))
    beams = [total((own.conj() * matvec(form, own)).real) for form in forms]
    own_gain, own_output = barrier_on_cpu(beams)
    stays = (
        is_moved.any()
        & (merit(own_gain[None], own_output[None])[0] > ratio)
        & (own_gain > gains.min(0))
    )
    point = jnp.where(stays[None], point, mesh.points.at[:, index].get(mode="clip"))
    gain = jnp.where(stays, own_gain, gain)
    ratio = jnp.where(stays, own_output / gain, ratio)
    log_power = jnp.log((jnp.maximum(ratio, _LEAST_RATIO) - 1) / gain)
    moved = given._replace(
        points=jnp.where(is_moved[None], point[:, None], guess.points),
        log_powers=given.log_powers
        if has_equal_powers(given)
        else jnp.where(is_moved[: len(guess.log_powers)], log_power[None], guess.log_powers),
    )
    ratio = jnp.maximum(ratio, 1)
    return moved, ratio - 1 - jnp.log(ratio)


def without_weakest(problem: Problem, guess: Guess, strength: Array) -> Guess:
    """The source of least ``strength`` goes, and the others take what their beams share of it."""
    weakest = first_minimum(strength)
    is_gone = indices(strength).astype(strength.dtype) == weakest[None]
    steering = whitened_model(*decorrelated(problem, guess))[0]
    steering = scaled(steering, lax.rsqrt(total(abs2(steering)) + 1e-30)[None])
    shared = total(jnp.where(is_gone[:, None], abs2(matmul(adjoint(steering), steering)), 0))
    powers = jnp.exp(guess.log_powers)
    log_powers = jnp.log(powers + shared * entry_at(powers, weakest)[None])
    return guess._replace(log_powers=jnp.where(is_gone, _ABSENT, log_powers))
