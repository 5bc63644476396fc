"""What every subspace method returns, and the steps that they share."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.eigen import Eigenpairs, top_eigenpairs
from jaxdoa.linalg.fusion import fusion_barrier
from jaxdoa.linalg.inverse import inverse_diagonal
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    congruence,
    epsilon,
    identity,
    matmul,
    ranks,
    row_products,
    total,
)
from jaxdoa.runtime.batching.stage import step, take_step
from jaxdoa.shapes import Shaped
from jaxdoa.status import Status
from jaxdoa.subspace.normalization import NormalizedCov

# ``tr(loading R⁻¹)`` is about one for each dimension that only the loading fills.
MOST_LOADED = 0.4


class Noise(enum.IntEnum):
    """What is done about noise powers Q before the eigenvectors are taken."""

    IGNORED = 0  # R
    SUBTRACTED = 1  # R - Q
    WHITENED = 2  # Q^-1/2 R Q^-1/2, which stands for the generalized eigenproblem of (R, Q)


class Subspace(NamedTuple):
    """A signal subspace in whitened coordinates.

    With ``W = diag(weights)`` and ``U = basis``, a steering vector a belongs to a source where
    the null spectrum ``‖(I - U Uᴴ) W a‖²`` is zero. Only the span of U is defined, and only the
    ratios of the weights.
    """

    basis: Shaped[Array, "... M L"]
    """Results have orthonormal columns. As an argument, it may be any basis of the span."""
    weights: Shaped[Array, "... M"]
    """Proportional to ``Q^-1/2``; zero for a dead sensor."""
    status: Shaped[Array, "..."]
    """`Status` codes."""


class Fit(NamedTuple):
    """A subspace, with the noise powers found along the way."""

    subspace: Subspace
    noise: Array
    fallback: Array
    iterations: Array


def subspace_of(cov: NormalizedCov, pairs: Eigenpairs, weights: Array) -> Subspace:
    """Label eigenvectors with their trial's status."""
    status = jnp.where(pairs.has_gap, Status.OK, Status.UNRESOLVED)
    status = jnp.where(cov.is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    return Subspace(pairs.vectors, weights, status)


def in_users_units(cov: NormalizedCov, noise: Array) -> Array:
    """Undo the normalisation of noise powers: zero for a dead sensor, NaN for an invalid trial."""
    noise = jnp.where(cov.is_live, noise, 0) * cov.scale[None]
    return jnp.where(cov.is_valid[None], noise, jnp.nan)


def from_users_units(cov: NormalizedCov, noise: Array) -> Array:
    """The inverse of `in_users_units`: one for a dead sensor, and for an invalid trial."""
    return jnp.where(cov.is_live & cov.is_valid[None], noise / cov.scale[None], 1)


def finish(cov: NormalizedCov, subspace: Any, noise: Array, fallback: Array | None = None) -> Fit:
    """Gather a method's findings. A step leaves the subspace None if it has no part in that."""
    none = jnp.zeros(cov.scale.shape, jnp.int32)
    return Fit(
        subspace,
        in_users_units(cov, noise),
        none.astype(bool) if fallback is None else fallback & cov.is_valid,
        none,
    )


@step
def without_shift(noise: Array, shift: Array) -> Array:
    """Take `normalize_hermitian`'s shift out of the noise powers, as far as they stay positive."""
    lowered = jnp.maximum(noise - shift[None], epsilon(shift) * shift[None])
    return jnp.where(noise > 0, lowered, noise)


def whitening_weights(cov: NormalizedCov, noise: Array) -> Array:
    """The diagonal of ``Q^-1/2``, the inverse of Q's Cholesky factor; zero for a dead sensor."""
    return fusion_barrier(jnp.where(cov.is_live, 1 / jnp.sqrt(jnp.where(cov.is_live, noise, 1)), 0))


def whiten(cov: NormalizedCov, noise: Array) -> tuple[Array, Array]:
    """``Q^-1/2 R Q^-1/2``, and the `whitening_weights`."""
    weights = whitening_weights(cov, noise)
    return congruence(cov.matrix, weights), weights


def treated(cov: NormalizedCov, noise: Array, how: Any) -> tuple[Array, Array]:
    """The packed matrix that a `Noise` makes of R and Q, and the weights that it gives sensors."""
    weights = whitening_weights(cov, jnp.where(how == Noise.WHITENED, noise, 1))
    # A dead sensor's eigenvalue goes below all others, where it cannot pass for a source.
    shift = jnp.where(cov.is_live, jnp.where(how == Noise.SUBTRACTED, -noise, 0), -1)
    return add_diagonal(congruence(cov.packed, weights), shift), weights


def signal_subspace(
    cov: NormalizedCov, noise: Array, how: Any, num_sources: int
) -> tuple[Subspace, Array]:
    """The dominant eigenvectors of the `treated` matrix, and their eigenvalues.

    ``how`` is data, so that one compiled eigensolver serves every method.
    """
    how = np.int32(how) if isinstance(how, Noise) else how
    return take_step(_signal_subspace, how, (cov, noise), num_sources)


def _signal_subspace(how: Array, trials: Any, num_sources: int) -> tuple[Subspace, Array]:
    cov, noise = trials
    packed, weights = treated(cov, noise, how)
    pairs = top_eigenpairs(packed, num_sources)
    return subspace_of(cov, pairs, weights), pairs.values


def loaded(cov: NormalizedCov) -> tuple[Array, Array]:
    """R with a diagonal loading of a few machine epsilons, so that it has an inverse; and that."""
    loading = 2 * len(cov.powers) ** 0.5 * epsilon(cov.powers) * cov.powers
    return add_diagonal(cov.matrix, jnp.where(cov.is_live, loading, 1)), loading


def noise_ceiling(cov: NormalizedCov, is_wanted: Array | None = None) -> tuple[Array, Array]:
    """``1 / [R⁻¹]_mm``, which bounds each noise power from above, and where R has an inverse.

    It has none with fewer snapshots than sensors, or with noise below rounding.
    """
    matrix, loading = loaded(cov)
    precisions, is_definite = inverse_diagonal(
        matrix, cov.is_valid if is_wanted is None else is_wanted
    )
    is_regular = is_definite & (total(loading * precisions) < MOST_LOADED)
    return 1 / jnp.where(is_regular[None], precisions, 1), is_regular


def initial_noise(cov: NormalizedCov) -> Array:
    """``1 / [R⁻¹]_mm``, or each sensor's whole power if R has no inverse."""
    ceiling, is_regular = noise_ceiling(cov)
    return jnp.where(cov.is_live, jnp.where(is_regular[None], ceiling, cov.powers), 0)


def is_diagonal(cov: NormalizedCov) -> Array:
    """Whether the sensors correlate by less than rounding hides from a likelihood."""
    coherence = abs2(whiten(cov, cov.powers)[0])
    return total(total(jnp.where(identity(len(coherence)), 0, coherence))) < epsilon(coherence)


def median_power(cov: NormalizedCov) -> Array:
    """Of the live sensors; the lower of two. A few that are very noisy do not raise it."""
    places = ranks(jnp.where(cov.is_live, lax.stop_gradient(cov.powers), jnp.inf))
    middle = (cov.is_live.sum(0, dtype=places.dtype) - 1) // 2
    return total(jnp.where(places == middle[None], cov.powers, 0))


def unfaded_powers(cov: NormalizedCov) -> Array:
    """Each sensor's, raised to the median: coherent sources can all but cancel at a sensor."""
    return jnp.maximum(cov.powers, median_power(cov)[None])


def power_outside(cov: NormalizedCov, basis: Array) -> Array:
    """``diag(R Π)``, where Π projects away from a subspace."""
    return cov.powers - row_products(cov.times(basis), basis)


def mean_noise(cov: NormalizedCov, outside: Array, num_sources: int) -> Array:
    """The mean of `power_outside`, for every sensor alike; never quite zero."""
    dimensions = total(cov.is_live.astype(outside.dtype)) - num_sources
    level = jnp.maximum(total(outside) / dimensions, epsilon(outside))
    return jnp.broadcast_to(level[None], outside.shape)


def in_known_basis(
    function: Callable[..., Any], shared: Any, trials: Any, known: Any, *options: Any
) -> Any:
    """A stage's ``resume``: its subspace in the basis that it gave the first time.

    Where eigenvalues tie, rounding picks the basis, and a second pass may pick another.
    """

    def turned(found: Any, known: Any) -> Any:
        if not isinstance(found, Subspace):
            return found
        rotation = matmul(adjoint(found.basis), known.basis)
        return found._replace(basis=matmul(found.basis, rotation))

    found = function(shared, trials, *options)
    return jax.tree.map(turned, found, known, is_leaf=lambda part: isinstance(part, Subspace))
