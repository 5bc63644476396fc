"""Square roots of covariances that may be singular, with derivatives that stay finite there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import repeat
from jaxdoa.linalg.lapack import on_any_batch
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    epsilon,
    first_minimum,
    identity,
    indices,
    matmul,
    scaled,
    total,
)
from jaxdoa.runtime.devices import namespace

_NEGATIVE_SHARE = 1e-4  # Of the largest eigenvalue. Rounding cannot make one so negative.
_RAISED_EPSILONS = 4  # More than rounding takes from a pivot of a singular matrix.


def safe_sqrt(values: Array) -> Array:
    """`sqrt`, whose derivative at zero is zero instead of infinite."""
    xp = namespace(values)
    return xp.where(values == 0, 0, xp.sqrt(xp.where(values == 0, 1, values)))


def has_square_root(matrices: Any) -> Any:
    """Whether ``(..., L, L)`` are Hermitian and positive semidefinite, to within rounding."""
    xp = np if isinstance(matrices, np.ndarray) else jnp
    values = (
        np.linalg.eigvalsh(matrices) if xp is np else on_any_batch(jnp.linalg.eigh, matrices)[0]
    )
    lowest, size = values[..., 0], abs(matrices).max((-2, -1))
    flaw = xp.maximum(-lowest, abs(matrices - matrices.mT.conj()).max((-2, -1)))
    return flaw <= _NEGATIVE_SHARE * size


@jax.jit
def semidefinite_sqrt(matrices: Array) -> Array:
    """The Hermitian square root of ``(..., L, L)``; NaN for a matrix that has none."""
    has_root = has_square_root(lax.stop_gradient(matrices))[..., None, None]
    root = _sqrt(jnp.where(has_root, (matrices + matrices.mT.conj()) / 2, 0))
    return jnp.where(has_root, root, jnp.nan)


def _product(left: Array, middle: Array, right: Array) -> Array:
    return jnp.einsum("...ij,...jk,...kl->...il", left, middle, right, precision=HIGHEST)


def _without_rounding(values: Array) -> Array:
    """Ascending eigenvalues, with those that are only rounding set to zero."""
    return jnp.where(values > values.shape[-1] * epsilon(values) * values[..., -1:], values, 0)


@jax.custom_jvp
def _sqrt(matrices: Array) -> Array:
    values, vectors = on_any_batch(jnp.linalg.eigh, matrices)
    halves = scaled(vectors, jnp.sqrt(_without_rounding(values))[..., None, :])
    return jnp.matmul(halves, vectors.mT.conj(), precision=HIGHEST)


@_sqrt.defjvp
def _sqrt_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve ``S dS + dS S = dP``, which needs no gaps between eigenvalues, as `eigh`'s own does."""
    root = _sqrt(*primals)
    values, vectors = on_any_batch(jnp.linalg.eigh, lax.stop_gradient(primals[0]))
    roots, adjoint = jnp.sqrt(_without_rounding(values)), vectors.mT.conj()
    sums = roots[..., :, None] + roots[..., None, :]
    factors = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)

    def lyapunov(change: Array) -> Array:
        left, right = (jnp.matmul(*x, precision=HIGHEST) for x in ((root, change), (change, root)))
        return left + right

    def solve(_: object, given: Array) -> Array:
        return _product(vectors, scaled(_product(adjoint, given, vectors), factors), adjoint)

    def solve_transposed(_: object, given: Array) -> Array:
        return solve(_, given.conj()).conj()

    return root, lax.custom_linear_solve(lyapunov, tangents[0], solve, solve_transposed)


def low_rank_cholesky(factor: Array, roots: Array) -> Array:
    """The Cholesky factor of ``F Fᴴ + diag(d)²``, for F ``(M, L, B)`` and real d ``(M, B)``.

    It reflects ``[diag(d), F]`` into a triangle, a row at a time. The sum itself is never formed,
    so d keeps its digits however large F is.
    """

    def column(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        place, own = row
        pivots, rows = rest[place], indices(roots).astype(np.int32)
        length = safe_sqrt(own**2 + abs2(pivots).sum(0))
        is_empty = length < jnp.finfo(own.dtype).tiny ** 0.25  # Its derivatives would overflow.
        divisor = jnp.where(is_empty, 1, length)
        unit = scaled(pivots, (1 / divisor)[None])
        below = jnp.where(rows > place, (rest * unit.conj()[None]).sum(1), 0)
        rest -= below[:, None] * scaled(unit, (divisor / (divisor + own))[None])[None]
        return rest, jnp.where(rows == place, length[None].astype(below.dtype), below)

    size = lax.stop_gradient(jnp.maximum(abs(factor).max((0, 1)), roots.max(0)))
    size = jnp.where(size > 0, size, 1)
    rows = jnp.arange(len(roots), dtype=np.int32), roots / size[None]
    columns = lax.scan(column, scaled(factor, 1 / size[None, None]), rows)[1]
    return scaled(columns.swapaxes(0, 1), size[None, None])


def semidefinite_cholesky(matrix: Array) -> Array:
    """F with ``F Fᴴ = matrix (L, L, B)``; a pivot that is not positive leaves its column zero.

    The diagonal is raised by its own rounding, so that a singular matrix has a derivative too.
    """

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        pivot = rest[step, step].real
        share = jnp.where(pivot > 0, lax.rsqrt(jnp.where(pivot > 0, pivot, 1)), 0)
        column = scaled(rest[:, step], share[None])
        factor = jnp.where(indices(factor, 1) == step, column[:, None], factor)
        return rest - column[:, None] * column.conj()[None], factor

    raised = add_diagonal(matrix, _RAISED_EPSILONS * epsilon(matrix) * diagonal(matrix))
    return repeat(len(matrix), eliminate, (raised, jnp.zeros_like(matrix)))[1]


@jax.custom_jvp
def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangle W with ``W A Wᴴ = I``, for A ``(M, M, B)``; NaN unless A is definite."""

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, inverse = state
        share = lax.rsqrt(rest[step, step].real)[None]
        column, row = scaled(rest[:, step], share), scaled(inverse[step], share)
        below = jnp.where(indices(column) > step, column, 0)[:, None]
        inverse = jnp.where(indices(inverse) == step, row[None], inverse - below * row[None])
        return rest - below * column.conj()[None], inverse

    eye = jnp.broadcast_to(identity(len(matrix)), matrix.shape).astype(matrix.dtype)
    return repeat(len(matrix), eliminate, (matrix, eye))[1]


@inverse_cholesky.defjvp
def _inverse_cholesky_derivative(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    inverse = inverse_cholesky(*primals)
    finite, size = jnp.nan_to_num(inverse, posinf=0, neginf=0), len(inverse)
    change = matmul(matmul(finite, tangents[0]), adjoint(finite))
    lower: Any = (np.tri(size) - np.eye(size) / 2).astype(inverse.real.dtype)[:, :, None]
    return inverse, -matmul(scaled(change, lower), finite)


def rank_up_to(matrix: Array, most: int, floor: float) -> Array:
    """The steps that a pivoted Cholesky factorisation takes to leave a trace below ``floor``."""

    def eliminate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, rank = state
        powers = diagonal(rest)
        is_pivot = indices(powers).astype(powers.dtype) == first_minimum(-powers)[None]
        column = total(jnp.where(is_pivot[:, None], rest, 0))
        column = scaled(column, lax.rsqrt(jnp.maximum(powers.max(0), floor / len(rest)))[None])
        return rest - column.conj()[:, None] * column[None], rank + (total(powers) > floor)

    return repeat(most, eliminate, (matrix, jnp.zeros_like(diagonal(matrix)[0])))[1]
