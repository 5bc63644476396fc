"""Batched products of wide matrices with their own adjoints."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.trials import absorbing_vmap, in_chunks, with_flat_batch

_CPU_CHUNK_ELEMENTS = 2**17


@jax.custom_jvp
def gram(rows: Array) -> Array:
    """``X Xᴴ`` of ``(..., M, N)``. Entries that are not finite add nothing to the derivative."""
    limit = max(1, _CPU_CHUNK_ELEMENTS // math.prod(rows.shape[-2:]))

    def on_trials(shared: None, rows: Array) -> Array:
        on_cpu = functools.partial(in_chunks, _from_real_products, limit)
        return lax.platform_dependent(shared, rows, cpu=on_cpu, default=_from_real_products)

    return with_flat_batch(absorbing_vmap(on_trials), None, rows, rows.shape[:-2])


def _from_real_products(_: None, rows: Array) -> Array:
    """``Re + Im`` of a Hermitian product takes two real products, and not four."""
    real, imag = rows.real, rows.imag
    packed = _product(real, real - imag) + _product(imag, real + imag)
    return lax.complex((packed + packed.mT) / 2, (packed - packed.mT) / 2)


def _product(left: Array, right: Array) -> Array:
    return jnp.einsum("...mn,...kn->...mk", left, right.conj(), precision="highest")


@gram.defjvp
def _gram_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rows = primals[0]
    half = _product(tangents[0], jnp.where(jnp.isfinite(rows), rows, 0))
    return gram(rows), half + half.mT.conj()
