"""Bearings, with their errors, from windows' covariances."""

import functools
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays.sensors import SensorArray, coordinates, facing
from jaxdoa.arrays.steering import Sensors, steering
from jaxdoa.covariance import spatial_smoothing
from jaxdoa.estimator import given_noise, make_plan, run_plan
from jaxdoa.likelihood.assessment import assessed
from jaxdoa.likelihood.counting import count_sources, most_countable
from jaxdoa.notes import warn
from jaxdoa.recordings.analysis.findings import (
    Findings,
    about_a_near_origin,
    check_source_count,
    imprecision,
    searched_sector,
    whole_limits,
    without_sensors,
)
from jaxdoa.recordings.analysis.reference import Reference, from_the_noise
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.results.spectra import NarrowbandSpectrum, towards
from jaxdoa.recordings.trust.observation import Observation
from jaxdoa.recordings.windows.baseband import Narrowband
from jaxdoa.search.plan import plan_search
from jaxdoa.status import Status
from jaxdoa.verdicts import RULES, Check, judge
from jaxdoa.wideband.frames import gaps_between

_SAME_FREQUENCY = 2e-4  # Windows this close, as a share of the carrier, are steered alike.
_FEW_SNAPSHOTS = 100  # Assumed where the number is unknown, so that noise is not taken for a fault.
_MISSTEERING = 0.5  # The most degrees that a wrong wavelength may move a source.
_NOISE_ALONE = 1.5  # The `Assessment.misfit` that an exact model seldom reaches.
_OF_A_SEARCH = ("invalid", "alias", "coarse", "unsettled", "peaks")  # What its status can say.


class NarrowbandAnalyser:
    """See `findings.Analyser`. The array is in wavelengths at the carrier."""

    reference: Reference | None

    def __init__(
        self,
        array: Sensors,
        carrier: float | None,
        options: Options,
        boresight: np.ndarray | None = None,
        sample_rate: float | None = None,
        is_stream: bool = False,
    ) -> None:
        self.sample_rate, self.is_stream = sample_rate, is_stream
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
            "noise_model": options.noise_model,
            "equal_powers": options.equal_powers,
        }
        # Made now, so that a mistake shows before any sample is read.
        plan = self._plan(self.array, options.num_sources or 1)
        self._judged_by, self.reference = options.judged_by(plan.assumed), None
        if plan.assumed.pairs.size:  # Settled once, so that it is one mask at every frequency.
            self.assumed["noise_model"] = mask = np.zeros((size, size), bool)
            mask[*plan.assumed.pairs] = mask[*plan.assumed.pairs[::-1]] = True
        if options.has_reference:
            plan = given_noise(plan)
        self.most_countable = most_countable(size, plan.assumed)
        self.region = plan_search(self.array, **self.where, warns_of_aliases=False)[0]
        self.limits = whole_limits(self.array, self.region)

    def take_reference(self, summary: Narrowband, dead: list[int]) -> None:
        """See `findings.Analyser`."""
        self.reference = Reference(summary.covariance[None], summary.snapshots, dead)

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
        if self.reference:
            snapshots = max(size, snapshots * self._worth(summary))
        model, noise = self.assumed["noise_model"], self._noise(dropped)
        count = count_sources(covariance, snapshots, noise_model=model, noise_covariance=noise)
        return int(count), covariance.diagonal().real * scale

    def analyse(
        self, summaries: list[Narrowband], dropped: list[list[int]], count: int
    ) -> Findings:
        """See `findings.Analyser`."""
        covariances, scales = self._prepared(summaries, dropped)
        stretches = np.array([self._stretch(summary) for summary in summaries])
        steps = np.round((stretches - stretches[0]) / _SAME_FREQUENCY)
        parts = []
        for rows in (groups := [np.flatnonzero(steps == step) for step in np.unique(steps)]):
            array = self._stretched(self.array, stretches[rows].mean())
            noises = np.array([self._noise(dropped[i]) for i in rows]) if self.reference else None
            own = [summaries[i] for i in rows]
            parts.append(self._estimate(array, covariances[rows], noises, own, count))
        order = np.concatenate(groups).argsort()
        found: Findings = jax.tree.map(lambda *x: np.concatenate(x)[order], *parts)
        moved = np.zeros(len(summaries))
        for row in np.flatnonzero(judge(found.evidence, len(moved), count).source_ok.any(1)):
            moved[row] = self._missteering(summaries[row], found.angles[row])
        if self.reference:
            peaks = np.zeros((len(moved), count))
            for peak, summary, angles in zip(peaks, summaries, found.angles, strict=True):
                cycles = np.array([summary.offset / (self.sample_rate or 1)])
                steering = functools.partial(self.steering, frequencies=cycles)
                peak[:] = self.reference.peaks(steering, angles, np.zeros(1, int))
            found.evidence["louder noise"] = from_the_noise(peaks)
        found.evidence["wavelength"] = Check(moved > _MISSTEERING, moved, _MISSTEERING)
        if moved.max() > _MISSTEERING:
            warn(
                "the signals in the band are too far apart in frequency to share one "
                "wavelength; narrow --band to one of them"
            )
        first, options = found.evidence["invalid"].fails.argmin(), self.where | self.assumed
        options["noise_covariance"] = self._noise(dropped[first])
        seen = covariances[first].copy(), self.array_for(summaries[first])
        spectrum = NarrowbandSpectrum(*seen, count, self.options.method, options)
        return found._replace(noise=found.noise * scales, spectrum=spectrum)

    def observe(
        self, summary: Narrowband, dropped: list[int], angles: np.ndarray
    ) -> Observation | None:
        """See `findings.Analyser`."""
        if not isinstance(self.whole, SensorArray):
            return None
        covariances, one = without_sensors(summary.covariance[None], [dropped])[0], np.ones(1)
        positions = coordinates(self.whole) * self._stretch(summary)
        toward = towards(self.whole, angles, self.options.elevation)
        snapshots = (summary.snapshots or _FEW_SNAPSHOTS) * self._worth(summary)
        if self.reference:
            given = summary.covariance[None], dropped, summary.snapshots or _FEW_SNAPSHOTS
            covariances = without_sensors(self.reference.removal(*given).covariances, [[]])[0]
        return Observation(
            covariances, one, one, snapshots, positions, toward, None, self.options.elevation
        )

    def steering(self, angles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """See `findings.Analyser`."""
        if not isinstance(self.whole, SensorArray):
            vectors = np.asarray(steering(self.whole, angles))
            return np.broadcast_to(vectors, (len(frequencies), *vectors.shape))
        toward = towards(self.whole, angles, self.options.elevation)
        turns = about_a_near_origin(coordinates(self.whole)) @ toward.T
        stretches = 1 + frequencies * (self.sample_rate or 0) / (self.carrier or np.inf)
        return np.exp(2j * np.pi * stretches[:, None, None] * turns)

    def array_for(self, summary: Narrowband) -> Sensors:
        """In wavelengths at the signal's own frequency."""
        return self._stretched(self.array, self._stretch(summary))

    def _plan(self, array: Sensors, count: int) -> Any:
        options: dict[str, Any] = self.where | self.assumed | {"search": self.options.search}
        return make_plan(array, count, np.dtype(complex), self.options.method, **options)

    def _estimate(
        self,
        array: Sensors,
        covariances: np.ndarray,
        noises: np.ndarray | None,
        summaries: list[Narrowband],
        count: int,
    ) -> Findings:
        result = run_plan(self._plan(array, count), covariances, noises)  # type: ignore[arg-type]
        angles, noise, fallback, status = map(
            np.asarray, (result.angles, result.noise, result.fallback, result.status)
        )
        if not summaries[0].snapshots:
            evidence = {name: Check(status == RULES[name][0], count) for name in _OF_A_SEARCH}
            evidence["edge"] = Check((status == Status.OK) & self.region.has_on_edge(angles))
            evidence = {name: Check(*np.broadcast_arrays(*x)) for name, x in evidence.items()}
            return Findings(
                angles, angles * np.nan, noise, noise * np.nan, fallback, status < 0, evidence
            )
        snapshots = np.array([(x.snapshots or 0) * self._worth(x) for x in summaries])
        if self.options.smooth:  # Overlapping subarrays are not independent; reversed ones are.
            snapshots = snapshots * 2 * self.num_sensors / array.num_sensors
        where = self.where["sector"], self.where["elevation"], self._judged_by
        check, evidence = jax.tree.map(
            np.asarray, assessed(covariances, array, result, snapshots, *where, noises, True)
        )
        each = imprecision(self.region, angles, check.std, evidence["imprecise"])
        evidence["imprecise"] = Check(*np.broadcast_arrays(*each))
        return Findings(
            angles, check.std, noise, check.gains, fallback, check.misfit < _NOISE_ALONE, evidence
        )

    def _noise(self, dropped: list[int]) -> np.ndarray | None:
        """A window's ``noise_covariance``, prepared as its own covariance is."""
        if not self.reference:
            return None
        noise = Narrowband(self.reference.covariances[0], None)
        return self._prepared([noise], [dropped])[0][0]

    def _worth(self, summary: Narrowband) -> float:
        """The share of a window's snapshots that the reference's own error leaves it."""
        if not (self.reference and summary.snapshots):
            return 1
        return float(self.reference.effective(np.array(summary.snapshots))) / summary.snapshots

    def _stretch(self, summary: Narrowband) -> float:
        """The signal's own frequency, over the carrier."""
        return 1 + summary.offset / self.carrier if self.carrier else 1.0

    def _stretched(self, array: Sensors, stretch: float) -> Sensors:
        if not isinstance(array, SensorArray):
            return array
        stretched = array if stretch == 1 else SensorArray(array.positions * stretch)
        if self.is_stream:  # Another layout could need another program.
            stretched.layout = array.layout
        return facing(stretched, self.boresight)

    def _missteering(self, summary: Narrowband, angles: np.ndarray) -> float:
        """The most degrees by which a source's own frequency moves it from where it was found."""
        if summary.moment is None or not self.carrier or not isinstance(self.whole, SensorArray):
            return 0
        toward = towards(self.whole, angles, self.options.elevation)
        turns = coordinates(self.whole) * self._stretch(summary) @ toward.T
        beams = np.linalg.pinv(np.exp(2j * np.pi * turns))
        moments, powers = (
            np.einsum("lm,mn,ln->l", beams, x, beams.conj()).real
            for x in (summary.moment - summary.offset * summary.covariance, summary.covariance)
        )
        apart = np.maximum(abs(moments / powers) - summary.chance, 0) / self.carrier
        leverage = np.tan(np.deg2rad(abs(angles))) if self.whole.is_linear else 0.5
        return float(np.rad2deg(apart * leverage).max())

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
