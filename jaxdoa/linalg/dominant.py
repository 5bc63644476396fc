"""The dominant eigenpairs of large Hermitian matrices, by subspace iteration.

Each step is one thin product, so the cost is of order M² where a full decomposition's is M³.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import fusion_barrier, kernel
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    as_real_rows,
    diagonal,
    epsilon,
    gram_schmidt,
    largest,
    matmul,
    scaled,
    select,
    thin_product,
    total,
)

_RESIDUAL_EPSILONS = 16  # What rounding leaves in the residual of an exact eigenvector.
_LEAST_RELATIVE_GAP = 0.02  # With less, the subspace found may not be the dominant one.
_MAX_STEPS = 60  # A trial that needs more has too small a gap, and is solved another way.


class _Iterate(NamedTuple):
    basis: Array  # (M, L + 1, B). The last column watches the next eigenvalue.
    inside: Array  # (L + 1, L + 1, B), the matrix in that basis
    following: Array  # The next basis, before it is made orthonormal.
    error: Array  # (B,), the first L columns' largest squared residual


def dominant_subspace(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """A basis U ``(M, L, B)`` of the top eigenvectors' span, ``Uᴴ A U``, and what that must exceed.

    The iteration is shifted by the mean of the other eigenvalues, so it converges as fast as the
    sources stand out of their spread. Small gaps fail the check, and are for the caller to redo.
    """
    size, _, trials = matrix.shape
    scale = largest(abs(diagonal(matrix))) + largest(abs(matrix.real[0])) + 1e-30
    columns, eps = as_real_rows(matrix), epsilon(scale)
    trace = total(diagonal(matrix)) / scale

    def shift(inside: Array) -> Array:
        return (trace - total(diagonal(inside)[:count])) / (size - count)

    def has_converged(state: _Iterate) -> Array:
        top = largest(abs(diagonal(state.inside)))
        return state.error <= (_RESIDUAL_EPSILONS * eps * top) ** 2

    def advance(loop: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        steps, old = loop
        basis = gram_schmidt(old.following, size, 1e-30)
        image = fusion_barrier(scaled(thin_product(columns, basis), 1 / scale[None, None]))
        inside = matmul(adjoint(basis), image)
        residual = image[:, :count] - matmul(basis[:, :count], inside[:count, :count])
        following = image - scaled(basis, shift(inside)[None, None])
        new = _Iterate(
            basis, inside, following, largest(kernel(lambda x: total(abs2(x)))(residual))
        )
        # The next basis of a trial that has converged is never used, so it need not be kept.
        return steps + 1, select(has_converged(old), old._replace(following=following), new)

    # Any start will do that is unrelated to the problem, and so to every steering vector.
    pattern = np.exp(1j * np.arange(1, size * (count + 1) + 1) ** 2.0).reshape(size, -1, 1)
    start = jnp.broadcast_to(pattern.astype(matrix.dtype), (size, count + 1, trials))
    first = _Iterate(start, jnp.zeros_like(start[: count + 1]), start, scale + jnp.inf)
    last = lax.while_loop(
        lambda loop: (loop[0] < _MAX_STEPS) & ~has_converged(loop[1]).all(),
        advance,
        (jnp.int32(0), first),
    )[1]

    basis, inside = last.basis[:, :count], last.inside[:count, :count]
    rivals = jnp.maximum(last.inside[count, count].real, shift(last.inside))
    ceiling = rivals + _LEAST_RELATIVE_GAP * (rivals - shift(last.inside))
    overlaps = matmul(adjoint(basis), basis) - jnp.eye(count, dtype=basis.dtype)[:, :, None]
    is_orthonormal = abs2(overlaps).max((0, 1)) < (4 * _RESIDUAL_EPSILONS * eps) ** 2
    # Infinity, where no eigenvalue could be trusted.
    ceiling = jnp.where(has_converged(last) & is_orthonormal, ceiling * scale, jnp.inf)
    return basis, scaled(inside, scale[None, None]), ceiling
