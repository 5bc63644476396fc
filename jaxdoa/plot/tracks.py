"""Bearings against time."""

import colorsys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdoa.plot.figures import COLOURS, angle_label, second_label, titled
from jaxdoa.recordings.results.bearings import Bearings
from jaxdoa.search.region import second_range

_TRACK_COLOURS = tuple(COLOURS[index] for index in (6, 5, 4, 2, 1, 3))
_MOST_IN_LEGEND = 10


def plot_bearings(found: Bearings, title: str = "", compass: bool = False) -> Figure:
    """Each window's angles with their standard errors, in one panel for each angle.

    Each track has its own colour, and a line along its smoothed angles. Windows with no signal are
    left out.

    Args:
        found: A result of `estimate_recording`, with windows or a batch.
        title: Text above the figure.
        compass: Draw bearings, clockwise from north, in place of azimuths.

    Returns:
        A new Matplotlib figure.

    >>> import jaxdoa
    >>> found = jaxdoa.estimate_recording("capture.npy", "ula:8", 2, window="100samples")
    >>> plot_bearings(found).axes[0].get_xlabel()
    'Time (samples)'
    """
    if not found.status.ndim:
        raise ValueError("there is one estimate, and no track; pass window= to estimate_recording")
    region, size = found.region, found.status.size
    is_ok = found.source_ok.reshape(size, found.num_sources)
    angles, std = (x.reshape(*is_ok.shape, region.num_angles) for x in found.coordinates(compass))
    times = (found.start + found.end) / 2 if found.is_track else np.arange(size)
    times = np.broadcast_to(times[:, None], angles.shape[:2])
    figure = Figure(figsize=(7.2, 2 + 2 * region.num_angles), layout="constrained")
    panels = figure.subplots(region.num_angles, squeeze=False, sharex=True)[:, 0]
    ids = np.zeros(is_ok.shape, int) if found.track_ids is None else found.track_ids
    groups = [(is_ok & (ids == 0), COLOURS[6] if found.tracks is None else COLOURS[0])]
    groups += [(ids == track.id, _colour(track.id)) for track in found.tracks or ()]
    for axis, axes in enumerate(panels):
        values, errors = angles[..., axis], np.nan_to_num(std[..., axis])
        for is_own, colour in groups:
            points = (x[is_own] for x in (times, values, errors))
            axes.errorbar(*points, fmt="o", color=colour, markersize=3, elinewidth=0.8)
        for track in found.tracks or ():
            path = track.coordinates(compass)[0][:, axis]
            wraps = np.flatnonzero(abs(np.diff(path)) > 180) + 1  # No line across the whole panel.
            line = (np.insert(x, wraps, np.nan) for x in (track.time, path))
            label = f"track {track.id}" if track.id <= _MOST_IN_LEGEND else None
            axes.plot(*line, color=_colour(track.id), lw=1.3, label=label)
        doubtful = times[~is_ok], values[~is_ok]
        if np.isfinite(doubtful[1]).any():
            axes.plot(*doubtful, "x", color="0.6", markersize=4, label="status not ok")
        axes.grid(color="0.9")
    is_round = region.has_azimuth and (compass or region.layout)
    panels[0].set(ylabel=angle_label(region, compass), ylim=(0, 360) if is_round else region.span)
    if region.num_angles > 1:
        panels[1].set(ylabel=second_label(region), ylim=second_range(region))
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(fontsize=8.5)
    if found.is_track:
        panels[-1].set_xlim(found.start[0], found.end[-1])
    panels[-1].set_xlabel(f"Time ({found.time_unit})" if found.is_track else "Place in the batch")
    return titled(figure, title)


def _colour(track_id: int) -> Any:
    """The palette's, and then hues a golden angle apart, which never repeat."""
    if track_id <= len(_TRACK_COLOURS):
        return _TRACK_COLOURS[track_id - 1]
    return colorsys.hsv_to_rgb(track_id * 0.381966 % 1, 0.8, 0.7)
