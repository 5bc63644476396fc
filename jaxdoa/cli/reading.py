"""The options that say what the array is and how to read a recording."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxdoa.recordings.options import ARRAY, FILE, PART, Options, flag

_LEAST_SHOWN_SAMPLES = 2**20  # Short work needs no bar, and an error should stay the only line.


def add_arguments(parser: argparse.ArgumentParser, *further_groups: str) -> None:
    """The files, and flags for the `Options` that say how to read them, and for further groups."""
    text = "one file, one a channel, - for standard input, or heimdall://HOST:PORT"
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=text)
    groups = {
        name: parser.add_argument_group(name) for name in (ARRAY, FILE, PART, *further_groups)
    }
    parsers = {"units": {"type": _units}, "channels": {"type": _channels}}
    for field in dataclasses.fields(Options):
        if group := groups.get(field.metadata["group"]):
            parsing = field.metadata["parsing"] | parsers.get(field.name, {})
            group.add_argument(
                flag(field.name), default=field.default, help=field.metadata["text"], **parsing
            )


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
    recordings = *options.files, *(getattr(options, "noise", None) or ())
    inputs = (*recordings, options.positions, options.manifold, options.calibration)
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
