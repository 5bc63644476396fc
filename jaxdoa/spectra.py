"""The spectrum of any method, as a function of direction."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.steering import (
    Sensors,
    check_sensors,
    checked_angles,
)
from jaxdoa.checks import checked_covariance
from jaxdoa.estimator import make_plan, whitened_plan
from jaxdoa.shapes import Covariances, Shaped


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

    Returns:
        Its value in each trial and each direction, on a linear scale.

    >>> import jaxdoa, numpy as np
    >>> a = jaxdoa.steering(jaxdoa.ula(4), [30.0])
    >>> cov = a @ a.conj().T + np.eye(4)
    >>> np.round(spatial_spectrum(cov, jaxdoa.ula(4), 1, "bartlett", [0, 30])).tolist()
    [1.0, 5.0]
    """
    covariance = checked_covariance(cov, check_sensors(array).num_sensors)
    noise = options.pop("noise_covariance", None)
    plan = make_plan(array, num_sources, covariance.dtype, method, elevation=elevation, **options)
    plan, covariance = whitened_plan(plan, covariance, noise)
    return plan.method.spectrum(plan, covariance, checked_angles(array, angles, elevation))
