"""What became of each trial."""

import enum
from typing import Any

import jax
import numpy as np

from jaxdoa.runtime.devices import committed_device, is_on_host, namespace


class Status(enum.IntEnum):
    """The codes in ``result.status``. ``Status(int(code)).message`` says what to do next."""

    OK = 0
    UNRESOLVED = 1
    NOT_CONVERGED = 2
    INVALID_INPUT = 3
    AMBIGUOUS = 4
    COARSE_GRID = 5
    NO_SIGNAL = 6
    UNCERTAIN = 7
    POOR_FIT = 8

    @property
    def label(self) -> str:
        """The name as the command line prints it."""
        return self.name.lower().replace("_", " ")

    @property
    def message(self) -> str:
        """The cause and the cure."""
        return _MESSAGES[self]


def is_ok(status: Any) -> Any:
    """``status == OK``. On a CPU it is done by NumPy, as JAX would compile for each shape."""
    if isinstance(status, jax.Array) and is_on_host(status):
        return jax.device_put(np.asarray(status) == Status.OK, committed_device([status]))
    return status == Status.OK.value


def first_that_holds(*verdicts: tuple[Any, Any]) -> Any:
    """Of pairs of a condition and a status, the first whose condition is true; or else OK."""
    xp, status = namespace(verdicts), np.int32(Status.OK)
    for holds, code in reversed(verdicts):
        status = xp.where(holds, np.int32(code) if isinstance(code, Status) else code, status)
    return status.astype(np.int32)


_MESSAGES = {
    Status.OK: "Every source has a peak of its own.",
    Status.UNRESOLVED: (
        "There are fewer clear peaks than sources, so at least one angle is a repeat, a sidelobe "
        "or the edge of the search. Ask for fewer sources, widen the search, take more snapshots, "
        "or smooth coherent sources."
    ),
    Status.NOT_CONVERGED: (
        "The iteration reached its cap, and the angles are those of its last step. Raise "
        "max_iterations or the tolerance, or use a method that does not iterate."
    ),
    Status.INVALID_INPUT: (
        "This is not a usable covariance: it has a NaN or infinite entry, is not Hermitian, has "
        "a negative power or a correlation above one, or has no more live sensors than sources."
    ),
    Status.AMBIGUOUS: (
        "Another direction fits as well: the array cannot tell them apart (as +90 and -90 "
        "degrees at half-wavelength spacing), or there are more sources than you asked for. "
        "Narrow the sector."
    ),
    Status.COARSE_GRID: (
        "The grid is too coarse for the aperture and may step over a source. Pass a finer grid; "
        "for positions that are traced, build the array with array.moved(positions)."
    ),
    Status.NO_SIGNAL: (
        "Noise alone explains the data, so the angles mean nothing. Take more snapshots, or look "
        "in another band or at another time."
    ),
    Status.UNCERTAIN: (
        "There is a signal, but an angle's standard error is above 3 degrees, the sensors cannot "
        "fix it at all, or a warning casts doubt on it. Heed any warning; or take more snapshots, "
        "calibrate, ask for fewer sources, or fix the elevation."
    ),
    Status.POOR_FIT: (
        "There is a signal, but no such waves at this array explain it. Check the order and the "
        "signs of the channels, the positions and their units, the speed or the frequency, the "
        "calibration, and the limits of the search. A strong echo or a very near source does "
        "this too."
    ),
}
