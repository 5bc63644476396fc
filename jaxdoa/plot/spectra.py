"""Spectra over the searched directions: curves for one angle, and maps for two."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdoa.arrays.steering import Sensors
from jaxdoa.estimator import estimate
from jaxdoa.plot.figures import COLOURS, angle_label, second_label, titled
from jaxdoa.recordings.results.bearings import Bearings
from jaxdoa.search.plan import plan_search
from jaxdoa.search.region import Region, second_range
from jaxdoa.shapes import Covariances
from jaxdoa.spectra import spatial_spectrum

Spectrum = Callable[[np.ndarray], Any]


def plot_spectrum(found: Bearings, title: str = "", compass: bool = False) -> Figure:
    """The spectrum of what `estimate_recording` found, with each angle and its standard error.

    For two angles this is `plot_sky`.

    Args:
        found: A result of `estimate_recording`.
        title: Text above the figure.
        compass: Draw bearings, clockwise from north, in place of azimuths.

    Returns:
        A new Matplotlib figure.

    >>> import jaxdoa
    >>> found = jaxdoa.estimate_recording("capture.npy", "ula:8", 2)
    >>> plot_spectrum(found).axes[0].get_xlabel()
    'Angle from broadside (degrees)'
    """
    if found.region.num_angles > 1:
        return plot_sky(found, title, compass)
    region, spectrum, angles, std, labels = _marks(found, compass)
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    marks = _draw_curve(axes, spectrum, region, angles[:, 0], color=COLOURS[6])
    axes.set_xlabel(angle_label(region, compass))
    for mark, error, label in zip(marks, np.nan_to_num(std[:, 0], posinf=360), labels, strict=True):
        axes.axvline(mark, color=COLOURS[5], lw=0.8, ls="--")
        axes.axvspan(mark - error, mark + error, color=COLOURS[5], alpha=0.2, lw=0)
        place = axes.get_xaxis_transform()
        axes.text(mark, 0.98, f"{label} ", transform=place, rotation=90, ha="right", va="top")
    axes.set_ylim(top=-0.45 * axes.get_ylim()[0])  # Room for the labels.
    return titled(figure, title)


def plot_sky(found: Bearings, title: str = "", compass: bool = False) -> Figure:
    """The spectrum over azimuth and elevation or slowness, with each source's errors.

    Args:
        found: A result of `estimate_recording`, of a search in two angles.
        title: Text above the figure.
        compass: Draw bearings, clockwise from north, in place of azimuths.

    Returns:
        A new Matplotlib figure.

    >>> import jaxdoa
    >>> options = {"positions": "microphones.csv", "channels": [1, 2, 3, 4]}
    >>> found = jaxdoa.estimate_recording("room.wav", None, 1, **options)
    >>> jaxdoa.plot.save_figure(plot_sky(found), "sky.png")
    """
    if found.region.num_angles != 2:
        raise ValueError("a map needs two angles; for one, use plot_spectrum")
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    _draw_map(figure, *_marks(found, compass), compass)
    return titled(figure, title)


def plot_spectra(
    cov: Covariances,
    array: Sensors,
    num_sources: int,
    methods: Sequence[str] = ("phase2",),
    *,
    sector: Any = None,
    elevation: float | None = None,
    title: str = "",
) -> Figure:
    """Several methods' `spatial_spectrum` of one covariance: curves together, or a map for each.

    Args:
        cov: One covariance, ``(M, M)``.
        array: A `SensorArray` or a `Manifold`.
        num_sources: L, from 1 to M - 1.
        methods: Names of `estimate`'s methods.
        sector: ``(low, high)`` degrees to search, or one such pair for each of two angles.
        elevation: A known elevation in degrees, which leaves only the azimuth.
        title: Text above the figure.

    Returns:
        A new Matplotlib figure.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> figure = plot_spectra(cov, array, 2, ["music", "phase2"])
    """
    names = [methods] if isinstance(methods, str) else list(methods)
    if np.ndim(cov) != 2 or not names:
        raise ValueError("pass one covariance, (M, M), and at least one method")
    region, where = (
        plan_search(array, sector, None, elevation)[0],
        {"sector": sector, "elevation": elevation},
    )
    if region.num_angles > 2:
        raise ValueError("a spectrum in more than two parameters cannot be drawn")
    is_map = region.num_angles == 2
    figure = Figure(figsize=(5.2 * len(names), 4.8) if is_map else (6.4, 4.2), layout="constrained")
    panels: Any = (
        figure.subfigures(1, len(names), squeeze=False)[0]
        if is_map
        else [figure.subplots()] * len(names)
    )
    for name, panel, colour in zip(names, panels, itertools.cycle(COLOURS[::-1]), strict=False):
        spectrum = functools.partial(spatial_spectrum, cov, array, num_sources, name, **where)
        angles = np.asarray(estimate(cov, array, num_sources, name, **where).angles)
        if is_map:
            labels = [f"{first:.1f}, {second:.1f}" for first, second in angles]
            _draw_map(panel, region, spectrum, angles, np.zeros_like(angles), labels)
            panel.suptitle(name)
        else:
            _draw_curve(panel, spectrum, region, angles, color=colour, label=name, lw=1.2)
            panel.legend(fontsize=8.5, loc="upper right")
    return titled(figure, title)


def _marks(
    found: Bearings, compass: bool
) -> tuple[Region, Spectrum, np.ndarray, np.ndarray, list[str]]:
    """What is drawn. With ``compass``, the first angle of all of it is the bearing."""
    if found.spectrum is None or found.status.ndim:
        raise ValueError(
            "this needs one estimate that has a source; for a track, use plot_bearings"
        )
    angles, std = found.coordinates(compass)
    is_found = np.isfinite(angles).all(1)
    units = ["°", " s/km" if found.region.max_slowness else "°"]
    labels = [
        ", ".join(
            f"{value:.{1 if len(values) > 1 and unit == '°' else 2}f}"
            + f" ± {error:.2g}" * bool(error >= 0)
            + unit
            for value, error, unit in zip(values, errors, units, strict=False)
        )
        for values, errors in zip(angles[is_found], std[is_found], strict=True)
    ]
    drawn = found.region, found.spectrum
    drawn = _by_bearing(*drawn, found.north) if compass else drawn
    return *drawn, angles[is_found], std[is_found], labels


def _by_bearing(region: Region, spectrum: Spectrum, north: float) -> tuple[Region, Spectrum]:
    low, high = region.span
    first = 0 if high - low == 360 else (north - high) % 360

    def at(points: np.ndarray) -> Any:
        points = np.array(points, float)
        bearings = points[..., 0] if region.num_angles > 1 else points
        middle = (low + high) / 2
        bearings[...] = np.clip(middle + (north - bearings - middle + 180) % 360 - 180, low, high)
        return spectrum(points)

    return region._replace(span=(first, first + high - low)), at


def _draw_curve(
    axes: Any, spectrum: Spectrum, region: Region, found: np.ndarray, **style: Any
) -> np.ndarray:
    """Returns where the angles lie on the axis."""
    marks = region.span[0] + (found - region.span[0]) % 360 if region.has_azimuth else found
    # Peaks are narrower than any grid, so the estimates take the places of its nearest points.
    angles = np.linspace(*region.span, 2001)
    angles[abs(angles[:, None] - marks).argmin(0)] = marks
    axes.plot(angles, _decibels(spectrum(angles)), **style)
    axes.set(xlabel=angle_label(region), ylabel="Spectrum (dB)", xlim=region.span)
    axes.grid(True, color="0.9")
    return marks


def _draw_map(
    figure: Any,
    region: Region,
    spectrum: Spectrum,
    found: np.ndarray,
    std: np.ndarray,
    labels: list[str],
    compass: bool = False,
) -> None:
    low, high = second_range(region)
    fineness = int(np.clip(8 * region.layout.aperture, 90, 240)) if region.layout else 90
    grid = np.meshgrid(
        np.linspace(*region.span, 4 * fineness + 1), np.linspace(low, high, fineness + 1)
    )
    levels = _decibels(spectrum(np.stack(grid, axis=-1)))
    is_polar = bool(region.layout) and low >= 0
    axes = figure.add_subplot(projection="polar" if is_polar else None)

    def place(first: Any, second: Any) -> tuple[Any, Any]:
        if is_polar:
            return np.deg2rad(first), _radius(region, second)
        return first, second

    image = axes.pcolormesh(*place(*grid), levels, shading="gouraud", rasterized=True)
    figure.colorbar(image, label="Spectrum (dB)", shrink=0.8)
    if region.has_azimuth:
        found = np.column_stack(
            [region.span[0] + (found[:, 0] - region.span[0]) % 360, found[:, 1]]
        )
    axes.plot(*place(*found.T), "o", mfc="none", mec="white", markersize=16)
    for point, errors, label in zip(found, np.minimum(std, [180, high - low]), labels, strict=True):
        axes.plot(*place(*_ellipse(point, errors, low, high)), color=COLOURS[5], lw=1)
        box = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1}
        style = {"textcoords": "offset points", "ha": "center", "fontsize": 8, "bbox": box}
        axes.annotate(label, place(*point), (0, 12), **style)
    if is_polar:
        _label_polar(axes, region, compass)
    else:
        axes.set(xlabel=angle_label(region, compass), ylabel=second_label(region))
        axes.set(xlim=region.span, ylim=(low, high))


def _ellipse(centre: np.ndarray, radii: np.ndarray, low: float, high: float) -> tuple[Any, Any]:
    """Its second coordinate is kept within the limits."""
    around = np.exp(2j * np.pi * np.linspace(0, 1, 49))
    second = np.clip(centre[1] + radii[1] * around.imag, low, high)
    return centre[0] + radii[0] * around.real, second


def _radius(region: Region, second: Any) -> Any:
    """Where a slowness or an elevation lies on a polar map, whose centre is the zenith."""
    return second if region.max_slowness else 90 - second


def _label_polar(axes: Any, region: Region, compass: bool) -> None:
    if region.max_slowness:
        rim = second_range(region)[1]
        rings, text = np.array([1, 2]) / 3 * rim, "{:.2g}"
    else:
        rim, rings, text = _radius(region, 0), np.array([60, 30]), "{}°"
    axes.set_rgrids(_radius(region, rings), map(text.format, rings), angle=67.5, color="white")
    if compass:
        axes.set(theta_zero_location="N", theta_direction=-1)
    around_it = "Bearing, clockwise from north" if compass else "Azimuth, counter-clockwise from +x"
    axes.set(ylim=(0, rim), xlabel=f"{around_it}; rings of {second_label(region).lower()}")
    axes.grid(alpha=0.3)


def _decibels(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return 10 * np.log10(np.maximum(values / np.max(values), 1e-10))
