"""Products, sums and inverses of small matrices whose last axis counts trials."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.linalg.bilinear import transposable
from jaxdoa.linalg.fusion import is_on_lanes, kernel, repeat

# Matrix products default to 10 or 7 bits of mantissa on GPU and TPU.
HIGHEST = lax.Precision.HIGHEST

_MAX_UNROLLED = 64  # Terms of a sum. More take too long to compile.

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


def fold(combine: Callable[[Array, Array], Array], reduce: Any, values: Array) -> Array:
    """Reduce the first axis. Unrolled, it vectorises across trials: use it in a `kernel`."""
    size = values.shape[0]
    if size > _MAX_UNROLLED or not is_on_lanes(values.shape[-1]) or target.platform() == "gpu":
        return reduce(values, 0)
    terms = (lax.index_in_dim(values, index, keepdims=False) for index in range(size))
    return functools.reduce(combine, terms)


total = functools.partial(fold, lax.add, jnp.sum)
largest = functools.partial(fold, lax.max, jnp.max)
smallest = functools.partial(fold, lax.min, jnp.min)
any_of = functools.partial(fold, lax.bitwise_or, jnp.any)
all_of = functools.partial(fold, lax.bitwise_and, jnp.all)


def trials_last(tree: Any) -> Any:
    """Move every leaf's first axis to the end."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def trials_first(tree: Any) -> Any:
    """Move every leaf's last axis to the front."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def indices(values: Array, axis: int = 0) -> Any:
    """Each entry's index along an axis, shaped to broadcast against the values."""
    shape = [size if own == axis else 1 for own, size in enumerate(values.shape)]
    return np.arange(values.shape[axis], dtype=np.uint32).reshape(shape)


def paired(first: Array, second: Array) -> Array:
    """`stack` of two arrays, as a choice that XLA vectorises where it would not a concatenation."""
    is_first = np.array([True, False]).reshape(2, *[1] * first.ndim)
    return jnp.where(is_first, first[None], second[None])


def times_j(planes: Array) -> Array:
    """j times complex numbers whose real and imaginary parts are stacked on the first axis."""
    return planes[::-1] * np.where(indices(planes) == 0, -1, 1).astype(planes.dtype)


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


def pack_hermitian(matrix: Array) -> Array:
    """A Hermitian matrix as the one real array ``Re A + Im A``."""
    return matrix.real + matrix.imag


def unpack_hermitian(packed: Array) -> Array:
    """The inverse of `pack_hermitian`: its symmetric part is real, and the rest imaginary."""
    turned = packed.swapaxes(0, 1)
    return lax.complex((packed + turned) / 2, (packed - turned) / 2)


def as_real_matrix(matrix: Array) -> Array:
    """A complex matrix as the real one that acts on real parts stacked above imaginary ones."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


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


def product(left: Array, right: Array) -> Array:
    """``(I, K, B) @ (K, J, B) -> (I, J, B)``, for use inside a `kernel`."""
    rows, inner, _ = left.shape
    is_thin = min(rows, inner, right.shape[1]) <= 8
    if is_thin or (target.platform() != "cpu" and inner <= _MAX_UNROLLED // 2):
        return total(left.swapaxes(0, 1)[:, :, None] * right[:, None])
    return jnp.einsum("ikb,kjb->ijb", left, right, precision=HIGHEST)


_product_kernel = kernel(product)


def matmul(left: Array, right: Array) -> Array:
    """`product`, as a kernel of its own."""
    if target.platform() != "cpu" or left.shape[-1] != right.shape[-1]:
        return _product_kernel(left, right)
    dtype = jnp.result_type(left, right)
    return transposable(_product_kernel, left.astype(dtype), right.astype(dtype))


@jax.custom_jvp
def packed_matmul(packed: Array, vectors: Array) -> Array:
    """`matmul` of a Hermitian matrix that stays packed in memory."""
    return kernel(lambda packed, vectors: product(unpack_hermitian(packed), vectors))(
        packed, vectors
    )


packed_matmul.defjvps(
    lambda change, _, packed, vectors: matmul(unpack_hermitian(change), vectors),
    lambda change, _, packed, vectors: matmul(unpack_hermitian(packed), change),
)


def as_real_rows(matrix: Array) -> Array:
    """A large Hermitian ``(M, M, B)`` as `thin_product` takes it: ``(B, M, 2M)``, real."""
    return trials_first(jnp.concatenate([matrix.real, -matrix.imag], axis=1))


def thin_product(matrix: Array, vectors: Array) -> Array:
    """``A V`` as one real product for each trial, along the long axis in place of the trials."""
    parts = jnp.concatenate([vectors.real, vectors.imag], axis=1).transpose(2, 1, 0)
    products = jnp.matmul(parts, matrix, precision=HIGHEST).transpose(2, 1, 0)
    (a, b), (c, d) = (jnp.split(half, 2, axis=1) for half in jnp.split(products, 2))
    return lax.complex(a - d, b + c)


@kernel
def row_products(left: Array, right: Array) -> Array:
    """The real part of ``diag(left rightᴴ)``."""
    return total((left * right.conj()).real.swapaxes(0, 1))


def row_powers(matrix: Array) -> Array:
    """``diag(A Aᴴ)``."""
    return total(abs2(matrix).swapaxes(0, 1))


def matvec(matrix: Array, vector: Array) -> Array:
    """``(I, K, B) @ (K, B) -> (I, B)``."""
    return matmul(matrix, vector[:, None])[:, 0]


def project_out(basis: Array, vectors: Array) -> Array:
    """The part of each column of ``vectors`` that is orthogonal to an orthonormal basis."""
    return vectors - matmul(basis, matmul(adjoint(basis), vectors))


def projected_diagonal(basis: Array, matrix: Array) -> Array:
    """``diag(Π A Π)`` of a Hermitian A, where Π projects away from an orthonormal basis."""
    once = adjoint(project_out(basis, matrix))
    along = matmul(adjoint(basis), once)
    return diagonal(once) - (basis.swapaxes(0, 1) * along).real.sum(0)


def precedence(keys: Array) -> Array:
    """``[i, j]``: whether entry i comes before entry j in ascending order; ties keep theirs."""
    is_earlier = np.tri(len(keys), k=-1, dtype=bool).T[:, :, None]
    return (keys[:, None] < keys[None]) | ((keys[:, None] == keys[None]) & is_earlier)


def ranks(keys: Array) -> Array:
    """Each entry's place in ascending order along the first axis."""
    return total(precedence(keys).astype(jnp.int32))


def take_ranked(values: Array, places: Array, count: int) -> Array:
    """Of ``values (..., C, B)``, those whose ``places (C, B)`` are 0, 1, ..., ``count - 1``."""
    is_taken = places[:, None] == np.arange(count, dtype=np.int32)[None, :, None]
    is_taken = lax.broadcast(is_taken, values.shape[:-2])
    taken = jnp.moveaxis(jnp.where(is_taken, values[..., None, :], values.dtype.type(0)), -3, 0)
    return (any_of if values.dtype == bool else total)(taken)


def first_minimum(values: Array) -> Array:
    """`argmin` over the first axis, as two plain minima, which vectorise across trials."""

    @kernel
    def first_at(values: Array, least: Array) -> Array:
        index = indices(values).astype(values.dtype)
        return smallest(jnp.where(values == least[None], index, len(values) - 1))

    return first_at(values, kernel(smallest)(values))


@kernel
def entry_at(values: Array, index: Array) -> Array:
    """``values[index[b], b]`` for each trial b."""
    return total(jnp.where(indices(values).astype(index.dtype) == index[None], values, 0))


def gram_schmidt(vectors: Array, size: int, floor: Array | float = 0.0) -> Array:
    """Make the first ``size`` rows of the columns orthonormal; any further rows go along.

    This is the modified form. ``floor`` is added to each squared length.
    """

    @kernel
    def overlaps(vectors: Array, step: Array) -> Array:
        return total(vectors[:size, step][:, None].conj() * vectors[:size])

    def clear(step: Array, vectors: Array) -> Array:
        along, is_own = overlaps(vectors, step), indices(vectors, 1) == step
        power = along[step].real + floor
        factor = (1 / jnp.sqrt(power))[None]
        shares = scaled(along, (indices(along) > step) * -(factor * factor))
        shares = jnp.where(is_own[0], factor, shares)
        return jnp.where(is_own, 0, vectors) + vectors[:, step][:, None] * shares[None]

    return repeat(vectors.shape[1], clear, vectors)


def orthonormalize(vectors: Array, passes: int = 1) -> tuple[Array, Array]:
    """An orthonormal basis U of the columns, and the ``T⁻¹`` of ``vectors = U T``.

    Dependent columns stay finite. One pass leaves U only as orthogonal as the columns are far from
    parallel; after two, each row is accurate however much larger the others are.
    """
    size, count, trials = vectors.shape
    eye = jnp.broadcast_to(identity(count), (count, count, trials)).astype(vectors.dtype)
    floor = epsilon(vectors) ** 2 * abs2(vectors).sum(0).max(0) + 1e-30
    joined = jnp.concatenate([vectors, eye])
    if passes == 1:
        joined = gram_schmidt(joined, size, floor)
    else:  # In a loop, which is compiled once. From the second pass on, the columns are unit ones.

        def one_pass(turn: Array, joined: Array) -> Array:
            return gram_schmidt(joined, size, jnp.where(turn == 0, floor, epsilon(floor) ** 2))

        joined = repeat(passes, one_pass, joined)
    return joined[:size], joined[size:]
