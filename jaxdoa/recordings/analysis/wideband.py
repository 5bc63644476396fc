"""Bearings, with their errors, from windows of real samples."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.arrays.sensors import SensorArray, facing
from jaxdoa.checks import one_of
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
from jaxdoa.recordings.results.spectra import WidebandSpectrum, towards
from jaxdoa.recordings.trust.observation import Observation, spread
from jaxdoa.search.charts import MAX_STD
from jaxdoa.search.plan import Search, plan_search
from jaxdoa.search.region import Region
from jaxdoa.status import Status
from jaxdoa.verdicts import Check, Verdict, judge
from jaxdoa.wideband.bins import FRAME_OVERLAP, Bins, weigh_bins
from jaxdoa.wideband.cells import (
    FRAMES_IN_A_CELL,
    TimeFrequencyCells,
    purest_cells,
    stride_for,
    subspaces_of,
)
from jaxdoa.wideband.delays import NO_DELAY, pairs_of
from jaxdoa.wideband.frames import (
    Analysis,
    Spectra,
    framed,
    gaps_between,
    summed_spectra,
    transform,
)
from jaxdoa.wideband.fusion import BinSubspaces
from jaxdoa.wideband.pipeline import SUBSPACE_METHODS, fit_bins, locate_sources
from jaxdoa.wideband.selection import (
    affordable,
    heaviest,
    highest_affordable,
    most_bins,
    padded_count,
)
from jaxdoa.wideband.spurious import (
    TURNS,
    VOTING_BINS,
    VOTING_FRAMES,
    Votes,
    frames_votes,
    is_faint,
)

_MAX_INTERMITTENT_SOURCES = 16  # The search keeps twice as many candidates, pair by pair.
_BINS_FOR_A_PEAK = 12  # Of the noise's own spectrum, which is smooth.
_SINGLE = {"f": np.float32, "c": np.complex64}
_TOO_MANY = (Status.UNRESOLVED, Status.POOR_FIT)


class Broadband(NamedTuple):
    """What a wideband estimate needs."""

    spectra: Spectra
    cells: TimeFrequencyCells | None
    frames: np.ndarray  # (F, M, a few), from all through the window; none for one source.


class BroadbandAnalyser:
    """See `windows.Summarizer` and `findings.Analyser`."""

    def __init__(
        self,
        analysis: Analysis,
        options: Options,
        has_gaps: bool,
        boresight: np.ndarray | None,
        is_stream: bool = False,
    ) -> None:
        """A live stream's windows all get one grid and one number of bins, and so one program."""
        self.is_stream, self._most_cells, self._has_counted = is_stream, 0, False
        self.analysis, self.options, self.has_gaps = analysis, options, has_gaps
        self.crossing = gaps_between(analysis.delays).max() * analysis.sample_rate
        self.hop, self.num_noise_powers = analysis.frame_size // 2, len(analysis.delays)
        self.reference: Reference | None = None
        self.most_countable = most_countable(self.num_noise_powers)
        self._most_bins = most_bins(self.num_noise_powers, is_stream)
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
        self.limits = whole_limits(array, self.region)

    def take_reference(self, summary: Broadband, dead: list[int]) -> None:
        """See `findings.Analyser`."""
        products, _, frames = summary.spectra
        self.reference = Reference(products / max(frames, 1), max(frames / FRAME_OVERLAP, 1), dead)

    def summarize(self, blocks: Iterator[np.ndarray], length: int) -> Broadband:
        """See `windows.Summarizer`."""
        analysis, cells = self.analysis, []
        if self.options.intermittent and analysis.count_frames(length) < FRAMES_IN_A_CELL:
            raise ValueError(
                f"--intermittent needs {FRAMES_IN_A_CELL} frames; shorten --frame-size"
            )
        summed, kept = (
            Spectra(0, 0, 0),
            [np.zeros((len(analysis.bins), self.num_noise_powers, 0), "c8")],
        )
        stride = -(-analysis.count_frames(length) // VOTING_FRAMES)
        for block in (block for block in blocks if block.shape[1] >= analysis.frame_size):
            frames = framed(block, analysis.frame_size)
            if self.has_gaps:
                frames = frames[:, np.isfinite(frames).all((0, 2))]
            values, slopes = transform(frames, analysis.bins)
            if self.options.num_sources != 1:
                own = values[..., -int(summed.frames) % stride :: stride]
                kept.append((own / (abs(own).max(initial=0) + 1e-300)).astype("c8"))
            summed = Spectra(*map(np.add, summed, summed_spectra(values, slopes)))
            if self.options.intermittent:
                cells.append(purest_cells(np.nan_to_num(values), stride_for(analysis, length)))
        return Broadband(
            summed,
            TimeFrequencyCells(*map(np.concatenate, zip(*cells, strict=True))) if cells else None,
            np.concatenate(kept, axis=-1),
        )

    def count_sources(self, summary: Broadband, dropped: list[int]) -> tuple[int, np.ndarray]:
        """As many as have a clear peak. See `findings.Analyser`."""
        bins, size = self._bins([summary], [dropped])[0], self.num_noise_powers
        products, _, frames = summary.spectra
        powers = (
            np.einsum("fmm->m", products).real * ~np.isin(range(size), dropped) / max(frames, 1)
        )
        if size > max(frames / FRAME_OVERLAP, 1):
            if self.options.has("window") and (self._has_counted or self.has_gaps):
                return -1, powers  # A gap, or the stream's end, has cut this window short.
            cure = "lengthen --window, or give" if self.options.has("window") else "give"
            raise ValueError(f"--sources auto needs over {size} frames; {cure} a number")
        self._has_counted = True
        if not bins.has_signal[0]:
            return 0, powers
        bins = heaviest(bins, self.analysis, self.region.num_angles, self._most_bins)
        counts = np.asarray(count_sources(bins.covariances[0], max(bins.snapshots[0], size)))
        median = np.quantile(counts, 0.5, weights=bins.weights[0], method="inverted_cdf")

        def judged(count: int) -> Verdict:
            return judge(self.analyse([summary], [dropped], count).evidence, 1, count)

        # Talkers who take turns leave most bins with one source, so the median may be too low.
        for count in range(1, self.most_countable):
            (status,), is_ok, _ = judged(count + 1)
            if status in _TOO_MANY or (count >= median and status != Status.OK):
                # A second talker can spoil the first one's fit, and not be clear itself.
                is_better = count == 1 and is_ok.any() and not judged(1).source_ok.any()
                return count + int(is_better), powers
        return self.most_countable, powers

    def analyse(self, summaries: list[Broadband], dropped: list[list[int]], count: int) -> Findings:
        """See `findings.Analyser`."""
        bins, scales = self._bins(summaries, dropped)
        per_bin, top, noise = self._bin_subspaces(bins, summaries, dropped, count)
        search = self._plan_at(top)
        *found, evidence = locate_sources(bins, per_bin, self.analysis, search, count, top)
        (angles, std), slowness = (np.array(x, float) for x in found), self.options.slowness
        if slowness:
            angles[..., 1] *= slowness
            std[..., 1] *= slowness
        of_all = evidence.pop("imprecise")
        is_open = judge(evidence, len(angles), count).status == Status.OK
        toward = self._towards(np.nan_to_num(angles))
        if count > 1 and is_open.any():
            phases = self._leads(toward) * top
            faint = is_faint(pairs_of(bins, self.analysis, toward, top), per_bin, phases)
            errors, share, needed = std.reshape(*faint.shape, -1)[..., 0], 0.0 * faint, 0.0 * faint
            for row in np.flatnonzero(is_open & (faint | (errors > MAX_STD)).any(1)).tolist():
                share[row], needed[row], own = self._votes(summaries[row], bins, row, angles[row])
                errors[row] = np.fmin(errors[row], np.where(share[row] > needed[row], own, np.inf))
            evidence["spurious"] = Check(faint & ~(share > needed), share, needed)
        if self.reference:
            peaks = np.zeros(angles.shape[:2])
            for row in np.flatnonzero(is_open).tolist():
                chosen = spread(bins.weights[row], _BINS_FOR_A_PEAK)
                cycles = bins.frequencies[row, chosen] / self.analysis.sample_rate
                steering = functools.partial(self.steering, frequencies=cycles)
                peaks[row] = self.reference.peaks(steering, angles[row], chosen)
            evidence["louder noise"] = from_the_noise(peaks)
        evidence["imprecise"] = imprecision(self.region, angles, std, of_all)
        may_last = self.region.is_level and self.options.has("window")  # It would make a track.
        if may_last and not slowness and (evidence["diffuse"].figure[is_open] < NO_DELAY).any():
            warn("a source overhead has no delays, and may be noise that all channels share")
        is_invalid = evidence["invalid"].fails
        noise = np.where(is_invalid[:, None], np.nan, noise * scales)
        first = jax.tree.map(lambda leaf: np.asarray(leaf)[is_invalid.argmin()].copy(), per_bin[:3])
        spectrum = WidebandSpectrum(*first, self._delays * top, self.options.elevation, slowness)  # type: ignore[call-arg]
        never = np.zeros(len(noise), bool)
        return Findings(angles, std, noise, np.ones_like(noise), never, never, evidence, spectrum)

    def steering(self, angles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """See `findings.Analyser`."""
        toward = self._towards(angles)
        leads = about_a_near_origin(self._delays)[:, : toward.shape[1]] @ toward.T
        return np.exp(2j * np.pi * self.analysis.sample_rate * frequencies[:, None, None] * leads)

    def _votes(self, summary: Broadband, bins: Bins, row: int, angles: np.ndarray) -> Votes:
        points = np.repeat(angles.reshape(len(angles), 1, -1), len(TURNS), 1)
        points[..., 0] += TURNS
        if self._array.is_linear:  # Past its end, the turn comes back.
            points = np.rad2deg(np.arcsin(np.sin(np.deg2rad(points))))
        toward = self._towards(points[..., 0] if angles.ndim == 1 else points)
        chosen, counts = np.unique(spread(bins.weights[row], VOTING_BINS), return_counts=True)
        turns = np.multiply.outer(bins.frequencies[row, chosen], self._leads(toward))
        is_live = np.einsum("fmm->m", bins.covariances[row]).real > 0
        phases = summary.frames[chosen] / (abs(summary.frames[chosen]) + 1e-30) * is_live[:, None]
        return frames_votes(phases, counts, turns, points[..., 0])

    def observe(self, summary: Broadband, dropped: list[int], angles: np.ndarray) -> Observation:
        """See `findings.Analyser`."""
        bins, rate = self._bins([summary], [dropped])[0], self.analysis.sample_rate
        toward = self._towards(angles)
        return Observation(
            bins.covariances[0],
            bins.frequencies[0] / rate,
            bins.weights[0],
            bins.snapshots[0],
            self._delays[:, : toward.shape[1]] * rate,
            toward,
            self.analysis.frame_size,
            self.options.elevation,
            not self.options.slowness,
        )

    def _leads(self, toward: np.ndarray) -> np.ndarray:
        return toward @ self._delays[:, : toward.shape[-1]].T

    def _towards(self, angles: Any) -> np.ndarray:
        return towards(self._array, angles, self.options.elevation, self.options.slowness)

    def _plan_at(self, frequency: float) -> tuple[Region, Search]:
        options = self.options
        array = facing(SensorArray(self._delays * frequency), self._boresight)
        # An alias moves from bin to bin, so the upper bins' aliases do not add up.
        where = self._sector, None, options.elevation
        return plan_search(array, *where, max_slowness=options.slowness, warns_of_aliases=False)

    def _bins(
        self, summaries: list[Broadband], dropped: list[list[int]]
    ) -> tuple[Bins, np.ndarray]:
        products, moments, frames = map(np.stack, zip(*(x.spectra for x in summaries), strict=True))
        both, scales = without_sensors(np.stack([products, moments], axis=1), dropped)
        if not self.reference:
            return weigh_bins(Spectra(both[:, 0], both[:, 1], frames), self.analysis), scales
        frames = np.maximum(frames, 1)
        means = both[:, 0] * (scales[:, 0] / frames)[:, None, None, None]
        removals = map(self.reference.removal, means, dropped, frames / FRAME_OVERLAP)
        whitener, cleaned = map(np.stack, zip(*removals, strict=True))
        # Whitened, a bin is coherent only where it holds more than the noise.
        white = (whitener @ np.nan_to_num(x) @ whitener.conj().mT for x in both.swapaxes(0, 1))
        worth = FRAME_OVERLAP * self.reference.effective(frames / FRAME_OVERLAP)
        bins = weigh_bins(Spectra(*white, worth), self.analysis)  # type: ignore[call-arg]
        return bins._replace(covariances=cleaned / scales[..., None, None]), scales

    def _bin_subspaces(
        self, bins: Bins, summaries: list[Broadband], dropped: list[list[int]], count: int
    ) -> tuple[BinSubspaces, float, np.ndarray]:
        """The subspaces, the frequency that they refer to, and each sensor's noise in the band."""
        size, num_angles = self.num_noise_powers, self.region.num_angles
        chosen = heaviest(bins, self.analysis, num_angles, self._most_bins)
        top = self._highest(chosen, chosen.weights.shape[1])
        if self.is_stream:  # Single precision halves the time, and is more than a stream holds.
            chosen = jax.tree.map(lambda x: x.astype(_SINGLE.get(x.dtype.kind, x.dtype)), chosen)
        given = min(count, size - 1), self.options.method, top, self.is_stream
        fit, per_bin = fit_bins(chosen, self.analysis, *given)
        # A bin that was passed over holds no signal to speak of, so all its power is noise.
        powers, chosen_powers = (np.einsum("wfmm->wfm", x.covariances).real for x in (bins, chosen))
        signal = np.where(chosen.weights[..., None] > 0, chosen_powers - np.asarray(fit.noise), 0)
        noise = powers.sum(1) - np.nansum(signal, axis=1)
        if not self.options.intermittent:
            return per_bin, top, noise

        cells = [summary.cells for summary in summaries if summary.cells]
        self._most_cells = max(self._most_cells * self.is_stream, *(len(x.bins) for x in cells))
        length = padded_count(self._most_cells)
        bins = affordable(bins, self.analysis, num_angles, length)
        top = self._highest(bins, length)
        phases = np.zeros((len(cells), length, size), complex)
        places = np.zeros(phases.shape[:2], int)
        for row, (own, sensors) in enumerate(zip(cells, dropped, strict=True)):
            order = np.argsort(own.bins, kind="stable")
            phases[row, : len(order)] = own.phases[order]
            places[row, : len(order)] = own.bins[order]
            phases[row][:, sensors] = 0
        ratios, weights = (
            np.take_along_axis(x, places, 1) for x in (bins.frequencies / top, bins.weights)
        )
        variances, ranks = np.zeros_like(weights), np.ones_like(weights)
        return BinSubspaces(subspaces_of(phases), ratios, weights, variances, ranks), top, noise

    def _highest(self, bins: Bins, num_bins: int) -> float:
        if self.is_stream:
            limit = highest_affordable(self.analysis, self.region.num_angles, num_bins)
            return min(limit, self.analysis.frequencies[-1])
        is_used = bins.weights > 0
        if bins.has_signal.any():  # Windows of noise must not make the grid finer.
            is_used &= bins.has_signal[:, None]
        return float(bins.frequencies.max(initial=self.analysis.frequencies[0], where=is_used))
