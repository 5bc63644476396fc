"""Products, sums and inverses of small matrices whose last axis counts trials."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import MAX_WIDTH, is_tuned_width, kernel

# Matrix products default to 10 or 7 bits of mantissa on GPU and TPU.
HIGHEST = lax.Precision.HIGHEST

_MAX_UNROLLED = 32

Planes = tuple[Array, Array]  # Real and imaginary parts.
Tree = TypeVar("Tree")


def epsilon(values: Array) -> float:
    """The rounding unit of an array's type."""
    return float(jnp.finfo(values.dtype).eps)


def abs2(values: Array) -> Array:
    """Squared magnitude, without the square root that `abs` takes."""
    if not jnp.iscomplexobj(values):
        return values * values
    return values.real * values.real + values.imag * values.imag


def scaled(values: Array, factor: Array) -> Array:
    """Real multiples of real or complex values, without promoting the factor to complex."""
    if not jnp.iscomplexobj(values):
        return values * factor
    return lax.complex(values.real * factor, values.imag * factor)


def total(values: Array) -> Array:
    """Sum over the first axis. Unrolled, it vectorises across trials: use it in a `kernel`."""
    size = values.shape[0]
    if size > _MAX_UNROLLED or not is_tuned_width(values.shape[-1]):
        return values.sum(0)
    terms = (lax.index_in_dim(values, index, keepdims=False) for index in range(size))
    return functools.reduce(operator.add, terms)


def select(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` on pytrees whose leaves all end in the mask's axes."""

    def on_leaf(chosen: Array, other: Array) -> Array:
        return jnp.where(
            lax.broadcast(mask, chosen.shape[: chosen.ndim - mask.ndim]), chosen, other
        )

    return jax.tree.map(on_leaf, chosen, other)


def identity(size: int) -> Any:
    """A NumPy mask of the diagonal, shaped to broadcast over trials."""
    return np.eye(size, dtype=bool)[:, :, None]


def adjoint(matrix: Array) -> Array:
    """Conjugate transpose."""
    return matrix.swapaxes(0, 1).conj()


def pack(matrix: Array) -> Array:
    """A Hermitian matrix as the one real array ``Re A + Im A``."""
    return matrix.real + matrix.imag


def unpack(packed: Array) -> Array:
    """The inverse of `pack`: the symmetric part is real, and the antisymmetric part imaginary."""
    turned = packed.swapaxes(0, 1)
    return lax.complex((packed + turned) / 2, (packed - turned) / 2)


def diagonal(matrix: Array, offset: int = 0) -> Array:
    """The real part of the main diagonal, or of one above (+) or below (-) it."""
    size = matrix.shape[0]
    start = offset if offset >= 0 else -offset * size
    flat = matrix.reshape(size * size, *matrix.shape[2:])
    stop = start + (size - abs(offset) - 1) * (size + 1) + 1
    return lax.slice_in_dim(flat, start, stop, size + 1).real


def add_diagonal(matrix: Array, values: Array) -> Array:
    """``matrix + diag(values)`` for real values."""
    real = matrix.real + jnp.where(identity(matrix.shape[0]), values[None], 0)
    return lax.complex(real, matrix.imag) if jnp.iscomplexobj(matrix) else real


def congruence(matrix: Array, weights: Array) -> Array:
    """``diag(weights) @ matrix @ diag(weights)`` for real weights."""
    return scaled(matrix, weights[:, None] * weights[None])


@kernel
def matmul(left: Array, right: Array) -> Array:
    """``(I, K, B) @ (K, J, B) -> (I, J, B)``."""
    rows, inner, trials = left.shape
    is_thin = min(rows, inner, right.shape[1]) <= 8
    if is_thin and trials <= MAX_WIDTH:
        return total(left.swapaxes(0, 1)[:, :, None] * right[:, None])
    return jnp.einsum("ikb,kjb->ijb", left, right, precision=HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    """``(I, K, B) @ (K, B) -> (I, B)``."""
    return matmul(matrix, vector[:, None])[:, 0]


def reject(basis: Array, vectors: Array) -> Array:
    """The part of each column of ``vectors`` that is orthogonal to an orthonormal basis."""
    return vectors - matmul(basis, matmul(adjoint(basis), vectors))


def projected_diagonal(basis: Array, matrix: Array) -> Array:
    """``diag(Π A Π)`` of a Hermitian A, where Π projects away from an orthonormal basis."""
    once = adjoint(reject(basis, matrix))
    along = matmul(adjoint(basis), once)
    return diagonal(once) - (basis.swapaxes(0, 1) * along).real.sum(0)


def ranks(keys: Array) -> Array:
    """Each entry's place in ascending order along the first axis; ties keep their order."""
    is_earlier = np.tri(len(keys), k=-1, dtype=bool).T[:, :, None]
    is_before = (keys[:, None] < keys[None]) | ((keys[:, None] == keys[None]) & is_earlier)
    return is_before.sum(0, dtype=jnp.int32)


def take_ranked(values: Array, places: Array, count: int) -> Array:
    """Of ``values (..., C, B)``, those whose ``places (C, B)`` are 0, 1, ..., ``count - 1``."""
    is_taken = places[:, None] == np.arange(count, dtype=np.int32)[None, :, None]
    is_taken = lax.broadcast(is_taken, values.shape[:-2])
    return jnp.where(is_taken, values[..., None, :], 0).sum(-3).astype(values.dtype)


def first_minimum(values: Array) -> Array:
    """`argmin` over the first axis, as two plain minima, which vectorise across trials."""
    index = jnp.arange(len(values), dtype=values.dtype)[:, None]
    return jnp.where(values == values.min(0, keepdims=True), index, len(values) - 1).min(0)


def least_entry(values: Array) -> tuple[Array, Array]:
    """A mask of the first smallest entry along the first axis, and that entry."""
    index = jnp.arange(len(values), dtype=values.dtype)[:, None]
    is_least = index == first_minimum(lax.stop_gradient(values))[None]
    return is_least, jnp.where(is_least, values, 0).sum(0)


def orthonormalize(vectors: Array) -> tuple[Array, Array]:
    """An orthonormal basis U of the columns, and the ``T⁻¹`` of ``vectors = U T``.

    Modified Gram-Schmidt, carried out on the identity as well. Dependent columns stay finite.
    """
    size, count, trials = vectors.shape
    eye = jnp.broadcast_to(identity(count), (count, count, trials))
    rest = jnp.concatenate([vectors, eye.astype(vectors.dtype)])
    floor = epsilon(vectors) ** 2 * abs2(vectors).sum(0).max(0) + 1e-30
    done = []
    for _ in range(count):
        column, rest = rest[:, :1], rest[:, 1:]
        column = scaled(column, lax.rsqrt(abs2(column[:size]).sum(0) + floor[None])[None])
        done.append(column)
        if rest.shape[1]:
            rest -= column * matmul(adjoint(column[:size]), rest[:size])
    joined = jnp.concatenate(done, axis=1)
    return joined[:size], joined[size:]
