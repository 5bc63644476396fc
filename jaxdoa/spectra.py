"""The spectrum of any method, as a function of direction."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.geometries import ula
from jaxdoa.arrays.responses import Response
from jaxdoa.arrays.steering import (
    Sensors,
    check_sensors,
    checked_angles,
    listed_directions,
    steering,
)
from jaxdoa.beamformers.scan import BEAMFORMERS, null_of, scan_footprint
from jaxdoa.checks import checked_covariance
from jaxdoa.estimator import make_plan, run_plan
from jaxdoa.likelihood.sbl import learned_powers, sbl_footprint
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.small import epsilon
from jaxdoa.linalg.target import Footprint, nominal
from jaxdoa.search import minnorm
from jaxdoa.search.mesh import build_mesh
from jaxdoa.search.plan import Extent, Space
from jaxdoa.search.spectrum import beam_gain
from jaxdoa.shapes import Covariances, Shaped
from jaxdoa.stages import music_spectrum
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.methods import DIRECT, ITERATIVE, fit_subspace
from jaxdoa.subspace.music import music
from jaxdoa.subspace.normalization import normalize_cov


def spatial_spectrum(
    cov: Covariances,
    array: Sensors,
    num_sources: int,
    method: str,
    angles: Shaped[ArrayLike, "G [K]"],
    *,
    elevation: float | None = None,
    **options: Any,
) -> Shaped[Array, "... G"]:
    """The function whose peaks a method reports, at ``angles``.

    ``"bartlett"`` gives ``aᴴ R a / aᴴ a``, ``"capon"`` gives ``1 / aᴴ R⁻¹ a``, and ``"sbl"`` the
    power that it learns at its grid's nearest point. ``"iaa"`` gives its estimate of the power, and
    ``"minnorm"`` gives ``‖d‖² / |aᴴ d|²``. The others give `music_spectrum`: ``"ml"`` and ``"wsf"``
    that of the steering vectors which they fit. For M sources or more, ``"ml"`` has ``"sbl"``'s.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        array: A `SensorArray` or a `Manifold`.
        num_sources: L, from 1 to M - 1.
        method: One of `estimate`'s.
        angles: G directions, shaped as for `steering`.
        elevation: A known elevation in degrees, which leaves only the azimuth.
        **options: Those of `estimate`.

    >>> import jaxdoa, numpy as np
    >>> a = jaxdoa.steering(jaxdoa.ula(4), [30.0])
    >>> cov = a @ a.conj().T + np.eye(4)
    >>> np.round(spatial_spectrum(cov, jaxdoa.ula(4), 1, "bartlett", [0, 30])).tolist()
    [1.0, 5.0]
    """
    covariance = checked_covariance(cov, check_sensors(array).num_sensors)
    plan = make_plan(array, num_sources, covariance.dtype, method, elevation=elevation, **options)
    size, space = array.num_sensors, plan.where.space
    if method == "ml" and plan.num_sources >= size:  # Their vectors leave no noise subspace.
        method = "sbl"
    if method in (*BEAMFORMERS, "sbl", "minnorm"):
        checked = checked_angles(array, angles, elevation)
        hot, peak, _ = (
            sbl_footprint(space, size) if method == "sbl" else scan_footprint(space, size, method)
        )
        given = (*plan.where[1:], checked), covariance, covariance.shape[:-2]
        footprint = Footprint(hot, max(peak, 2 * nominal(checked.size)))
        count = plan.num_sources if method == "minnorm" else 1  # The others' spectra need none.
        return map_trials(_powers, *given, footprint, space, method, count)
    if method in (*DIRECT, *ITERATIVE):  # Their spectra need no search.
        fit = fit_subspace(covariance, plan.stopping, plan.num_sources, method, plan.eigensolver)
        return music_spectrum(fit.subspace, array, angles, elevation=elevation)
    result = run_plan(plan, covariance)
    subspace = result.subspace
    if plan.coarray:
        array = ula(len(plan.coarray.pairs), plan.coarray.unit)
    if method in ("ml", "wsf"):
        weights = jnp.where(result.noise > 0, result.noise**-0.5, 0)
        fitted = steering(array, result.angles, elevation=elevation) * weights[..., None]
        subspace = Subspace(
            jnp.linalg.qr(fitted)[0], weights / weights.max(-1, keepdims=True), result.status
        )
    return music_spectrum(subspace, array, angles, elevation=elevation)


def _powers(
    shared: tuple[Response, Extent, Array], covariance: Array, space: Space, method: str, count: int
) -> Array:
    cov = normalize_cov(covariance, count)
    real = cov.scale.dtype
    response, directions = listed_directions(shared[0], shared[2], real)
    if method == "sbl":
        powers = learned_powers(build_mesh(space, *shared[:2], real), cov, directions)
    elif method == "minnorm":
        null_values = minnorm.null_of(response, music(cov, count).subspace).sample(directions)
        powers = 1 / jnp.maximum(null_values, epsilon(null_values))
    else:
        null = null_of(build_mesh(space, *shared[:2], real), cov, method)
        gain = beam_gain(response, null.weights, directions)
        powers = BEAMFORMERS[method].power(cov, null.sample(directions), gain)
    powers = powers if method == "minnorm" else powers * cov.scale[None]
    powers = jnp.where(cov.is_valid[None], powers, jnp.nan)
    return powers.reshape(*shared[2].shape[:-1], -1)
