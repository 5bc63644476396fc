"""Covariances that users have stored, alone or in a stack."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.recordings.formats.detection import Request, open_files, reading
from jaxdoa.recordings.formats.stored import Stored, as_matrix, check_loadable
from jaxdoa.recordings.sources.channels import checked_gains, chosen_channels, unstacked
from jaxdoa.recordings.sources.recording import PathLike
from jaxdoa.shapes import Shaped


class Stack(NamedTuple):
    """An open file of covariances."""

    stored: Stored
    channels: tuple[int, ...]
    file_channels: int
    batch_shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]  # One of them, calibrated.


def load_covariance(
    path: PathLike,
    *,
    variable: str | None = None,
    channels: Sequence[int] | None = None,
    calibration: Any = None,
    conjugate: bool = False,
    sensor_axis: int | None = None,
) -> Shaped[np.ndarray, "... M M"]:
    """A covariance from a file, or a stack of them.

    Args:
        path: The file.
        variable: Which array to take, from a file that has several.
        channels: The file's channels, counting from 0, in the order of the sensors.
        calibration: Each sensor's gain ``(M,)``, by which its channel is divided.
        conjugate: Conjugate after that, for data whose steering is ``exp(-2πj p·u)``.
        sensor_axis: In a stack, the axis of the rows. The columns' is the next.

    Returns:
        A NumPy array ``(..., M, M)``.

    >>> import numpy as np
    >>> np.save("covariance.npy", np.eye(8, dtype=complex))
    >>> load_covariance("covariance.npy", channels=[0, 1, 2]).shape
    (3, 3)
    """
    stack = open_covariances(Path(path), variable, channels, calibration, conjugate, sensor_axis)
    shape = stack.batch_shape + (len(stack.channels),) * 2
    check_loadable(path, shape, 16, "pass it to estimate_recording, which reads it in pieces")
    return np.reshape(list(map(stack.read, range(int(np.prod(stack.batch_shape))))), shape)


def open_covariances(
    path: Path,
    variable: str | None,
    channels: Sequence[int] | None,
    calibration: Any,
    conjugate: bool,
    sensor_axis: int | None,
) -> Stack:
    """Nothing is read yet."""
    (stored,) = open_files([path], Request(variable, lambda x: bool(_square_axes(x)), None, 1))
    axes = _square_axes(stored.shape) if sum(size > 1 for size in stored.shape) > 2 else []
    is_real_pairs = stored.shape[-1:] == (2,) and not stored.is_complex and len(stored.shape) == 3
    if not axes or (is_real_pairs and sensor_axis is None):
        if sensor_axis is not None:
            raise ValueError("--sensor-axis is for samples or a stack, not for one --covariance")
        stored = as_matrix(path, stored)
        items, batch_shape = [stored], ()
    elif sensor_axis in axes or (sensor_axis is None and len(axes) == 1):
        first = axes[0] if sensor_axis is None else sensor_axis
        items, batch_shape = unstacked(path, stored, first, first + 1)  # type: ignore[assignment]
    else:
        raise ValueError(
            f"{path} has shape {stored.shape}; give the axis of the covariances' rows as "
            f"--sensor-axis {' or '.join(map(str, axes))}"
        )
    rows, columns = items[0].shape
    if rows != columns:
        raise ValueError(
            f"{path} is {rows} x {columns}, but a covariance is square; for snapshots, leave out "
            "--covariance"
        )
    chosen = chosen_channels(path, rows, channels, None)
    gains = checked_gains(calibration, len(chosen))

    def read(index: int) -> np.ndarray:
        with reading(path):
            matrix = items[index].read(slice(None), slice(None))[np.ix_(chosen, chosen)]
        matrix = matrix.astype(complex) / np.outer(gains, gains.conj())
        return matrix.conj() if conjugate else matrix

    return Stack(stored, chosen, rows, batch_shape, read)


def _square_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis in range(len(shape) - 1) if shape[axis] == shape[axis + 1] > 1]
