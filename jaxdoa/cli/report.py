"""Print, write and draw what ``jaxdoa estimate`` found."""

import argparse
import sys
from typing import Any

import numpy as np

from jaxdoa.files.output import printable, to_csv, to_json, to_table
from jaxdoa.recordings.bearings import Bearings
from jaxdoa.status import Status
from jaxdoa.store import write_atomically


def report(found: Bearings, options: argparse.Namespace) -> None:
    """Write the files, then print. With ``--json``, warnings also go to standard error."""
    warnings, compass = list(found.warnings), options.compass and found.region.has_azimuth
    if options.compass and not compass:
        warnings.append("a linear array gives no bearing, so the angles are from broadside")
    if options.csv:
        write_atomically(options.csv, to_csv(*_as_columns(found, compass)))
    if options.plot and not _plot(found, options, compass):
        warnings.append("there is no source, and so no spectrum to plot")
    if options.json:
        for warning in warnings:
            print(f"jaxdoa: warning: {printable(warning)}", file=sys.stderr)
        print(to_json(_as_object(found, warnings)))
        return

    name = options.files[0].name + (f" ({found.variable})" if found.variable else "")
    print(f"{printable(name)}: {len(found.channels)} sensors, {found.description}")
    print(f"Array: {printable(found.geometry)}")
    print(f"\n{_angle_table(found, compass)}\n")
    if not found.status.ndim:
        print(_sensor_table(found, options.smooth) + "\n")
    for status in map(Status, np.unique(found.status)):
        share = f" in {(found.status == status).sum()} of {found.status.size}" * bool(
            found.status.ndim
        )
        cure = f" {status.message}" if status else ""
        print(f"Status ({found.method}): {status.label}{share}{' windows' * found.is_track}.{cure}")
    if options.covariance and not options.snapshots:
        print("Give --snapshots N for standard errors, and to tell a source from noise.")
    if found.fallback.any() and found.method in ("phase1", "phase2"):
        print("The paper's noise estimate was not positive, so 1 / diag(inverse of R) stood in.")
    for warning in warnings:
        print(f"Warning: {printable(warning)}")


def _names(found: Bearings, compass: bool) -> list[str]:
    region = found.region
    first = "bearing" if compass else "azimuth" if region.has_azimuth else "angle"
    second = "slowness_s_km" if region.max_slowness else "elevation_deg"
    return [f"{first}_deg", second][: region.num_angles]


def _rows(
    found: Bearings, compass: bool
) -> list[tuple[list[Any], int, list[float], list[float], str]]:
    """Each source's place in time or in the batch, its number, values, errors and status."""
    values, std = found.coordinates(compass)
    is_batch = found.status.ndim and not found.is_track
    return [
        (
            [" ".join(map(str, index))]
            if is_batch
            else [found.start[index].item(), found.end[index].item()],
            source + 1,
            values[index][source].tolist(),
            std[index][source].tolist(),
            Status(int(found.status[index])).label,
        )
        for index in np.ndindex(found.status.shape)
        for source in range(found.num_sources)
        if found.status[index] != Status.NO_SIGNAL
    ]


def _place_names(found: Bearings) -> list[str]:
    is_batch = found.status.ndim and not found.is_track
    return ["index"] if is_batch else [f"start_{found.time_unit}", f"end_{found.time_unit}"]


def _as_columns(found: Bearings, compass: bool) -> tuple[list[str], list[list[Any]]]:
    names = _names(found, compass)
    errors = [name.replace("_", "_std_", 1) for name in names]
    rows = [
        [*place, n, *values, status, *std]
        for place, n, values, std, status in _rows(found, compass)
    ]
    return [*_place_names(found), "source", *names, "status", *errors], rows


def _angle_table(found: Bearings, compass: bool) -> str:
    header, lines = [*_place_names(found), "source", *_names(found, compass), "status"], []
    for place, source, values, std, status in _rows(found, compass):
        cells = [f"{x:.3f}" + f" ± {e:.3f}" * (e >= 0) for x, e in zip(values, std, strict=True)]
        lines.append(
            [*(f"{x:.3f}" if isinstance(x, float) else x for x in place), source, *cells, status]
        )
    columns = slice(None) if found.status.ndim else slice(2, -1)
    return (
        to_table(header[columns], [line[columns] for line in lines])
        if lines
        else "No source was found."
    )


def _sensor_table(found: Bearings, subarray_size: int | None) -> str:
    if subarray_size:
        return to_table(["subarray sensor", "noise power"], list(enumerate(found.noise.tolist())))
    copies = [channel for pair in found.duplicated for channel in pair]
    kinds = (("dead", found.dead), ("clipped", found.clipped), ("duplicate", copies))
    columns: dict[str, Any] = {"channel": found.channels, "station": found.stations}
    columns["noise power"] = found.noise.tolist()
    columns["gain"] = () if found.gains is None else found.gains.tolist()
    columns[""] = [", ".join(kind for kind, own in kinds if x in own) for x in found.channels]
    columns = {name: cells for name, cells in columns.items() if cells}
    return to_table(list(columns), zip(*columns.values(), strict=True))


def _as_object(found: Bearings, warnings: list[str]) -> dict[str, Any]:
    labels = np.array([status.label for status in Status])[found.status]
    content = {"angles": found.angles, "noise": found.noise, "status": labels}
    names = ["ok", "fallback", "std", *["start", "end", "time_unit"] * found.is_track]
    names += [
        "method",
        "num_sources",
        "band",
        "variable",
        "channels",
        "dead",
        "clipped",
        "duplicated",
        "geometry",
    ]
    optional = ("bearings", "slowness", "slowness_std", "gains")
    names += [name for name in optional if getattr(found, name) is not None]
    names += ["stations"] * bool(found.stations)
    return content | {name: getattr(found, name) for name in names} | {"warnings": warnings}


def _plot(found: Bearings, options: argparse.Namespace, compass: bool) -> bool:
    if found.spectrum is None:
        return False
    from jaxdoa import plot  # Matplotlib is slow to import.

    title = f"{options.files[0].name}: {found.method}"
    if found.status.ndim:
        figure = plot.plot_bearings(found, title, compass)
    else:
        figure = plot.plot_spectrum(found, f"{title}, {Status(int(found.status)).label}", compass)
    plot.save_figure(figure, options.plot)
    return True
