"""The receivers' gains and phases, from a capture of one source in a known direction."""

from typing import Any

import numpy as np

from jaxdoa.arrays.steering import steering
from jaxdoa.checks import finite_numbers
from jaxdoa.likelihood.goodness_of_fit import chi_squared
from jaxdoa.notes import warn
from jaxdoa.recordings.analysis.narrowband import NarrowbandAnalyser
from jaxdoa.recordings.inputs import Source, open_inputs, read_gains
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.sources.recording import Recording
from jaxdoa.recordings.sources.spooling import spooled
from jaxdoa.runtime.platforms import in_best_precision
from jaxdoa.search.region import Region
from jaxdoa.shapes import Shaped
from jaxdoa.subspace.alternating import Imlse

_POOR_FIT = 0.01  # The share of the coherence that one source may leave unexplained.


def calibrate_recording(
    source: Source,
    array: Any = None,
    *,
    angle: float | None = None,
    bearing: float | None = None,
    elevation: float | None = None,
    **options: Any,
) -> Shaped[np.ndarray, "M"]:
    """The ``calibration`` for `estimate_recording`, from complex samples of one source.

    The gains are relative to sensor 0's, and include any ``calibration`` that was passed in.

    Args:
        source: The capture, as for `estimate_recording`.
        array: The sensors, as for `estimate_recording`.
        angle: The source's direction, from broadside or as an azimuth.
        bearing: Its direction clockwise from north, in place of ``angle``.
        elevation: Its elevation, which is 0 unless given.
        **options: Those of `estimate_recording` that say how to read the capture.

    Returns:
        A complex gain for each sensor.

    >>> calibrate_recording("beacon.npz", "uca:5:0.3", bearing=120).shape
    (5,)
    """
    settings = Options(array, 1, **options)
    unused = "window", "smooth", "time_axis", "extract", "noise", "noise_span"
    settings.refuse(unused, "has no use in a calibration")
    with in_best_precision(), spooled(source, settings) as stored:
        inputs = open_inputs(stored, settings)
        if not isinstance(inputs.analyser, NarrowbandAnalyser) or inputs.batch_shape:
            raise ValueError(
                "a calibration needs one capture of complex samples, or its covariance"
            )
        (window,) = inputs.windows
        if faults := window.faults._replace(clipped=[]).describe(inputs.channels, (), False):
            raise ValueError(
                f"{faults[0].partition(',')[0].partition(';')[0]}; choose with --channels"
            )
        seen = _strongest_source(window.summary.covariance, window.summary.snapshots)
        direction = _direction(
            inputs.analyser.region, inputs.placement.north, angle, bearing, elevation
        )
        gains = (
            seen / np.asarray(steering(inputs.analyser.array_for(window.summary), direction))[:, 0]
        )
    for note in window.faults.describe(inputs.channels, (), False):
        warn(note)
    # A calibration comes before the conjugation.
    gains = gains.conj() if settings.conjugate else gains
    if inputs.recording is None and settings.calibration is not None:
        gains = gains * np.asarray(read_gains(settings))
    elif inputs.recording is not None and not isinstance(source, Recording):
        gains = gains * inputs.recording.gains
    return gains / gains[0]


def _direction(
    region: Region,
    north: float,
    angle: float | None,
    bearing: float | None,
    elevation: float | None,
) -> np.ndarray:
    if (angle is None) == (bearing is None):
        raise ValueError("give the source's --angle or its --bearing, and not both")
    if bearing is not None and not region.has_azimuth:
        raise ValueError("a linear array has no bearings; give the --angle from broadside")
    if elevation and region.num_angles == 1:
        raise ValueError("this array has one angle; leave out the --elevation")
    first = angle if bearing is None else north - bearing
    direction = finite_numbers("the direction", [first, elevation or 0][: region.num_angles])
    if region.layout and abs(direction[-1]) > 90:
        raise ValueError("an angle from broadside, or an elevation, must be from -90 to 90 degrees")
    return direction if region.num_angles == 1 else direction[None]


def _strongest_source(covariance: np.ndarray, snapshots: float | None) -> np.ndarray:
    """Its response at the sensors, whatever their noise."""
    size, powers = len(covariance), covariance.diagonal().real
    if not np.isfinite(covariance).all() or not (powers > 0).all():
        raise ValueError("the capture holds a NaN, or is silent")
    coherence = covariance / np.sqrt(np.outer(powers, powers))
    between = ~np.eye(size, dtype=bool)
    coherent_power, chance = (
        (abs(coherence[between]) ** 2).sum(),
        chi_squared(between.sum(), 4) / (snapshots or np.inf),
    )
    if coherent_power <= chance:
        raise ValueError("the capture holds no signal to calibrate on; check --band")
    fit = Imlse().fit_batch(coherence, 1)  # type: ignore[arg-type]
    response = np.asarray(fit.subspace.basis)[:, 0] / np.asarray(fit.subspace.weights)
    model = np.outer(response, response.conj())[between]
    left = (
        coherent_power - abs(np.vdot(model, coherence[between])) ** 2 / np.vdot(model, model).real
    )
    if left > _POOR_FIT * coherent_power + chance:
        warn("one source fits the capture poorly; look for another, or for echoes", stacklevel=3)
    return response * np.sqrt(powers)
