"""Matrix products whose reverse-mode derivatives are matrix products too.

Left to JAX, the transpose of an unrolled product is a sum of pads and a reduction across the
lanes, which a CPU runs ten times slower than the product itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.runtime.unstable import Zero, define_primitive, is_undefined_primal

Product = Callable[[Array, Array], Array]  # (I, K, B), (K, J, B) -> (I, J, B)


def transposable(product: Product, left: Array, right: Array) -> Array:
    """``product(left, right)``, for factors of one type and with as many trials."""
    return _bind(left, right, product=product) if _bind else product(left, right)


def _type(left: Any, right: Any, product: Product) -> Any:
    return left.update(shape=(left.shape[0], *right.shape[1:]))


def _jvp(factors: Any, changes: Any, product: Product) -> tuple[Array, Array]:
    pairs = (changes[0], factors[1]), (factors[0], changes[1])
    first, *rest = (transposable(product, *x) for x in pairs if Zero not in map(type, x))
    return transposable(product, *factors), sum(rest, first)


def _transpose(cotangent: Any, left: Any, right: Any, product: Product) -> tuple[Any, Any]:
    if type(cotangent) is Zero:
        return None, None
    if is_undefined_primal(left):
        return transposable(product, cotangent, right.swapaxes(0, 1)), None
    return None, transposable(product, left.swapaxes(0, 1), cotangent)


def _batch(factors: Any, axes: Any, product: Product) -> tuple[Array, int]:
    """The mapped axis becomes more trials."""
    size = next(x.shape[a] for x, a in zip(factors, axes, strict=True) if a is not None)
    left, right = (
        jnp.moveaxis(lax.broadcast(x, (size,)) if a is None else x, a or 0, 2)
        for x, a in zip(factors, axes, strict=True)
    )
    joined = transposable(product, *(x.reshape(*x.shape[:2], -1) for x in (left, right)))
    return joined.reshape(*joined.shape[:2], size, -1), 2


def _evaluate(left: Array, right: Array, product: Product) -> Array:
    return jax.jit(product)(left, right)


_bind = define_primitive(
    "small_product",
    evaluate=_evaluate,
    types=_type,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    lower=lambda platform, is_exported, *factors, product: _evaluate(*factors, product),  # type: ignore[call-arg]
)
