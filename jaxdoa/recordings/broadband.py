"""Bearings, with their errors, from windows of real samples."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.arrays.sensors import SensorArray, facing
from jaxdoa.arrays.steering import checked_angles, directions
from jaxdoa.checks import one_of
from jaxdoa.likelihood.counting import count_sources
from jaxdoa.recordings.findings import (
    Findings,
    about_a_near_origin,
    check_source_count,
    searched_sector,
    without_sensors,
)
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.verdicts import each_verdict
from jaxdoa.recordings.wiring.phases import Observation
from jaxdoa.search.plan import Search, plan_search
from jaxdoa.search.region import Region
from jaxdoa.status import Status
from jaxdoa.wideband.bins import Bins, weigh_bins
from jaxdoa.wideband.cells import (
    FRAMES_IN_A_CELL,
    TimeFrequencyCells,
    purest_cells,
    stride_for,
    subspaces_of,
)
from jaxdoa.wideband.delays import pairs_of
from jaxdoa.wideband.frames import (
    Analysis,
    Spectra,
    framed,
    gaps_between,
    summed_spectra,
    transform,
)
from jaxdoa.wideband.fusion import BinSubspaces, fused_spectrum
from jaxdoa.wideband.pipeline import SUBSPACE_METHODS, fit_bins, locate_sources
from jaxdoa.wideband.selection import (
    affordable,
    heaviest,
    highest_affordable,
    most_bins,
    padded_count,
)
from jaxdoa.wideband.spurious import is_spurious

_MAX_INTERMITTENT_SOURCES = 16  # The search keeps twice as many candidates, pair by pair.
_SINGLE = {"f": np.float32, "c": np.complex64}
_TOO_MANY = (Status.UNRESOLVED, Status.POOR_FIT)


class Broadband(NamedTuple):
    """What a wideband estimate needs."""

    spectra: Spectra
    cells: TimeFrequencyCells | None


class BroadbandAnalyser:
    """See `windows.Summarizer` and `findings.Analyser`."""

    def __init__(
        self,
        analysis: Analysis,
        options: Options,
        has_gaps: bool,
        boresight: np.ndarray | None,
        is_live: bool = False,
    ) -> None:
        """A live stream's windows all get one grid and one number of bins, and so one program."""
        self.is_live, self._most_cells, self._has_counted = is_live, 0, False
        self.analysis, self.options, self.has_gaps = analysis, options, has_gaps
        self.crossing = gaps_between(analysis.delays).max() * analysis.sample_rate
        self.hop, self.num_noise_powers = analysis.frame_size // 2, len(analysis.delays)
        self._most_bins = most_bins(self.num_noise_powers, is_live)
        one_of("for real samples, --method", options.method, SUBSPACE_METHODS)
        size, cure = self.num_noise_powers, "; for sources that take turns, give --intermittent"
        if not options.intermittent:
            check_source_count(options.num_sources, size - 1, size, cure)
        elif not 1 <= (options.num_sources or 0) <= _MAX_INTERMITTENT_SOURCES:
            raise ValueError(
                f"--intermittent needs --sources from 1 to {_MAX_INTERMITTENT_SOURCES}"
            )
        self._array = array = analysis.array_at(analysis.frequencies[-1])
        if options.slowness and array.is_linear:
            raise ValueError("--slowness needs sensors that are not on one line; give --speed")
        # Settled once, so that the array is of one kind at every frequency.
        self._delays = analysis.coordinates
        self._sector, self._boresight = searched_sector(options, array, boresight), boresight
        self.region = self._plan_at(analysis.frequencies[0])[0]

    def summarize(self, blocks: Iterator[np.ndarray], length: int) -> Broadband:
        """See `windows.Summarizer`."""
        analysis, cells = self.analysis, []
        if self.options.intermittent and analysis.count_frames(length) < FRAMES_IN_A_CELL:
            raise ValueError(
                f"--intermittent needs {FRAMES_IN_A_CELL} frames; shorten --frame-size"
            )
        summed = Spectra(0, 0, 0)
        for block in (block for block in blocks if block.shape[1] >= analysis.frame_size):
            frames = framed(block, analysis.frame_size)
            if self.has_gaps:
                frames = frames[:, np.isfinite(frames).all((0, 2))]
            values, slopes = transform(frames, analysis.bins)
            summed = Spectra(*map(np.add, summed, summed_spectra(values, slopes)))
            if self.options.intermittent:
                cells.append(purest_cells(np.nan_to_num(values), stride_for(analysis, length)))
        return Broadband(
            summed,
            TimeFrequencyCells(*map(np.concatenate, zip(*cells, strict=True))) if cells else None,
        )

    def count_sources(self, summary: Broadband, dropped: list[int]) -> tuple[int, np.ndarray]:
        """As many as have a clear peak, up to the bins' median count. See `findings.Analyser`.

        That median alone would count a source's echoes too.
        """
        bins, scales = self._bins([summary], [dropped])
        powers = np.einsum("wfmm->m", bins.covariances).real * scales[0]
        if (size := self.num_noise_powers) > bins.snapshots[0]:
            if self.options.has("window") and (self._has_counted or self.has_gaps):
                return -1, powers  # A gap, or the stream's end, has cut this window short.
            cure = "lengthen --window, or give" if self.options.has("window") else "give"
            raise ValueError(f"--sources auto needs over {size} frames; {cure} a number")
        self._has_counted = True
        if not bins.has_signal[0]:
            return 0, powers
        bins = heaviest(bins, self.analysis, self.region.num_angles, self._most_bins)
        counts = np.asarray(count_sources(bins.covariances[0], bins.snapshots[0]))
        median = np.quantile(counts, 0.5, weights=bins.weights[0], method="inverted_cdf")
        for count in range(2, int(median) + 1):
            if self.analyse([summary], [dropped], count).status[0] in _TOO_MANY:
                return count - 1, powers
        return max(1, int(median)), powers

    def analyse(self, summaries: list[Broadband], dropped: list[list[int]], count: int) -> Findings:
        """See `findings.Analyser`."""
        bins, scales = self._bins(summaries, dropped)
        per_bin, top, noise = self._bin_subspaces(bins, summaries, dropped, count)
        found = locate_sources(bins, per_bin, self.analysis, self._plan_at(top), count, top)
        angles, std, status = *(np.array(x, float) for x in found[:2]), np.array(found.status)
        source_ok = each_verdict(self.region, angles, std, status)
        if self.options.slowness:
            angles[..., 1] *= self.options.slowness
            std[..., 1] *= self.options.slowness
        if count > 1 and self.options.has("window") and source_ok.any():
            source_ok &= ~self._is_spurious(bins, per_bin, angles, top)
            status[(status == Status.OK) & ~source_ok.all(1)] = Status.UNRESOLVED
        noise = np.where((status == Status.INVALID_INPUT)[:, None], np.nan, noise * scales)
        fallback = np.zeros(len(noise), bool)
        return Findings(angles, std, noise, np.ones_like(noise), status, fallback, source_ok)

    def steering(self, angles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """See `findings.Analyser`."""
        toward = self._directions(self._array, angles)
        leads = about_a_near_origin(self._delays)[:, : toward.shape[1]] @ toward.T
        return np.exp(2j * np.pi * self.analysis.sample_rate * frequencies[:, None, None] * leads)

    def _is_spurious(
        self, bins: Bins, per_bin: BinSubspaces, angles: np.ndarray, top: float
    ) -> np.ndarray:
        toward = self._directions(self._array, np.nan_to_num(angles))
        phases = toward @ self._delays[:, : toward.shape[-1]].T * top
        return is_spurious(pairs_of(bins, self.analysis, toward, top), per_bin, phases)

    def spectrum(
        self, summary: Broadband, dropped: list[int], count: int
    ) -> Callable[[Any], np.ndarray]:
        """See `findings.Analyser`."""

        def at(angles: Any) -> np.ndarray:
            bins, _ = self._bins([summary], [dropped])
            per_bin, top, _ = self._bin_subspaces(bins, [summary], [dropped], count)
            array = SensorArray(self._delays * top)
            toward = self._directions(array, angles)
            only = jax.tree.map(lambda leaf: np.asarray(leaf)[0], per_bin)
            flat = toward.reshape(-1, toward.shape[-1]).T
            return np.asarray(fused_spectrum(only, array.centred, flat)).reshape(toward.shape[:-1])

        return at

    def observe(self, summary: Broadband, dropped: list[int], angles: np.ndarray) -> Observation:
        """See `findings.Analyser`."""
        bins, rate = self._bins([summary], [dropped])[0], self.analysis.sample_rate
        toward = self._directions(self._array, angles)
        return Observation(
            bins.covariances[0],
            bins.frequencies[0] / rate,
            bins.weights[0],
            bins.snapshots[0],
            self._delays[:, : toward.shape[1]] * rate,
            toward,
            self.analysis.frame_size,
        )

    def _directions(self, array: SensorArray, angles: Any) -> np.ndarray:
        """``(..., D)``; for a slowness, in the plane and as a share of the largest."""
        points = np.asarray(checked_angles(array, angles, self.options.elevation))
        if not self.options.slowness:
            return np.asarray(directions(points))  # type: ignore[arg-type]
        level: Any = points * [1, 0]
        return np.asarray(directions(level))[..., :2] * points[..., 1:] / self.options.slowness

    def _plan_at(self, frequency: float) -> tuple[Region, Search]:
        array, options = (
            facing(SensorArray(self._delays * frequency), self._boresight),
            self.options,
        )
        # An alias moves from bin to bin, so the upper bins' aliases do not add up.
        where = self._sector, None, options.elevation
        return plan_search(array, *where, max_slowness=options.slowness, warns_of_aliases=False)

    def _bins(
        self, summaries: list[Broadband], dropped: list[list[int]]
    ) -> tuple[Bins, np.ndarray]:
        products, moments, frames = map(np.stack, zip(*(x.spectra for x in summaries), strict=True))
        both, scales = without_sensors(np.stack([products, moments], axis=1), dropped)
        return weigh_bins(Spectra(both[:, 0], both[:, 1], frames), self.analysis), scales

    def _bin_subspaces(
        self, bins: Bins, summaries: list[Broadband], dropped: list[list[int]], count: int
    ) -> tuple[BinSubspaces, float, np.ndarray]:
        """The subspaces, the frequency that they refer to, and each sensor's noise in the band."""
        size, num_angles = self.num_noise_powers, self.region.num_angles
        chosen = heaviest(bins, self.analysis, num_angles, self._most_bins)
        top = self._highest(chosen, chosen.weights.shape[1])
        if self.is_live:  # Single precision halves the time, and is more than a stream holds.
            chosen = jax.tree.map(lambda x: x.astype(_SINGLE.get(x.dtype.kind, x.dtype)), chosen)
        given = min(count, size - 1), self.options.method, top, self.is_live
        fit, per_bin = fit_bins(chosen, self.analysis, *given)
        # A bin that was passed over holds no signal to speak of, so all its power is noise.
        powers, chosen_powers = (np.einsum("wfmm->wfm", x.covariances).real for x in (bins, chosen))
        signal = np.where(chosen.weights[..., None] > 0, chosen_powers - np.asarray(fit.noise), 0)
        noise = powers.sum(1) - np.nansum(signal, axis=1)
        if not self.options.intermittent:
            return per_bin, top, noise

        cells = [summary.cells for summary in summaries if summary.cells]
        self._most_cells = max(self._most_cells * self.is_live, *(len(x.bins) for x in cells))
        length = padded_count(self._most_cells)
        bins = affordable(bins, self.analysis, num_angles, length)
        top = self._highest(bins, length)
        phases, places = (
            np.zeros((len(cells), length, size), complex),
            np.zeros((len(cells), length), int),
        )
        for row, (own, sensors) in enumerate(zip(cells, dropped, strict=True)):
            order = np.argsort(own.bins, kind="stable")
            phases[row, : len(order)], places[row, : len(order)] = (
                own.phases[order],
                own.bins[order],
            )
            phases[row][:, sensors] = 0
        ratios, weights = (
            np.take_along_axis(x, places, 1) for x in (bins.frequencies / top, bins.weights)
        )
        variances, ranks = np.zeros_like(weights), np.ones_like(weights)
        return BinSubspaces(subspaces_of(phases), ratios, weights, variances, ranks), top, noise

    def _highest(self, bins: Bins, num_bins: int) -> float:
        if self.is_live:
            limit = highest_affordable(self.analysis, self.region.num_angles, num_bins)
            return min(limit, self.analysis.frequencies[-1])
        is_used = bins.weights > 0
        if bins.has_signal.any():  # Windows of noise must not make the grid finer.
            is_used &= bins.has_signal[:, None]
        return float(bins.frequencies.max(initial=self.analysis.frequencies[0], where=is_used))
