"""The stages of `estimate` as functions of their own, so that any one can be swapped.

>>> import jaxdoa, numpy as np
>>> array = jaxdoa.ula(5)
>>> a = jaxdoa.steering(array, [12.0])
>>> cov = a @ a.conj().T + np.diag([1.0, 4, 2, 8, 3])
>>> noise = estimate_noise(cov, masked_subspace(cov, 1)).noise
>>> np.round(find_peaks(whitened_subspace(cov, noise, 1), array).angles).tolist()
[12.0]
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.steering import (
    Sensors,
    check_sensors,
    checked_angles,
    response_of,
)
from jaxdoa.checks import (
    as_array,
    as_complex,
    as_numbers,
    as_real,
    checked_covariance,
    checked_num_sources,
    warn_if_square,
    whole_number,
)
from jaxdoa.likelihood.model import batch_shape
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.stage import in_steps, step
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.search.forms import locate_nulls
from jaxdoa.search.peaks import Peaks, check_search, locate
from jaxdoa.search.plan import plan_search
from jaxdoa.search.pseudo_spectrum import pseudo_spectrum
from jaxdoa.shapes import Covariances, Shaped
from jaxdoa.status import Status
from jaxdoa.subspace import fit, two_phase
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.methods import lifted
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov, normalize_hermitian
from jaxdoa.subspace.spans import is_known_orthonormal, with_orthonormal_basis


class NoiseEstimate(NamedTuple):
    """The diagonal of Q."""

    noise: Shaped[Array, "... M"]
    """Zero for a dead sensor, and NaN for an invalid trial."""
    fallback: Shaped[Array, "..."]
    """True where σ² was not positive and ``1 / [R⁻¹]_mm`` stood in."""


def masked_subspace(cov: Covariances, num_sources: int) -> Subspace:
    """Phase 1: the L dominant eigenvectors of R with its diagonal set to zero.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        num_sources: L, from 1 to M - 1.

    Returns:
        A `Subspace` that weights all live sensors alike.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> masked_subspace(cov, 2).basis.shape
    (8, 2)
    """
    covariance = checked_covariance(cov)
    return _over_covariances(
        _masked, (covariance,), checked_num_sources(num_sources, covariance.shape[-1])
    )


def estimate_noise(cov: Covariances, subspace: Subspace) -> NoiseEstimate:
    """``Q = σ² I + diag(R) - R_kk I``, from a subspace that is not whitened.

    Sensor k has the least power, Π projects on the noise subspace, and
    ``σ² = e_kᵀ R Π e_k / e_kᵀ Π e_k``.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        subspace: The signal subspace from `masked_subspace`, or any other that is not whitened.

    Returns:
        A `NoiseEstimate`: the powers, and the trials in which σ² was not positive.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> np.round(estimate_noise(cov, masked_subspace(cov, 2)).noise).tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 20.0, 30.0, 50.0]
    """
    covariance = checked_covariance(cov)
    basis = checked_subspace(subspace, covariance.shape[-1]).basis
    if basis.shape[:-1] != covariance.shape[:-1]:
        raise ValueError(
            f"the subspace has shape {basis.shape} and the covariance {covariance.shape}; "
            "their batch axes must be the same"
        )
    return _over_covariances(_noise, (covariance, basis), is_known_orthonormal(basis))


def whitened_subspace(
    cov: Covariances, noise: Shaped[ArrayLike, "... M"], num_sources: int
) -> Subspace:
    """Phase 2: the L dominant generalized eigenvectors of ``(R, diag(noise))``.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        noise: ``(..., M)`` noise powers. A trial is invalid unless every live sensor's is positive.
        num_sources: L, from 1 to M - 1.

    Returns:
        A `Subspace` in whitened coordinates, with weights proportional to ``Q^-1/2``.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> subspace = whitened_subspace(cov, [1, 1, 1, 1, 1, 20, 30, 50], 2)
    >>> np.round(find_peaks(subspace, array).angles).tolist()
    [-3.0, 6.0]
    """
    covariance, powers = checked_covariance(cov), as_real("noise", noise)
    if powers.shape != covariance.shape[:-1][-powers.ndim :]:
        raise ValueError(
            f"noise has shape {powers.shape} and the covariance {covariance.shape}; pass one "
            "power for each sensor, as (M,) or (..., M)"
        )
    warn_if_square("noise", powers, covariance.shape[-1])
    count = checked_num_sources(num_sources, covariance.shape[-1])
    trials = covariance, broadcast_to(powers, covariance.shape[:-1])
    return _over_covariances(_whitened, trials, count)


def music_spectrum(
    subspace: Subspace,
    array: Sensors,
    angles: Shaped[ArrayLike, "G [K]"],
    *,
    elevation: float | None = None,
) -> Shaped[Array, "... G"]:
    """The pseudo-spectrum ``1 / ‖Π W a‖²``, scaled to about 1 away from sources.

    Π projects on the noise subspace, and W whitens. Peaks are capped at rounding, so it is never
    infinite.

    Args:
        subspace: A signal subspace, such as ``result.subspace``.
        array: A `SensorArray` or a `Manifold`.
        angles: G directions, shaped as for `steering`. Any further leading axes come out between
            the batch axes and G.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        Its value in each trial and each direction, on a linear scale.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> (music_spectrum(masked_subspace(cov, 2), array, [6.0, 40.0]) > 100).tolist()
    [True, False]
    """
    subspace = checked_subspace(subspace, check_sensors(array).num_sensors)
    given = response_of(array), checked_angles(array, angles, elevation)
    return pseudo_spectrum(subspace, *given, is_known_orthonormal(subspace.basis))


def find_peaks(
    subspace: Subspace,
    array: Sensors,
    search: str = "grid",
    *,
    sector: Any = None,
    grid: Any = None,
    elevation: float | None = None,
) -> Peaks:
    """The L highest peaks of a subspace's spectrum.

    Args:
        subspace: A signal subspace, such as ``result.subspace``.
        array: A `SensorArray` or a `Manifold`.
        search: ``"grid"`` for any array; ``"root"`` or ``"esprit"`` for a ULA.
        sector: ``(low, high)`` degrees to search, or one such pair for each of two angles.
        grid: Ascending angles to sample in place of the default grid.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        `Peaks`: the angles and a status, for each trial.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> np.round(find_peaks(masked_subspace(cov, 2), array).angles).tolist()
    [-3.0, 6.0]
    """
    subspace = checked_subspace(subspace, check_sensors(array).num_sensors)
    _, plan = plan_search(array, sector, grid, elevation)
    check_search(search, plan)
    return locate(subspace, plan, search)


def find_nulls(
    form: Shaped[ArrayLike, "... M M"],
    array: Sensors,
    num_sources: int,
    *,
    sector: Any = None,
    grid: Any = None,
    elevation: float | None = None,
) -> Peaks:
    """The L lowest minima of ``aᴴ F a``: the search for a method of your own.

    They are found on the grid and polished off it, and are differentiable in the form and the
    array. For the highest maxima, pass ``-F``. A trial is ok if it has L distinct minima, and no
    other as good; it is invalid if its form is not finite or not Hermitian.

    Args:
        form: Any Hermitian matrices F, of any scale.
        array: A `SensorArray`; or a `Manifold`, whose vectors a are scaled to one length, so that
            a direction in which the sensors are deaf does not pass for a null.
        num_sources: L.
        sector: As for `estimate`.
        grid: As for `estimate`.
        elevation: As for `estimate`.

    Returns:
        `Peaks`: the angles and a status, for each trial.

    >>> import jaxdoa, numpy as np
    >>> a = jaxdoa.steering(jaxdoa.ula(5), [12.0])
    >>> np.round(find_nulls(-a @ a.conj().T, jaxdoa.ula(5), 1).angles).tolist()
    [12.0]
    """
    size, matrices = check_sensors(array).num_sensors, as_array("form", form)
    if matrices.shape[-2:] != (size, size) or matrices.dtype.kind not in "iufc":
        raise ValueError(
            f"the form has shape {matrices.shape} and type {matrices.dtype}, but the array has "
            f"{size} sensors; pass numbers as (..., {size}, {size})"
        )
    _, plan = plan_search(array, sector, grid, elevation)
    count, points = whole_number("num_sources", num_sources, least=1), math.prod(plan.space.counts)
    if count > points // 2:
        raise ValueError(f"num_sources is {count}, but a grid of {points} has fewer minima")
    return locate_nulls(matrices, plan, count)


def checked_subspace(subspace: Any, num_sensors: int) -> Subspace:
    """With its weights and its status broadcast to its basis."""
    if not isinstance(subspace, Subspace):
        raise ValueError(
            f"subspace is a {type(subspace).__name__}; pass a jaxdoa.Subspace, such as "
            "result.subspace or Subspace(basis, weights, status)"
        )
    basis = as_complex(as_numbers("the subspace's basis", subspace.basis))
    if basis.shape[-2:-1] != (num_sensors,):
        raise ValueError(
            f"the subspace's basis has shape {basis.shape}; pass (..., {num_sensors}, L)"
        )
    checked_num_sources(basis.shape[-1], num_sensors)
    parts = []
    for name, rank, kind in (
        ("weights", 1, jnp.finfo(basis.dtype).dtype),
        ("status", 2, jnp.int32),
    ):
        part, shape = (
            as_real(f"the subspace's {name}", getattr(subspace, name)),
            basis.shape[:-rank],
        )
        if batch_shape(**{"the subspace's basis": shape, f"its {name}": part.shape}) != shape:
            raise ValueError(f"the subspace's {name} has shape {part.shape}; pass {shape}")
        parts.append(broadcast_to(part.astype(kind), shape))
    return Subspace(basis, *parts)


def _over_covariances(function: Any, trials: tuple[Array, ...], *options: Any) -> Any:
    shape = trials[0].shape
    given = None, trials, shape[:-2], Footprint(shape[-1] ** 2)
    return map_trials(function, *given, *options, resume=fit.in_known_basis)


@in_steps
def _masked(_: None, trials: tuple[Array], count: int) -> Subspace:
    cov, powers, _shift = lifted(trials[0], count)
    return fit.signal_subspace(cov, powers, fit.Noise.SUBTRACTED, count)[0]


def _noise(_: None, trials: tuple[Array, Array], is_orthonormal: bool) -> NoiseEstimate:
    covariance, basis = trials
    cov = normalize_cov(covariance, basis.shape[1])
    given = Subspace(basis.astype(cov.matrix.dtype), cov.powers, jnp.zeros_like(cov.scale, "int32"))
    subspace = given if is_orthonormal else with_orthonormal_basis(given)
    noise, fallback = two_phase.estimate_noise(cov, subspace.basis)
    cov = cov._replace(scale=jnp.where(subspace.status == Status.INVALID_INPUT, 0, cov.scale))
    return NoiseEstimate(fit.in_users_units(cov, noise), fallback & cov.is_valid)


@in_steps
def _whitened(_: None, trials: tuple[Array, Array], count: int) -> Subspace:
    return fit.signal_subspace(*_with_users_noise(*trials, count), fit.Noise.WHITENED, count)[0]


@step
def _with_users_noise(covariance: Array, noise: Array, count: int) -> tuple[NormalizedCov, Array]:
    noise = noise.astype(as_complex(covariance).real.dtype)
    cov = normalize_hermitian(covariance, count, jnp.where(noise > 0, noise, noise.max(0)[None]))[0]
    is_positive = ((noise > 0) & jnp.isfinite(noise) | ~cov.is_live).all(0)
    noise = jnp.where(is_positive[None] & cov.is_live, noise, 1e-37)
    noise /= jax.lax.stop_gradient(noise.max(0))[None]
    return cov._replace(scale=cov.scale * is_positive), noise
