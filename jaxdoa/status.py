"""What became of each trial."""

import enum


class Status(enum.IntEnum):
    """The codes in ``result.status``. ``Status(int(code)).message`` says what to do next."""

    OK = 0
    UNRESOLVED = 1
    NOT_CONVERGED = 2
    INVALID_INPUT = 3
    AMBIGUOUS = 4
    COARSE_GRID = 5

    @property
    def label(self) -> str:
        """The name as the command line prints it."""
        return self.name.lower().replace("_", " ")

    @property
    def message(self) -> str:
        """The cause and the cure."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Every source has a peak of its own.",
    Status.UNRESOLVED: (
        "There are fewer clear peaks than sources, so at least one angle is a repeat or a "
        "sidelobe. Ask for fewer sources, widen the sector, take more snapshots, or smooth "
        "coherent sources."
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
}
