"""The dominant eigenpairs of Hermitian matrices, and the derivative of their span.

For up to 40 sensors and 16 sources, a Hermitian A is packed into the one real array ``Re A + Im A``
and made tridiagonal by Householder reflections. Bisection gives the top eigenvalues, and inverse
iteration their vectors. Larger arrays with few sources use subspace iteration. Each trial's
residual and gap are checked, and one that fails is redone by the platform's `eigh`, which also
serves all other sizes and single trials. On a TPU such a trial iterates further instead, and is
unresolved if it fails again.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg import householder, target, tridiagonal
from jaxdoa.linalg.dominant import dominant_subspace
from jaxdoa.linalg.fusion import barrier_on_cpu, fusion_barrier, in_one_call, is_on_lanes, kernel
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.lapack import on_each_matrix
from jaxdoa.linalg.retry import redone
from jaxdoa.linalg.small import (
    add_diagonal,
    adjoint,
    diagonal,
    epsilon,
    matmul,
    pack_hermitian,
    packed_matmul,
    paired,
    project_out,
    scaled,
    total,
    unpack_hermitian,
)

_MAX_TUNED_SIZE = 40  # Beyond it, working across the trials no longer pays.
_MAX_TUNED_COUNT = 16  # Each eigenvector is iterated for, so many are cheaper all at once.
_MIN_SIZE_OVER_COUNT = 4  # Subspace iteration pays only while the subspace is thin.
_GAP_EPSILONS = 32  # Eigenvalues that are closer cannot be told apart from rounding.


class Eigenpairs(NamedTuple):
    """The L largest eigenvalues, descending, with orthonormal eigenvectors."""

    values: Array  # (L, B)
    vectors: Array  # (M, L, B)
    has_gap: Array  # (B,) whether eigenvalue L exceeds the next by more than rounding


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def top_eigenpairs(packed: Array, count: int) -> Eigenpairs:
    """The ``count`` largest eigenpairs of finite Hermitian ``(M, M, B)``, as `pack_hermitian`'s.

    The derivative of ``vectors`` is that of their span: it leaves out the rotation within the
    span, which is unbounded at equal eigenvalues. Use them only through ``U Uᴴ``.
    """
    return (_own_solver(packed.shape, count) or stock_eigenpairs)(fusion_barrier(packed), count)


def _own_solver(shape: tuple[int, ...], count: int) -> Callable[[Array, int], Eigenpairs] | None:
    size, _, trials = shape
    if target.wants_platform_eigh():
        return None
    if size > _MAX_TUNED_SIZE and size >= _MIN_SIZE_OVER_COUNT * count:
        return iterated_eigenpairs
    is_tuned = 3 <= size <= _MAX_TUNED_SIZE and count <= _MAX_TUNED_COUNT and is_on_lanes(trials)
    return checked_eigenpairs if is_tuned else None


def stock_eigenpairs(packed: Array, count: int) -> Eigenpairs:
    """By the platform's own `eigh`."""
    values, vectors = descending_eigh(unpack_hermitian(packed))
    gap = values[count - 1] - values[count]
    return Eigenpairs(values[:count], vectors[:, :count], gap > _least_gap(values))


@jax.jit(static_argnums=1)
def checked_eigenpairs(packed: Array, count: int) -> Eigenpairs:
    """By Householder reduction, bisection and inverse iteration, of ``Re A + Im A``."""
    pairs, is_accurate = in_one_call(functools.partial(_by_reduction, count=count), packed)
    if target.platform() == "tpu":
        return pairs._replace(has_gap=pairs.has_gap & is_accurate)
    return redone(lambda x: stock_eigenpairs(x, count), packed, pairs, is_accurate)


def _by_reduction(packed: Array, count: int) -> tuple[Eigenpairs, Array]:
    sums = kernel(lambda packed: total(abs(packed)))(packed)
    scale = kernel(lambda sums: total(sums) / len(sums) + jnp.finfo(sums.dtype).tiny)(sums)
    form = householder.tridiagonalize(packed / scale[None, None])
    bands = householder.real_bands(*form[:3])
    bound = tridiagonal.spectral_bound(bands)
    bands = fusion_barrier(bands / bound[None, None])
    values = tridiagonal.bisect(bands, count)
    vectors, is_accurate = tridiagonal.inverse_iteration(bands, values)
    if target.platform() == "tpu":  # Its own solver is slower than iterating on.
        given, checked = (bands, values, vectors), (vectors, is_accurate)
        vectors, is_accurate = redone(
            lambda x: tridiagonal.iterated_further(*x), given, checked, is_accurate
        )

    @kernel
    def has_gap(bands: Array, values: Array) -> Array:
        just_below = values[-1:] - _GAP_EPSILONS * epsilon(values)
        return tridiagonal.count_above(bands, just_below)[0] == count

    vectors = householder.back_transform(form, vectors)
    return Eigenpairs(values * (scale * bound)[None], vectors, has_gap(bands, values)), is_accurate


@jax.jit(static_argnums=1)
def iterated_eigenpairs(packed: Array, count: int) -> Eigenpairs:
    """By subspace iteration, of ``Re A + Im A``."""
    basis, inside, ceiling = dominant_subspace(unpack_hermitian(packed), count)
    values, rotation = descending_eigh(jnp.nan_to_num(inside))
    is_clear = values[-1] > ceiling + 2 * _least_gap(values)
    pairs = Eigenpairs(values, matmul(basis, rotation), is_clear)
    return redone(lambda x: stock_eigenpairs(x, count), packed, pairs, is_clear)


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """All eigenvalues ``(M, B)`` and eigenvectors ``(M, M, B)``, largest first."""
    values, vectors = on_each_matrix(_eigh, jnp.moveaxis(matrix, -1, 0))
    return values.T[::-1], jnp.moveaxis(vectors, 0, -1)[:, ::-1]


def _eigh(matrices: Array) -> tuple[Array, Array]:
    return jnp.linalg.eigh(matrices, symmetrize_input=False)


def _least_gap(values: Array) -> Array:
    return _GAP_EPSILONS * epsilon(values) * jnp.maximum(values[0], -values[-1])


@top_eigenpairs.defjvp
def _span_derivative(
    count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Eigenpairs, Eigenpairs]:
    """The span moves by the X outside it with ``X Uᴴ A U - Π A X = Π dA U``.

    That needs no other eigenvector, and holds for any basis U, so it can be differentiated again.
    """
    pairs = top_eigenpairs(primals[0], count)
    matrix, change = map(unpack_hermitian, (*primals, *tangents))
    basis = pairs.vectors
    inverses, lifts, is_regular = _resolvents(*lax.stop_gradient((matrix, pairs)))

    def sylvester(planes: Array) -> Array:
        x = lax.complex(*planes)
        outside = project_out(basis, x)
        inside = matmul(adjoint(basis), matmul(matrix, basis))
        image = matmul(outside, inside) - project_out(basis, matmul(matrix, outside))
        image += scaled(x - outside, lifts[None])
        return paired(image.real, image.imag)

    def solve(_: object, planes: Array) -> Array:
        x = packed_matmul(inverses, lax.complex(*planes).reshape(len(matrix), 1, -1))
        x = jnp.where(is_regular[None], x.reshape(basis.shape), 0)
        return paired(x.real, x.imag)

    moved = matmul(change, basis)
    push = scaled(project_out(basis, moved), is_regular[None].astype(lifts.dtype))
    leak = lax.custom_linear_solve(sylvester, paired(push.real, push.imag), solve, symmetric=True)
    return pairs, Eigenpairs(
        (basis.conj() * moved).sum(0).real,
        lax.complex(*leak),
        np.zeros(pairs.has_gap.shape, jax.dtypes.float0),  # type: ignore[arg-type]
    )


def _resolvents(matrix: Array, pairs: Eigenpairs) -> tuple[Array, Array, Array]:
    """``(λ I - A)⁻¹`` outside the span, ``(M, M, L B)``, for each λ; within it, ``1 / lift``.

    They are packed, since a CPU vectorises real arrays far better than complex ones.
    """
    values, basis, has_gap = pairs
    size, count, _ = basis.shape
    others = (diagonal(matrix).sum(0) - values.sum(0)) / (size - count)
    lifts = values - others[None]
    # With the span's eigenvalues moved to the mean of the others, each λ I - A is definite.
    deflated = barrier_on_cpu(
        pack_hermitian(matrix - matmul(scaled(basis, lifts[None]), adjoint(basis)))
    )
    shifted = add_diagonal(jnp.tile(-deflated, (1, 1, count)), values.reshape(1, -1))
    inverses, log_determinants = invert(unpack_hermitian(barrier_on_cpu(shifted)))
    is_regular = jnp.isfinite(log_determinants).reshape(values.shape) & has_gap[None]
    return pack_hermitian(inverses), lifts, is_regular
