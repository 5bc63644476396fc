"""Subspaces from vectors that span them, such as steering vectors or a user's own basis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import if_any
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    epsilon,
    identity,
    matmul,
    orthonormalize,
    scaled,
    select,
)
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

# In machine epsilons. The eigensolvers' bases are orthonormal to within this, and are left alone;
# a column that is this close to the span of the others adds no dimension.
_TOLERANCE = 64


def spanned(vectors: Array, weights: Array, status: Array) -> Subspace:
    """Of whitened vectors ``(M, L, B)``: unresolved if dependent, and invalid if not finite."""
    is_finite = jnp.isfinite(vectors).all((0, 1))
    vectors = jnp.where(is_finite[None, None], vectors, 0)
    size = lax.stop_gradient(jnp.maximum(abs(vectors.real), abs(vectors.imag))).max(0)
    basis, unmix = orthonormalize(scaled(vectors, 1 / jnp.where(size > 0, size, 1)[None]))
    is_independent = abs2(unmix).max((0, 1)) * (_TOLERANCE * epsilon(size)) ** 2 < 1
    status = jnp.where(is_independent | (status != Status.OK), status, Status.UNRESOLVED)
    status = jnp.where(is_finite, status, Status.INVALID_INPUT).astype(jnp.int32)
    # One pass leaves nearly parallel vectors only roughly orthogonal.
    return Subspace(orthonormalize(basis)[0], weights, status)


def is_known_orthonormal(basis: Any) -> bool:
    """Of a user's ``(..., M, L)``. If so, no program need hold `with_orthonormal_basis`."""
    if not isinstance(basis, np.ndarray):
        return False
    with np.errstate(all="ignore"):
        overlaps = np.vecdot(basis.mT[..., None, :], basis.mT[..., None, :, :])
        errors = abs(overlaps - np.eye(basis.shape[-1], dtype=basis.dtype))
    return bool((errors < _TOLERANCE * epsilon(errors)).all())


@jax.custom_jvp
def with_orthonormal_basis(subspace: Subspace) -> Subspace:
    """`spanned`; but a basis that is orthonormal keeps its every bit, and costs little."""
    basis = subspace.basis
    errors = abs2(matmul(adjoint(basis), basis) - identity(basis.shape[1]).astype(basis.dtype))
    is_kept = (errors < (_TOLERANCE * epsilon(errors)) ** 2).all((0, 1))
    return if_any(~is_kept, lambda: select(is_kept, subspace, spanned(*subspace)), lambda: subspace)


@with_orthonormal_basis.defjvp
def _span_derivative(
    primals: tuple[Subspace], tangents: tuple[Subspace]
) -> tuple[Subspace, Subspace]:
    """A change may lead away from orthonormal bases, even from one."""
    return jax.jvp(lambda subspace: spanned(*subspace), primals, tangents)
