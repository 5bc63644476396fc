"""What every format's reader returns: an array on disk that can be read a piece at a time."""

import bisect
import importlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Formats that cannot be read in pieces are held whole, up to this size.
MAX_LOADED_BYTES = 2**28


class Mounting(NamedTuple):
    """How the array stood for a stretch of the recording."""

    samples: range
    positions: np.ndarray | None  # Metres: east, north and up if ``bearing`` was applied.
    boresight: np.ndarray  # In the same axes.
    bearing: tuple[Any, ...] | None  # The boresight's azimuth or None, elevation and roll.
    is_applied: bool  # False for a line, and with no positions.


class Stored(NamedTuple):
    """An array, and what its file says about it."""

    shape: tuple[int, ...]
    read: Callable[..., np.ndarray]  # Takes a slice for each axis.
    is_complex: bool
    sensor_axis: int | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    variable: str | None = None  # Its name, in a file that could hold several.
    positions: np.ndarray | None = None  # Metres, a row for each channel.
    stations: tuple[str, ...] = ()  # Each channel's code.
    start_time: float | None = None  # Seconds since 1970.
    gaps: tuple[range, ...] = ()  # Samples that some channel lacks, which are read as NaN.
    notes: tuple[str, ...] = ()  # What was left out or put right.
    doubts: tuple[str, ...] = ()  # Why no angle can be trusted.
    gains: np.ndarray | None = None  # Each channel's, from its polarity.
    jumps: tuple[tuple[int, int], ...] = ()  # Those of a `Timeline`.
    mountings: tuple[Mounting, ...] = ()
    receiver: str = ""  # Its make, in lower case.
    stamps: tuple[
        tuple[int, float], ...
    ] = ()  # Ticks of a `Timeline`, and their seconds since 1970.

    def viewed(self, axes: Sequence[int]) -> "Stored":
        """With just these axes, in this order. Any others have length one."""
        shape = tuple(self.shape[axis] for axis in axes)

        def read(*slices: slice) -> np.ndarray:
            chosen = dict(zip(axes, slices, strict=True))
            values = self.read(*(chosen.get(axis, slice(None)) for axis in range(len(self.shape))))
            values = np.moveaxis(values, axes, range(len(axes)))
            return values.reshape(values.shape[: len(axes)])

        return self._replace(shape=shape, read=read)


def as_matrix(origin: object, stored: Stored) -> Stored:
    """Drop axes of length one until two are left. A last axis of two real numbers is I and Q."""
    shape = stored.shape
    long = [axis for axis, size in enumerate(shape) if size != 1]
    if 0 in shape:
        raise ValueError(f"{origin} has shape {shape}, and holds no samples")
    if len(shape) < 2:
        matrix = (math.prod(shape), 1)
        return stored._replace(
            shape=matrix, read=lambda *slices: stored.read(*slices[: len(shape)]).reshape(-1, 1)
        )
    if len(long) == 3 and shape[-1] == 2 and not stored.is_complex:
        parts = stored.viewed(long)

        def read(rows: slice, columns: slice) -> np.ndarray:
            pairs = parts.read(rows, columns, slice(None))
            return pairs[..., 0] + 1j * pairs[..., 1]

        notes = (*stored.notes, f"the last axis of {origin} was read as I and Q")
        return stored._replace(shape=parts.shape[:2], read=read, is_complex=True, notes=notes)
    if len(long) > 2:
        raise ValueError(
            f"{origin} has shape {shape}, and is not a matrix of sensors by time; for a cube, give "
            "--sensor-axis and --time-axis, and for a stack of covariances, --covariance"
        )
    short = [axis for axis in range(len(shape)) if axis not in long]
    return stored if len(shape) == 2 else stored.viewed([*long, *short][:2])


def in_sequence(pieces: Sequence[Stored]) -> Stored:
    """Matrices of time by channels, one after another in time."""
    ends = np.cumsum([0, *(piece.shape[0] for piece in pieces)]).tolist()

    def read(rows: slice, columns: slice) -> np.ndarray:
        wanted = range(ends[-1])[rows]
        first = min(bisect.bisect_right(ends, wanted.start), len(pieces)) - 1
        return np.concatenate(
            [
                pieces[i].read(
                    slice(max(0, wanted.start - ends[i]), wanted.stop - ends[i]), columns
                )
                for i in range(first, max(first + 1, bisect.bisect_left(ends, wanted.stop)))
            ]
        )

    return pieces[0]._replace(shape=(ends[-1], pieces[0].shape[1]), read=read)


def side_by_side(pieces: Sequence[Stored]) -> Stored:
    """Matrices of time by channels, whose channels follow one another."""

    def read(rows: slice, columns: slice) -> np.ndarray:
        return np.concatenate([piece.read(rows, slice(None)) for piece in pieces], axis=1)[
            :, columns
        ]

    shape = (pieces[0].shape[0], sum(piece.shape[1] for piece in pieces))
    return pieces[0] if len(pieces) == 1 else pieces[0]._replace(shape=shape, read=read)


def check_numeric(origin: object, dtype: np.dtype) -> None:
    """Refuse text, and objects, which could only be read by unpickling."""
    if dtype.kind not in "iufc":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise ValueError(f"{origin} holds {kind}; save a plain array of numbers")


def check_loadable(origin: object, shape: tuple[int, ...], item_size: int, cure: str) -> None:
    """Refuse what would have to be held whole, and is too large for that."""
    if (size := math.prod(shape) * item_size) > MAX_LOADED_BYTES:
        raise ValueError(
            f"{origin} would take {size / 2**20:,.0f} MB at once, over the limit of "
            f"{MAX_LOADED_BYTES // 2**20} MB; {cure}"
        )


def in_memory(origin: object, values: np.ndarray) -> Stored:
    """An array that has been read whole."""
    check_numeric(origin, values.dtype)
    return Stored(values.shape, lambda *slices: np.asarray(values[slices]), np.iscomplexobj(values))


def on_disk(
    path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], by_column: bool = False
) -> Stored:
    """Numbers laid out plainly from ``offset`` on. Only the piece that is asked for is read."""
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size:
        raise ValueError(
            f"{path} is cut off: its header claims {needed:,} bytes, but it has {size:,}"
        )

    def read(*slices: slice) -> np.ndarray:
        # Mapped afresh each time, so that the pages which were read do not pile up in memory.
        mapped = np.memmap(path, dtype, "r", offset, shape, "F" if by_column else "C")
        return np.array(mapped[slices], subok=False)

    return Stored(shape, read, dtype.kind == "c")


def optional_library(name: str, path: Path, extra: str = "formats") -> Any:
    """Import a reader that comes with an extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"reading {path} needs {name}: run `pip install {name}`, or "
            f"""`pip install ".[{extra}]"` in a clone of jaxdoa"""
        ) from None
