"""Roots of small polynomials, by the Aberth-Ehrlich iteration, which needs no `eig`.

Coefficients are ``(N + 1, B)``, highest power first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import abs2, epsilon, identity, matmul, scaled, total

_MAX_STEPS = 100  # Only a multiple root, which converges linearly, comes near this.


def horner(coefficients: Array, points: Array) -> tuple[Array, Array]:
    """A polynomial and its derivative at ``points (C, B)``."""

    def lower(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (sums[0] * points + coefficient[None], sums[1] * points + sums[0]), None

    zero = jnp.zeros_like(points)
    return lax.scan(lower, (zero, zero), coefficients)[0]


def polynomial_roots(coefficients: Array, mirrored: bool = False, num_sought: Any = None) -> Array:
    """All roots, of a polynomial that has none far outside the unit circle.

    With ``mirrored``, roots are known to pair up as z and 1/z*, and only the half inside the
    circle is tracked and returned. Any beyond ``num_sought`` are known to be zero.
    """
    count = (len(coefficients) - 1) // (2 if mirrored else 1)
    tolerance = 4 * epsilon(coefficients) ** 0.5

    @kernel
    def correction(roots: Array, value: Array, slope: Array) -> Array:
        others = roots[:, None]
        pull = jnp.where(identity(count), 0, _reciprocal(roots[None] - others))
        if mirrored:
            pull += others.conj() * _reciprocal(roots[None] * others.conj() - 1)
        return value * _reciprocal(slope - value * total(pull))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, runs, steps = state
        step = correction(roots, *horner(coefficients, roots))
        moved = roots - step
        if mirrored:
            moved = scaled(moved, 1 / jnp.maximum(abs2(moved), 1))
        roots = jnp.where(runs[None], moved, roots)
        return roots, runs & (abs2(step).max(0) > tolerance**2), steps + 1

    # A spiral has no symmetry for the iteration to get caught in.
    sought = count if num_sought is None else num_sought
    xp: Any = np if isinstance(sought, int) else jnp
    place = xp.arange(count) / sought
    radii = xp.where(place < 1, abs(0.75 - 0.1 * place) ** xp.minimum(1, 8 / sought), 0)
    spiral = radii * xp.exp(1j * (2 * np.pi * place + 0.4))
    trials = coefficients.shape[1]
    start = jnp.broadcast_to(spiral.astype(coefficients.dtype)[:, None], (count, trials))
    state = (start, jnp.ones(trials, bool), jnp.int32(0))
    return lax.while_loop(lambda s: s[1].any() & (s[2] < _MAX_STEPS), improve, state)[0]


def characteristic_polynomial(matrix: Array) -> Array:
    """``det(z I - A)``, by the Faddeev-LeVerrier recursion."""
    eye = identity(len(matrix))

    def lower(adjugate: Array, order: Array) -> tuple[Array, Array]:
        product = matmul(matrix, adjugate)
        coefficient = -jnp.where(eye, product, 0).sum((0, 1)) / order
        return product + jnp.where(eye, coefficient[None, None], 0), coefficient

    orders = jnp.arange(1, len(matrix) + 1).astype(matrix.real.dtype)
    lower_terms = lax.scan(lower, jnp.zeros_like(matrix) + eye, orders)[1]
    return jnp.concatenate([jnp.ones_like(lower_terms[:1]), lower_terms])


def _reciprocal(values: Array) -> Array:
    return scaled(values.conj(), 1 / (abs2(values) + 1e-30))
