"""Bearings against time."""

import numpy as np
from matplotlib.figure import Figure

from jaxdoa.plot.figures import COLOURS, angle_label, second_label, titled
from jaxdoa.recordings.bearings import Bearings
from jaxdoa.search.region import second_range


def plot_bearings(found: Bearings, title: str = "", compass: bool = False) -> Figure:
    """Each window's angles with their standard errors, in one panel for each angle.

    Windows with no signal are left out. ``compass`` draws bearings in place of azimuths.
    """
    if not found.status.ndim:
        raise ValueError("there is one estimate, and no track; pass window= to estimate_recording")
    region, is_ok = found.region, found.ok.ravel()
    angles, std = (x.reshape(len(is_ok), found.num_sources, -1) for x in found.coordinates(compass))
    times = (found.start + found.end) / 2 if found.is_track else np.arange(len(is_ok))
    times = np.broadcast_to(times[:, None], angles.shape[:2])
    figure = Figure(figsize=(7.2, 2 + 2 * region.num_angles), layout="constrained")
    panels = figure.subplots(region.num_angles, squeeze=False, sharex=True)[:, 0]
    for axes, values, errors in zip(
        panels, np.moveaxis(angles, -1, 0), np.moveaxis(std, -1, 0), strict=True
    ):
        points = (x[is_ok].ravel() for x in (times, values, np.nan_to_num(errors)))
        axes.errorbar(*points, fmt="o", color=COLOURS[6], markersize=3, elinewidth=0.8)
        doubtful = times[~is_ok].ravel(), values[~is_ok].ravel()
        axes.plot(*doubtful, "x", color="0.6", markersize=4, label="status not ok")
        axes.grid(color="0.9")
    is_round = region.has_azimuth and (compass or region.layout)
    panels[0].set(ylabel=angle_label(region, compass), ylim=(0, 360) if is_round else region.span)
    if region.num_angles > 1:
        panels[1].set(ylabel=second_label(region), ylim=second_range(region))
    if np.isfinite(angles[~is_ok]).any():
        panels[0].legend(fontsize=8.5)
    if found.is_track:
        panels[-1].set_xlim(found.start[0], found.end[-1])
    panels[-1].set_xlabel(f"Time ({found.time_unit})" if found.is_track else "Place in the batch")
    return titled(figure, title)
