"""Bearings, with their errors, from windows' covariances."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdoa.arrays.sensors import SensorArray, coordinates, facing
from jaxdoa.arrays.steering import Sensors, checked_angles, directions, steering
from jaxdoa.covariance import spatial_smoothing
from jaxdoa.estimator import make_plan, run_plan
from jaxdoa.likelihood.assessment import assess
from jaxdoa.likelihood.counting import count_sources
from jaxdoa.recordings.baseband import Narrowband
from jaxdoa.recordings.findings import (
    Findings,
    about_a_near_origin,
    blank_findings,
    check_source_count,
    searched_sector,
    without_sensors,
)
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.verdicts import each_verdict
from jaxdoa.recordings.wiring.phases import Observation
from jaxdoa.search.charts import has_precise_azimuths
from jaxdoa.search.plan import plan_search
from jaxdoa.spectra import spatial_spectrum
from jaxdoa.status import Status
from jaxdoa.wideband.frames import gaps_between

_SAME_FREQUENCY = 2e-4  # Windows this close, as a share of the carrier, are steered alike.
_FEW_SNAPSHOTS = 100  # Assumed where the number is unknown, so that noise is not taken for a fault.
_MISSTEERING = np.deg2rad(0.5)  # The most that a wrong wavelength may move a source.


class NarrowbandAnalyser:
    """See `findings.Analyser`. The array is in wavelengths at the carrier."""

    def __init__(
        self,
        array: Sensors,
        carrier: float | None,
        options: Options,
        boresight: np.ndarray | None = None,
        sample_rate: float | None = None,
        is_live: bool = False,
    ) -> None:
        self.sample_rate, self.is_live = sample_rate, is_live
        self.options, self.carrier, self.boresight = options, carrier, boresight
        self.whole, self.num_sensors = self._stretched(array, 1), array.num_sensors
        self.array = _searched_array(self.whole, options.smooth)
        width = gaps_between(array.positions).max() if isinstance(array, SensorArray) else 0
        self.crossing = width * (sample_rate or 0) / (carrier or np.inf)
        self.num_noise_powers = size = self.array.num_sensors
        if not options.may_outnumber_sensors:
            check_source_count(options.num_sources, size - 1, size)
        self.where: dict[str, Any] = {
            "sector": searched_sector(options, array, boresight),
            "elevation": options.elevation,
        }
        self.assumed: dict[str, Any] = {
            "correlated": options.correlated,
            "unknown_gains": options.unknown_gains,
        }
        # Made now, so that a mistake shows before any sample is read.
        self._plan(self.array, options.num_sources or 1)
        self.region = plan_search(self.array, **self.where, warns_of_aliases=False)[0]

    def count_sources(self, summary: Narrowband, dropped: list[int]) -> tuple[int, np.ndarray]:
        """See `findings.Analyser`."""
        (covariance,), (scale,) = self._prepared([summary], [dropped])
        size, snapshots = len(covariance), summary.snapshots or 0
        if self.options.smooth:
            snapshots *= 2 * (self.num_sensors - size + 1)
        if snapshots < size:
            raise ValueError(
                f"--sources auto needs at least {size} snapshots, and has {snapshots:.0f}; "
                "give a number, or --smooth"
            )
        return int(count_sources(covariance, snapshots)), covariance.diagonal().real * scale

    def analyse(
        self, summaries: list[Narrowband], dropped: list[list[int]], count: int
    ) -> Findings:
        """See `findings.Analyser`."""
        covariances, scales = self._prepared(summaries, dropped)
        stretches = np.array([self._stretch(summary) for summary in summaries])
        groups = np.round((stretches - stretches[0]) / _SAME_FREQUENCY)
        found = blank_findings(len(summaries), count, self, Status.OK)
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            array = self._stretched(self.array, stretches[rows].mean())
            part = self._estimate(array, covariances[rows], [summaries[i] for i in rows], count)
            for whole, values in zip(found, part, strict=True):
                whole[rows] = values
        for row in np.flatnonzero(found.source_ok.any(1)):
            if self._is_missteered(summaries[row], found.angles[row]):
                found.status[row], found.source_ok[row] = Status.UNCERTAIN, False
                warnings.warn(
                    "the signals in the band are too far apart in frequency to share one "
                    "wavelength; narrow --band to one of them",
                    stacklevel=2,
                )
        return found._replace(noise=found.noise * scales)

    def observe(
        self, summary: Narrowband, dropped: list[int], angles: np.ndarray
    ) -> Observation | None:
        """See `findings.Analyser`."""
        if not isinstance(self.whole, SensorArray):
            return None
        covariances, one = without_sensors(summary.covariance[None], [dropped])[0], np.ones(1)
        positions = coordinates(self.whole) * self._stretch(summary)
        toward = directions(checked_angles(self.whole, angles, self.options.elevation))
        snapshots = summary.snapshots or _FEW_SNAPSHOTS
        return Observation(covariances, one, one, snapshots, positions, np.asarray(toward), None)

    def spectrum(
        self, summary: Narrowband, dropped: list[int], count: int
    ) -> Callable[[Any], np.ndarray]:
        """See `findings.Analyser`."""

        def at(angles: Any) -> np.ndarray:
            (covariance,), array = self._prepared([summary], [dropped])[0], self.array_for(summary)
            method, options = self.options.method, self.where | self.assumed
            return np.asarray(spatial_spectrum(covariance, array, count, method, angles, **options))

        return at

    def steering(self, angles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """See `findings.Analyser`."""
        if not isinstance(self.whole, SensorArray):
            vectors = np.asarray(steering(self.whole, angles))
            return np.broadcast_to(vectors, (len(frequencies), *vectors.shape))
        toward = directions(checked_angles(self.whole, angles, self.options.elevation))
        turns = about_a_near_origin(coordinates(self.whole)) @ np.asarray(toward).T
        stretches = 1 + frequencies * (self.sample_rate or 0) / (self.carrier or np.inf)
        return np.exp(2j * np.pi * stretches[:, None, None] * turns)

    def array_for(self, summary: Narrowband) -> Sensors:
        """In wavelengths at the signal's own frequency."""
        return self._stretched(self.array, self._stretch(summary))

    def _plan(self, array: Sensors, count: int) -> Any:
        options: dict[str, Any] = self.where | self.assumed | {"search": self.options.search}
        return make_plan(array, count, np.dtype(complex), self.options.method, **options)

    def _estimate(
        self, array: Sensors, covariances: np.ndarray, summaries: list[Narrowband], count: int
    ) -> Findings:
        result = run_plan(self._plan(array, count), covariances)  # type: ignore[arg-type]
        angles, status = np.asarray(result.angles), np.asarray(result.status)
        is_held = (status == Status.OK) & self.region.has_on_edge(angles)
        errors: tuple[Any, ...] = np.nan, np.nan, np.where(is_held, Status.UNRESOLVED, status)
        if summaries[0].snapshots:
            snapshots = np.array([summary.snapshots for summary in summaries])
            if self.options.smooth:  # Overlapping subarrays are not independent; reversed ones are.
                snapshots = snapshots * 2 * self.num_sensors / array.num_sensors
            assumed = self.options.assumed._asdict()
            check = assess(covariances, array, result, snapshots, **self.where, **assumed)
            errors = check.std, check.gains, check.status
        std, gains, status = map(np.asarray, errors)
        if self.region.is_level and summaries[0].snapshots:
            is_placed = (status == Status.UNCERTAIN) & has_precise_azimuths(angles, std)
            status = np.where(is_placed, Status.OK, status)
        source_ok = each_verdict(self.region, angles, np.broadcast_to(std, angles.shape), status)
        noise, fallback = np.asarray(result.noise), np.asarray(result.fallback)
        return Findings(angles, std, noise, gains, status, fallback, source_ok)

    def _stretch(self, summary: Narrowband) -> float:
        """The signal's own frequency, over the carrier."""
        return 1 + summary.offset / self.carrier if self.carrier else 1.0

    def _stretched(self, array: Sensors, stretch: float) -> Sensors:
        if not isinstance(array, SensorArray):
            return array
        stretched = array if stretch == 1 else SensorArray(array.positions * stretch)
        if self.is_live:  # Another layout could need another program.
            stretched.layout = array.layout
        return facing(stretched, self.boresight)

    def _is_missteered(self, summary: Narrowband, angles: np.ndarray) -> bool:
        """Whether a source's own frequency is too far from the one at which all were sought."""
        if summary.moment is None or not self.carrier or not isinstance(self.whole, SensorArray):
            return False
        toward = directions(checked_angles(self.whole, angles, self.options.elevation))
        turns = coordinates(self.whole) * self._stretch(summary) @ np.asarray(toward).T
        beams = np.linalg.pinv(np.exp(2j * np.pi * turns))
        moments, powers = (
            np.einsum("lm,mn,ln->l", beams, x, beams.conj()).real
            for x in (summary.moment - summary.offset * summary.covariance, summary.covariance)
        )
        apart = np.maximum(abs(moments / powers) - summary.chance, 0) / self.carrier
        leverage = np.tan(np.deg2rad(abs(angles))) if self.whole.is_linear else 0.5
        return bool((apart * leverage > _MISSTEERING).any())

    def _prepared(
        self, summaries: list[Narrowband], dropped: list[list[int]]
    ) -> tuple[np.ndarray, np.ndarray]:
        covariances, scales = without_sensors(np.stack([x.covariance for x in summaries]), dropped)
        if self.options.smooth is None:
            return covariances, scales
        smooth = functools.partial(spatial_smoothing, subarray_size=self.options.smooth)
        smoothed, is_live = (
            np.asarray(smooth(covariances)),
            np.einsum("...mm->...m", covariances) != 0,
        )
        if not is_live.all():
            # Each entry is the mean over the subarrays in which both of its sensors are live.
            shares = smooth((is_live[:, None] & is_live[:, :, None]).astype(complex))
            smoothed = smoothed / np.maximum(np.asarray(shares).real, 1e-9)
        return smoothed, scales


def _searched_array(array: Sensors, subarray_size: int | None) -> Sensors:
    if subarray_size is None:
        return array
    if not isinstance(array, SensorArray) or not array.layout.is_uniform:
        raise ValueError("--smooth needs a uniform linear array, with its sensors in order")
    if not 2 <= subarray_size <= array.num_sensors:
        raise ValueError(f"--smooth is {subarray_size}; it must be from 2 to {array.num_sensors}")
    return SensorArray(array.positions[:subarray_size])
