"""The Fisher matrices of the bounds, and how far rounding has moved them. Trials are last.

A descent forgives an inexact curvature, and a bound does not. So these never form ``A P Aᴴ + Q``,
in which a strong source would swamp a weak one and the noise, but work with its square roots.
The arguments are whitened, and shaped as in `information`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood import changes
from jaxdoa.likelihood.changes import Changes, Gains, fisher_of, whitened_sources
from jaxdoa.likelihood.information import Within, correlated_fisher, deterministic_fisher
from jaxdoa.linalg.fusion import fusion_barrier, if_any
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    diagonal,
    identity,
    largest,
    matmul,
    orthonormalize,
    project_out,
    row_powers,
    scaled,
    total,
)
from jaxdoa.linalg.square_roots import safe_sqrt, semidefinite_cholesky

# Of a sensor, outside the sources' span. Below it, ``I - U Uᴴ`` has lost too many of its digits.
_LEAST_OUTSIDE = 0.01
# Of rounding, in such a sensor's gain: the most that random scenes of 5 to 12 sensors showed.
_GROWTH_IN_GAINS = 100


class Information(NamedTuple):
    """A Fisher matrix, whose first parameters are the angles."""

    fisher: Array  # (P, P, B)
    cancellation: Array  # (B,), the factor by which the steering vectors' rounding has grown in it


def uncorrelated(
    steering: Array, slopes: Array, covariance: Array, with_gains: bool
) -> Information:
    """Over angles, and the logarithms of powers, noise and perhaps gains.

    Each changes C by ``x yᴴ + y xᴴ``, so the matrix is made of the products of those vectors.
    """
    amplitudes, repeats = safe_sqrt(diagonal(covariance)), slopes.shape[1] // len(covariance)
    sources = scaled(steering, amplitudes[None])
    slopes = scaled(slopes, jnp.tile(amplitudes, (repeats, 1))[None])
    whitener, white_sources = whitened_sources(sources)
    white_slopes = matmul(whitener, slopes)
    xs = [white_slopes, white_sources / 2, whitener / 2]
    ys = [jnp.tile(white_sources, (1, repeats + 1, 1)), whitener]
    if with_gains:
        xs, ys = [*xs, whitener], [*ys, matmul(white_sources, adjoint(sources))]
    fisher = fisher_of(Changes(jnp.concatenate(xs, 1), jnp.concatenate(ys, 1)))
    loads, passed = matmul(adjoint(white_sources), white_slopes), total(abs2(whitener))
    return Information(fisher, _cancellation(sources, slopes, loads, passed, white_slopes))


def of_any_correlation(
    steering: Array, slopes: Array, covariance: Array, with_gains: bool, kind: str
) -> Information:
    """For ``"stochastic"``, ``"deterministic"`` or ``"music"``: only the noise subspace informs."""
    basis, unmix = orthonormalize(steering, passes=2)
    along = matmul(adjoint(basis), slopes)
    outside = slopes - matmul(basis, along)  # Its users project it once more.
    rough = identity(len(basis)) - matmul(basis, adjoint(basis))
    is_rough = (diagonal(rough) < _LEAST_OUTSIDE).any(0)
    projector = if_any(
        is_rough,
        lambda: jnp.where(is_rough[None, None], project_out(basis, rough), rough),
        lambda: rough,
    )
    given = steering, slopes, matmul(unmix, along), diagonal(projector)
    cancellation = _cancellation(*given, project_out(basis, outside))
    if with_gains:
        cancellation = jnp.where(is_rough, _GROWTH_IN_GAINS * cancellation, cancellation)
    gained = steering if with_gains else None
    if kind == "stochastic":
        whitener, white = _within_span(basis, steering, covariance)
        pairs = (whitener, whitener), (whitener, white), (white, white)
        within = Within(*(matmul(adjoint(left), right) for left, right in pairs))
        fisher = correlated_fisher(basis, projector, outside, within, gained)
        return Information(fisher, cancellation)
    if kind == "music":
        # Each source's block of its large-sample covariance is
        # ``[P⁻¹ + P⁻¹ (Aᴴ A)⁻¹ P⁻¹]_ll (2 Re Dᴴ Π D)⁻¹`` (Stoica and Nehorai 1989).
        inverse = invert(covariance)[0]
        cancellation += (diagonal(inverse) * diagonal(covariance)).max(0)
        spread = diagonal(inverse) + row_powers(matmul(inverse, unmix))
        covariance = jnp.where(identity(len(spread)), 1 / spread[None], 0)
    fisher = deterministic_fisher(project_out(basis, outside), covariance, projector, gained)
    return Information(fisher, cancellation)


def in_correlated_noise(
    steering: Array,
    slopes: Array,
    covariance: Array,
    noise: Changes,
    gains: Gains | None,
    kind: str,
) -> Array:
    """The Fisher matrix of any kind of bound, with these parameters of the noise."""
    if kind == "uncorrelated":
        amplitudes = safe_sqrt(diagonal(covariance))
        return fisher_of(changes.of_uncorrelated(steering, slopes, amplitudes, noise, gains)[1])
    basis = orthonormalize(steering, passes=2)[0]
    whitener, white = _within_span(basis, steering, covariance)
    if kind == "deterministic":  # The noise's parameters then cost the angles nothing.
        white, noise = adjoint(semidefinite_cholesky(covariance)), Changes(*[slopes[:, :0]] * 2)
    within, slopes = matmul(whitener, adjoint(basis)), project_out(basis, slopes)
    return fisher_of(*changes.of_correlated(basis, within, white, slopes, noise, gains))


def _within_span(basis: Array, steering: Array, covariance: Array) -> tuple[Array, Array]:
    """For ``steering = U T``: the whitener of ``I + T P Tᴴ``, and its product with ``T P``."""
    root = semidefinite_cholesky(covariance)
    whitener, white = whitened_sources(matmul(matmul(adjoint(basis), steering), root))
    return whitener, matmul(white, adjoint(root))


def _cancellation(vectors: Array, slopes: Array, loads: Array, passed: Array, left: Array) -> Array:
    """The size of the terms in ``slopes - vectors @ loads``, over that of what is ``left`` of it.

    Each sensor's terms count by the share of its power that is ``passed``.
    """
    vectors, slopes, loads, passed, left = lax.stop_gradient((vectors, slopes, loads, passed, left))
    terms = abs2(slopes) + matmul(abs2(vectors), abs2(loads))
    return jnp.sqrt(
        largest(fusion_barrier(total(abs(passed)[:, None] * terms) / total(abs2(left))))
    )
