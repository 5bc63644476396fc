"""The fit of ``B Bᴴ + Q``, with k columns in B, by which sources are counted. Trials are last.

A misfit is the nats, for each snapshot, by which that model falls short of a perfect fit.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.changes import Changes, fisher_of, joined, pair_changes, traces_of
from jaxdoa.likelihood.correlated_noise import off_diagonal
from jaxdoa.linalg.eigen import descending_eigh
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    congruence,
    diagonal,
    epsilon,
    indices,
    matmul,
    matvec,
    scaled,
)
from jaxdoa.linalg.square_roots import inverse_cholesky

_LEAST_VALUE = 1e-12  # Of an eigenvalue, which rounding can make negative.
_SPARE_STEP = 1.1  # A step is taken whole if one so much longer would still leave Q definite.


def equal_noise_misfits(matrix: Array, is_live: Array) -> Array:
    """``(M, B)``, for 0 to M - 1 sources, in closed form (Wax and Kailath 1985)."""
    values = descending_eigh(add_diagonal(matrix, jnp.where(is_live, 0, -2.0)))[0]
    left = is_live.sum(0, dtype=values.dtype)[None] - indices(values).astype(values.dtype)
    values = jnp.maximum(values, _LEAST_VALUE)
    sums, logarithms = (
        lax.cumsum(jnp.where(left > 0, x, 0), 0, reverse=True) for x in (values, jnp.log(values))
    )
    return jnp.where(left > 0, left * jnp.log(sums / left) - logarithms, jnp.inf)


def independent_step(matrix: Array, count: Array, noise: Array) -> tuple[Array, Array]:
    """The misfit of noise powers ``(M, B)``, and better ones: the diagonal of ``R - B Bᴴ``."""
    misfit, values, vectors = _left_by_factors(congruence(matrix, lax.rsqrt(noise)), count)
    return misfit, noise * (abs2(vectors) * values[None]).sum(1)


def correlated_step(
    matrix: Array, count: Array, noise: Array, pairs: Array, places: Array
) -> tuple[Array, Array]:
    """The same for Q ``(M, M, B)`` on a mask: one step of scoring towards ``R - B Bᴴ``.

    For blocks, that step lands on the blocks of ``R - B Bᴴ`` exactly.
    """
    whitener = inverse_cholesky(noise)
    whitened = matmul(whitener, matmul(matrix, adjoint(whitener)))
    misfit, values, vectors = _left_by_factors(whitened, count)
    excess = matmul(scaled(vectors, values[None] - 1), adjoint(vectors))
    entries = joined(pair_changes(whitener, pairs), Changes(whitener / 2, whitener))
    pull, fisher = traces_of(matmul(excess, entries.x), entries.y), fisher_of(entries)
    step = matvec(
        invert(add_diagonal(fisher, len(pull) * epsilon(pull) * diagonal(fisher)))[0], pull
    )
    change = add_diagonal(off_diagonal(step[: pairs.size], places), step[pairs.size :])
    is_safe = jnp.isfinite(invert(noise + _SPARE_STEP * change)[1])
    # Whitened, the change is this long; and one that is shorter than one keeps Q definite.
    length = jnp.sqrt(abs((step * pull).sum(0)))
    change = scaled(change, jnp.where(is_safe, 1, 1 / (1 + length))[None, None])
    return misfit, noise + jnp.nan_to_num(change, posinf=0, neginf=0)


def _left_by_factors(whitened: Array, count: Array) -> tuple[Array, Array, Array]:
    """The misfit, and the eigenpairs of the whitened ``R - B Bᴴ``."""
    values, vectors = descending_eigh(whitened)
    is_factor = indices(values).astype(count.dtype) < count[None]
    values = jnp.maximum(jnp.where(is_factor, jnp.minimum(values, 1), values), _LEAST_VALUE)
    return (values - 1 - jnp.log(values)).sum(0), values, vectors
