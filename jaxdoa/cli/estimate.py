"""Find the directions of the sources in a recording or a covariance."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxdoa.cli import reading
from jaxdoa.cli.report import as_json_line, report
from jaxdoa.recordings.estimator import estimate_recording, stream_bearings
from jaxdoa.recordings.options import ESTIMATE, NOISE, WAVEFORMS, WINDOWS

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    parser.add_argument(
        "--sources",
        dest="num_sources",
        required=True,
        type=_sources,
        metavar="L",
        help="how many, or auto",
    )
    reading.add_arguments(parser, ESTIMATE, NOISE, WINDOWS, WAVEFORMS)
    add = parser.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("--json-lines", action="store_true", help="print each window as soon as it is complete")
    add("--compass", action="store_true", help="show bearings, clockwise from north or +y")
    add("--csv", type=Path, metavar="FILE", help="write the bearings as a table")
    add("--plot", type=Path, metavar="FILE", help="draw the spectrum, the sky or the bearings")


def run(options: argparse.Namespace) -> int:
    """Estimate, then report."""
    source = reading.source_of(options)
    if options.json_lines:
        return _print_lines(source, options)
    reading.check_destination(options, "--csv", options.csv)
    reading.check_destination(options, "--plot", options.plot)
    if options.plot and options.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"--plot {options.plot} must end in one of {', '.join(_PLOT_SUFFIXES)}")
    if options.window and not isinstance(source, list):
        hint = "reading to the end of the input; give --json-lines for each window as it comes"
        print(f"jaxdoa: {hint}", file=sys.stderr, flush=True)
    with (
        reading.progress_bar() as progress,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        found = estimate_recording(source, **reading.keywords(options), progress=progress)
    for warning in caught:
        if str(warning.message) not in found.warnings:  # The report shows those.
            warnings.warn(warning.message, stacklevel=1)
    report(found, options)
    return 0


def _print_lines(source: Any, options: argparse.Namespace) -> int:
    for name in ("json", "csv", "plot"):
        if getattr(options, name):
            raise ValueError(f"--{name} needs the whole recording; leave it out with --json-lines")
    warnings.simplefilter("always", UserWarning)  # Each is raised once.
    for found in stream_bearings(source, **reading.keywords(options)):
        print(as_json_line(found), flush=True)
    return 0


def _sources(text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a whole number from 1 up")
    return int(text)
