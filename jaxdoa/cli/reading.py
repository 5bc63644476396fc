"""The options that say what the array is and how to read a recording."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxdoa.recordings.formats.raw import RAW_FORMATS
from jaxdoa.recordings.options import Options

_LEAST_SHOWN_SAMPLES = 2**20  # Short work needs no bar, and an error should stay the only line.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Those that ``estimate`` and ``calibrate`` share."""
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="one file, one a channel, or - for standard input",
    )
    group = parser.add_argument_group(
        "the array",
        "Lengths are in metres for real samples, with --frequency, or for --positions with a "
        "file that gives its frequency; otherwise in wavelengths. A file that has its "
        "geometry needs none of these.",
    )
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--array",
        metavar="KIND",
        help="ula:N:SPACING, uca:N:RADIUS, ura:ROWS:COLS:SPACING, nested:A:B or coprime:P:Q",
    )
    where.add_argument(
        "--positions", type=Path, metavar="FILE", help="a table, acoular's XML or StationXML"
    )
    where.add_argument(
        "--manifold", type=Path, metavar="FILE", help="a table of measured responses"
    )
    add = group.add_argument
    add("--units", type=_units, choices=("metres", "wavelengths"), help="overrule that")
    add("--frequency", type=float, metavar="HZ", help="the carrier of complex samples")
    add(
        "--speed",
        type=float,
        metavar="M/S",
        help="default: light's for complex samples, 343 for real",
    )

    add = parser.add_argument_group("the file").add_argument
    add("--covariance", action="store_true", help="it holds a covariance, not samples")
    add(
        "--snapshots",
        type=int,
        metavar="N",
        help="how many went into that covariance: for errors, and --sources auto",
    )
    add("--variable", metavar="NAME", help="which of the file's arrays, recordings or components")
    add("--sensor-axis", type=int, metavar="AXIS", help="0 if rows are sensors, 1 if columns are")
    add("--time-axis", type=int, metavar="AXIS", help="of a cube, whose other axes are a batch")
    add(
        "--channels",
        type=_channels,
        metavar="LIST",
        help="in the sensors' order, from 0: 1,2,3,4 or 1-4",
    )
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="a table of gains, by which channels are divided",
    )
    add(
        "--conjugate",
        action="store_true",
        help="the data's steering is exp(-j...): angles come out mirrored without it",
    )
    add(
        "--format",
        type=str.lower,
        choices=tuple(RAW_FORMATS),
        help="of raw samples, if its suffix does not say",
    )
    add("--file-channels", type=int, metavar="N", help="how many channels a raw file interleaves")
    add("--planar", action="store_true", help="a raw file holds one channel after another")
    add("--sample-rate", type=float, metavar="HZ", help="if the file does not give it")

    add = parser.add_argument_group("the part of it").add_argument
    add("--start", metavar="S", help="seconds (0.5), or 4096samples")
    add("--duration", metavar="S", help="likewise")
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="hertz; or offsets from the carrier",
    )
    add("--frame-size", type=int, metavar="N", help="samples to a frame of the Fourier transform")
    add("--keep-dc", action="store_true", help="a constant in complex samples is the signal")


def source_of(options: argparse.Namespace) -> Any:
    """The files; or for ``-``, standard input."""
    if Path("-") not in options.files:
        return options.files
    if len(options.files) > 1:
        raise ValueError("- stands for standard input, which cannot be joined with other files")
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("- stands for standard input, but nothing is piped into it")
    return sys.stdin.buffer


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The parsed options that `estimate_recording` has too."""
    names = {field.name for field in dataclasses.fields(Options)}
    return {name: value for name, value in vars(options).items() if name in names}


def check_destination(options: argparse.Namespace, flag: str, path: Path | None) -> None:
    """Refuse, before the work is done, an output that cannot be written or is also an input."""
    inputs = (*options.files, options.positions, options.manifold, options.calibration)
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise ValueError(f"{flag} {path} is not a file in a folder that exists")
    if path and path.exists() and any(x and x.exists() and path.samefile(x) for x in inputs):
        raise ValueError(f"{flag} {path} would overwrite an input; choose another name")


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A ``progress`` for `estimate_recording`, which shows once a long file has taken a second."""
    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def show(done: int, total: int) -> None:
            if total >= _LEAST_SHOWN_SAMPLES and not bars:
                from tqdm import tqdm

                bar = tqdm(total=total, unit=" samples", unit_scale=True, delay=1, file=sys.stderr)
                bars.append(stack.enter_context(bar))
            for bar in bars:
                bar.update(done - bar.n)

        yield show


def _units(text: str) -> str:
    return {"meters": "metres", "m": "metres"}.get(text.lower(), text.lower())


def _channels(text: str) -> list[int]:
    channels: list[int] = []
    for item in text.replace(",", " ").split():
        ends = item.split("-")
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 6 for end in ends):
            raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 1,2,3,4 or 1-4")
        first, last = int(ends[0]), int(ends[-1])
        channels += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return channels
