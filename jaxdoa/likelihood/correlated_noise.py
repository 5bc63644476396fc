"""A guess's noise where it is correlated, or known; and the likelihood's derivatives there.

Q is ``exp(log_noise)`` on its diagonal, and ``shared_noise`` at the pairs of a mask: their real
parts, and then their imaginary ones. A step of scoring that would suit a linear Q leaves that
diagonal no smaller, and so tends to keep Q definite. Trials are the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.likelihood import changes
from jaxdoa.likelihood.changes import Changes, Gains, fisher_of, traces_of
from jaxdoa.likelihood.descent import Guess
from jaxdoa.linalg.small import (
    add_diagonal,
    adjoint,
    congruence,
    identity,
    matmul,
    orthonormalize,
    scaled,
)
from jaxdoa.linalg.square_roots import inverse_cholesky
from jaxdoa.subspace.fit import initial_noise, whitening_weights
from jaxdoa.subspace.normalization import NormalizedCov


class Mask(NamedTuple):
    """The pairs of sensors whose noise may be correlated."""

    pairs: Array  # (2, J)
    places: Array  # (M, M): each entry's pair, above the diagonal; J for any other entry
    amplitudes: Array  # (M, B), of the noise, roughly. Their products are the unit of an entry.


def mask_of(pairs: np.ndarray, cov: NormalizedCov) -> Mask | None:
    """None if there are no pairs."""
    if not pairs.size:
        return None
    amplitudes = lax.stop_gradient(jnp.sqrt(initial_noise(cov)))
    return Mask(jnp.asarray(pairs), jnp.asarray(places_of(pairs, len(amplitudes))), amplitudes)


def places_of(pairs: np.ndarray, size: int) -> np.ndarray:
    """See `Mask`."""
    places = np.full((size, size), pairs.shape[1], np.int32)
    places[*pairs] = np.arange(pairs.shape[1])
    return places


def off_diagonal(entries: Array, places: Array) -> Array:
    """The Hermitian ``(M, M, B)`` that has these real and then imaginary parts at a mask."""
    values = jnp.pad(lax.complex(*jnp.split(entries, 2)), ((0, 1), (0, 0)))
    upper = values.at[places].get(mode="clip")
    return upper + adjoint(upper)


def decorrelator(mask: Mask | None, cov: NormalizedCov, guess: Guess) -> Array:
    """``L⁻¹`` of the noise's correlation coefficients ``L Lᴴ``; NaN unless they are definite."""
    if mask is None:
        return add_diagonal(jnp.zeros_like(cov.matrix), jnp.ones_like(cov.powers))
    weights = mask.amplitudes * whitening_weights(cov, jnp.exp(guess.log_noise))
    shared = congruence(off_diagonal(guess.shared_noise, mask.places), weights)
    return inverse_cholesky(add_diagonal(shared, jnp.ones_like(weights)))


def noise_changes(mask: Mask | None, cov: NormalizedCov, guess: Guess, inverse: Array) -> Changes:
    """Of ``shared_noise`` and ``log_noise``, given the `decorrelator`."""
    sensors = scaled(inverse, cov.is_live.astype(cov.scale.dtype)[None])
    if mask is None:
        return Changes(sensors / 2, sensors)
    weights = mask.amplitudes * whitening_weights(cov, jnp.exp(guess.log_noise))
    shared = changes.pair_changes(scaled(inverse, weights[None]), mask.pairs)
    return changes.joined(shared, Changes(sensors / 2, sensors))


def uncorrelated_derivatives(
    steering: Array,
    slopes: Array,
    whitened: Array,
    powers: Array,
    noise: Changes,
    gains: Gains | None,
) -> tuple[Array, Array]:
    """The gradient and the Fisher matrix, as in `information.uncorrelated_score`."""
    whitener, each = changes.of_uncorrelated(steering, slopes, jnp.sqrt(powers), noise, gains)
    residual = identity(len(whitener)) - matmul(whitener, matmul(whitened, adjoint(whitener)))
    return traces_of(matmul(residual, each.x), each.y), fisher_of(each)


def correlated_derivatives(
    steering: Array,
    slopes: Array,
    whitened: Array,
    loading: Array,
    noise: Changes,
    gains: Gains | None,
) -> tuple[Array, Array]:
    """The gradient and the Fisher matrix, as in `information.correlated_score`."""
    basis, unmix = orthonormalize(steering)
    inside = matmul(adjoint(basis), matmul(whitened, basis))
    inside = add_diagonal(inside, jnp.tile(loading, (len(inside), 1)))
    whitener = inverse_cholesky(inside)
    loads = matmul(whitener, matmul(inside - identity(len(inside)), adjoint(unmix)))
    within = matmul(whitener, adjoint(basis))
    outer, inner = changes.of_correlated(basis, within, loads, slopes, noise, gains)
    # P fits R exactly inside the span, but for the loading.
    leak = matmul(whitened, adjoint(within))
    left = outer.x - matmul(whitened, outer.x) - matmul(leak, inner.x)
    left_inside = scaled(inner.x, loading[None, None]) - matmul(adjoint(leak), outer.x)
    return traces_of(left, outer.y) + traces_of(left_inside, inner.y), fisher_of(outer, inner)
