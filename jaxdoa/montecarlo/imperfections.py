"""How a simulated array differs from the ideal one that the methods are given."""

import dataclasses
from typing import Any

import numpy as np

from jaxdoa.arrays.layout import SAME_PLACE
from jaxdoa.checks import finite_numbers, whole_number

KINDS = ("gain_error", "phase_error", "position_error", "coupling")


@dataclasses.dataclass(frozen=True, eq=False)
class Imperfections:
    """Each is one number, the size of errors that are drawn; or an array of the errors themselves.

    They act on the sources' signals, and not on the noise.

    Args:
        gain_error: Decibels: uniform within ± this, or ``(M,)``.
        phase_error: Degrees, likewise.
        position_error: Wavelengths, likewise for each coordinate; or shaped as the positions.
        coupling: The size of the coupling between the closest sensors, which falls as one over
            the distance and has a random phase; or an ``(M, M)`` matrix, whose diagonal is ignored.
        draws: A sweep runs all its trials on each of this many arrays.
        seed: Fixes the draws.

    >>> import jaxdoa
    >>> errors = Imperfections(gain_error=1.0, phase_error=5.0, draws=20)
    >>> jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6], imperfections=errors).draws
    20
    """

    gain_error: Any = 0.0
    phase_error: Any = 0.0
    position_error: Any = 0.0
    coupling: Any = 0.0
    draws: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("draws", self.draws, least=1)
        whole_number("the imperfections' seed", self.seed, least=0)
        for name in KINDS:
            given = getattr(self, name)
            values = finite_numbers(name, given, "iufc" if name == "coupling" else "iuf")
            if values.ndim == 0 and (values.imag or values.real < 0):
                raise ValueError(
                    f"{name} is {given!r}; give a size that is not negative, or an array"
                )
            object.__setattr__(self, name, values if values.ndim else float(values.real))

    def check_shapes(self, positions: np.ndarray | None, size: int) -> None:
        """Refuse errors that do not suit the array. A manifold has no ``positions``."""
        shapes = (size,), (size,), None if positions is None else positions.shape, (size, size)
        for name, shape in zip(KINDS, shapes, strict=True):
            if np.shape(getattr(self, name)) not in ((), shape):
                raise ValueError(
                    f"{name} has shape {np.shape(getattr(self, name))}; give a number, or {shape}"
                )
        is_coupling_drawn = not np.ndim(self.coupling) and self.coupling
        if positions is None and (np.any(self.position_error) or is_coupling_drawn):
            raise ValueError("a manifold has no positions to move, or to draw a coupling from")

    def sized(self, name: str, size: float) -> "Imperfections":
        """With one kind of error set to this size. Given errors are scaled by their largest."""
        errors = getattr(self, name)
        if name == "coupling" and np.ndim(errors):
            errors = errors - np.diag(errors.diagonal())
        size = getattr(Imperfections(**{name: size}), name)  # type: ignore[arg-type]
        scaled = errors * size / abs(errors).max() if np.ndim(errors) and errors.any() else size
        return dataclasses.replace(self, **{name: scaled})

    def errors(self, name: str, shape: tuple[int, ...], draw: int) -> np.ndarray:
        """The errors of one kind in this draw. Their pattern is the same at any size."""
        given = getattr(self, name)
        return given if np.ndim(given) else given * self._uniform(name, shape, draw)

    def distortion(self, positions: np.ndarray | None, size: int, draw: int) -> np.ndarray:
        """``(M, M)``: coupling, then each channel's gain and phase."""
        coupling = self.coupling
        if not np.ndim(coupling) and positions is not None:
            points = positions.reshape(size, -1)
            gaps = np.linalg.norm(points[:, None] - points[None], axis=-1)
            # Sensors that share a place couple as the nearest others do.
            gaps = np.maximum(gaps, gaps[gaps > SAME_PLACE * gaps.max()].min())
            turns = np.triu(self._uniform("coupling", (size, size), draw))
            coupling = coupling * gaps.min() / gaps * np.exp(1j * np.pi * (turns + turns.T))
        decibels, degrees = (self.errors(name, (size,), draw) for name in KINDS[:2])
        gains = 10 ** (decibels / 20) * np.exp(1j * np.deg2rad(degrees))
        return gains[:, None] * np.where(np.eye(size, dtype=bool), 1, coupling)

    def describe(self) -> dict[str, Any]:
        """As plain values."""
        coupling = {"real": np.real(self.coupling), "imag": np.imag(self.coupling)}
        return dataclasses.asdict(self) | {"coupling": coupling}

    def _uniform(self, name: str, shape: tuple[int, ...], draw: int) -> np.ndarray:
        return np.random.default_rng([self.seed, draw, 1 + KINDS.index(name)]).uniform(-1, 1, shape)
