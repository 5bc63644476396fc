"""Write a calibration file from a capture of one source in a known direction."""

import argparse
from pathlib import Path

import numpy as np

from jaxdoa.cli import reading
from jaxdoa.files.calibration import write_calibration
from jaxdoa.files.output import printable, to_table
from jaxdoa.recordings.calibration import calibrate_recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where(
        "--angle", type=float, metavar="DEG", help="the source's, from broadside or as an azimuth"
    )
    where("--bearing", type=float, metavar="DEG", help="the source's, clockwise from north or +y")
    parser.add_argument("--elevation", type=float, metavar="DEG", help="the source's; default: 0")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="for --calibration")
    reading.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    """Write the gains, and show them."""
    reading.check_destination(options, "--out", options.out)
    direction = {"angle": options.angle, "bearing": options.bearing}
    with reading.progress_bar() as progress:
        gains = calibrate_recording(
            reading.source_of(options), **reading.keywords(options), **direction, progress=progress
        )
    write_calibration(options.out, gains)
    rows = zip(
        range(len(gains)),
        (20 * np.log10(abs(gains))).round(2).tolist(),
        np.angle(gains, deg=True).round(1).tolist(),
        strict=True,
    )
    print(to_table(["sensor", "gain_db", "phase_deg"], rows))
    print(f"\nSaved in {printable(options.out)}; pass it as --calibration.")
    return 0
