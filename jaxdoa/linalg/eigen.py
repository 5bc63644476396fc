"""The dominant eigenpairs of Hermitian matrices, and the derivative of their span."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg import householder, tridiagonal
from jaxdoa.linalg.fusion import is_tuned_width, kernel
from jaxdoa.linalg.implicit import first_order_only
from jaxdoa.linalg.small import abs2, adjoint, epsilon, matmul, pack, scaled, total, unpack

_MAX_TUNED_SIZE = 32
_MAX_TUNED_COUNT = 8
_GAP_ROUNDINGS = 32


class Eigenpairs(NamedTuple):
    """The L largest eigenvalues, descending, with orthonormal eigenvectors."""

    values: Array  # (L, B)
    vectors: Array  # (M, L, B)
    has_gap: Array  # (B,) whether eigenvalue L exceeds the next by more than rounding


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def top_eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """The ``count`` largest eigenpairs of finite Hermitian matrices ``(M, M, B)``.

    The derivative of ``vectors`` is that of their span: it leaves out the rotation within the
    span, which is unbounded at equal eigenvalues. Use them only through ``U Uᴴ``.
    """
    size, _, trials = matrix.shape
    if not (3 <= size <= _MAX_TUNED_SIZE and count <= _MAX_TUNED_COUNT and is_tuned_width(trials)):
        return stock_eigenpairs(matrix, count)
    return lax.platform_dependent(
        pack(matrix),
        cpu=lambda packed: checked_eigenpairs(packed, count),
        default=lambda packed: stock_eigenpairs(unpack(packed), count),
    )


def stock_eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """By the platform's own `eigh`."""
    values, vectors = descending_eigh(matrix)
    gap = values[count - 1] - values[count]
    return Eigenpairs(values[:count], vectors[:, :count], gap > _least_gap(values))


def tuned_eigenpairs(packed: Array, count: int) -> tuple[Eigenpairs, Array]:
    """By Householder reduction, bisection and inverse iteration; and which trials to trust."""
    row_sums = kernel(lambda packed: total(abs(packed)))(packed)
    scale = kernel(lambda sums: total(sums) / len(sums) + jnp.finfo(sums.dtype).tiny)(row_sums)
    form = householder.tridiagonalize(packed * (1 / scale)[None, None])
    bound = tridiagonal.spectral_bound(form.main, form.off)
    main, off = form.main / bound[None], form.off / bound[None]
    off_squared = abs2(off) + epsilon(off) ** 4

    values = tridiagonal.bisect(main, off_squared, count)
    vectors, is_accurate = tridiagonal.inverse_iteration(main, off, values)
    just_below = values[-1:] - _GAP_ROUNDINGS * epsilon(values)
    has_gap = kernel(tridiagonal.count_above)(main, off_squared, just_below)[0] == count
    vectors = householder.back_transform(form, vectors)
    return Eigenpairs(values * (scale * bound)[None], vectors, has_gap), is_accurate


@functools.partial(jax.jit, static_argnums=1)
def checked_eigenpairs(packed: Array, count: int) -> Eigenpairs:
    """The tuned solver, with the rare trials that fail its check redone by the stock one."""

    def redo_first(state: tuple[Eigenpairs, Array]) -> tuple[Eigenpairs, Array]:
        pairs, is_accurate = state
        trial = jnp.argmin(is_accurate)
        redone = stock_eigenpairs(unpack(packed[:, :, trial, None]), count)
        pairs = jax.tree.map(lambda old, new: old.at[..., trial].set(new[..., 0]), pairs, redone)
        return pairs, is_accurate.at[trial].set(True)

    first_try = tuned_eigenpairs(packed, count)
    return lax.while_loop(lambda state: ~state[1].all(), redo_first, first_try)[0]


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """All eigenvalues ``(M, B)`` and eigenvectors ``(M, M, B)``, largest first."""
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrix, -1, 0), symmetrize_input=False)
    return values.T[::-1], jnp.moveaxis(vectors, 0, -1)[:, ::-1]


def _least_gap(values: Array) -> Array:
    return _GAP_ROUNDINGS * epsilon(values) * jnp.maximum(values[0], -values[-1])


@top_eigenpairs.defjvp
def _span_derivative(
    count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Eigenpairs, Eigenpairs]:
    values, vectors = descending_eigh(first_order_only(primals[0]))
    top, rest = vectors[:, :count], vectors[:, count:]
    gaps = values[None, :count] - values[count:, None]
    is_open = gaps > _least_gap(values)[None, None]
    moved = matmul(tangents[0], top)
    leak = scaled(matmul(adjoint(rest), moved), is_open / jnp.where(is_open, gaps, 1))
    has_gap = is_open[0, -1]
    return Eigenpairs(values[:count], top, has_gap), Eigenpairs(
        (top.conj() * moved).sum(0).real,
        matmul(rest, leak),
        np.zeros(has_gap.shape, jax.dtypes.float0),  # type: ignore[arg-type]
    )
