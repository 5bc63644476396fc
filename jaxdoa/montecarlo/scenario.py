"""What is simulated: an array, sources and noise."""

import dataclasses
from typing import Any

import numpy as np

from jaxdoa.arrays.coarray import most_sources
from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.sensors import coordinates
from jaxdoa.arrays.steering import Sensors, check_elevation, check_sensors, directions, steering
from jaxdoa.checks import checked_num_sources, finite_numbers, one_of, positive_number, whole_number
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.imperfections import KINDS, Imperfections
from jaxdoa.montecarlo.laws import checked_noise_law, checked_signal

PARAMETERS = (
    "snr",
    "num_snapshots",
    "separation",
    "first_angle",
    "noise_ratio",
    "correlation",
    "noise_correlation",
    *KINDS,
)
_MOST_DECIBELS = 200  # More is a power given as a ratio, and would soon overflow.
_ROUNDING = 1e-9  # By which the zero eigenvalue of coherent sources can come out negative.


@dataclasses.dataclass(frozen=True)
class RandomNoise:
    """A law for the noise powers: each is uniform from 1 to ``ratio``.

    Args:
        ratio: The largest power that can be drawn.
        draws: A sweep runs all its trials on each of this many sets of powers.
        seed: Fixes those sets.

    >>> import jaxdoa
    >>> jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6], noise_power=RandomNoise(30)).noise().shape
    (8,)
    """

    ratio: float
    draws: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if positive_number("the noise ratio", self.ratio) < 1:
            raise ValueError(f"the noise ratio is {self.ratio}; it must be at least 1")
        whole_number("draws", self.draws, least=1)
        whole_number("the noise seed", self.seed, least=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """An array, its sources and its noise.

    Args:
        array: The sensors, or a `Manifold`.
        angles: ``(L,)`` degrees for a line or with ``elevation``; otherwise ``(L, 2)``. Or
            `RandomAngles`, from which a sweep draws new ones for every trial.
        snr: In decibels, as the paper defines it: the mean source power times the mean of the
            reciprocal noise powers.
        num_snapshots: N.
        noise_power: A number, M numbers, or `RandomNoise`.
        source_power: The sources' powers relative to one another.
        correlation: The coefficient between every two sources, which may be complex, or the
            ``(L, L)`` matrix of them.
        elevation: A known elevation, which makes ``angles`` azimuths.
        imperfections: How the array that receives differs from ``array``.
        noise_correlation: The coefficient between every two sensors' noise, or the ``(M, M)``
            matrix K of them. Then ``Q = diag(p)^½ K diag(p)^½``, for the noise powers p.
        signal: ``"gaussian"``, ``"qpsk"`` with one symbol a snapshot, or ``"constant_modulus"``
            with uniform phases. A correlated source is a mixture with the sources before it.
        noise_law: ``"gaussian"``; ``"student:2.5"`` for Student's t with so many degrees of
            freedom; or ``"outliers:0.05:10"``, where that share of the snapshots has so many times
            the amplitude. A wild snapshot is wild at all the sensors, and Q is the covariance with
            the wild ones included.

    >>> import jaxdoa
    >>> Scenario(jaxdoa.ula(2), [0], snr=10).covariance().real.round().tolist()
    [[11.0, 10.0], [10.0, 11.0]]
    """

    array: Sensors
    angles: Any
    snr: float = 10.0
    num_snapshots: int = 500
    noise_power: Any = 1.0
    source_power: Any = 1.0
    correlation: Any = 0.0
    elevation: float | None = None
    imperfections: Imperfections | None = None
    noise_correlation: Any = None
    signal: str = "gaussian"
    noise_law: str = "gaussian"

    def __post_init__(self) -> None:
        size = check_sensors(self.array).num_sensors
        check_elevation(self.array, self.elevation)
        if isinstance(self.angles, RandomAngles):
            self._check_angles(np.transpose(self.angles.limits))
        else:
            self._keep("angles", np.atleast_1d(finite_numbers("angles", self.angles)))
            self._check_angles(self.angles)
        count = self.num_sources
        if not 0 < count < size:
            checked_num_sources(count, size if count == 0 else most_sources(self.array) + 1, size)
        if self.imperfections is not None:
            if not isinstance(self.imperfections, Imperfections):
                raise ValueError("imperfections must be a jaxdoa.Imperfections")
            self.imperfections.check_shapes(getattr(self.array, "positions", None), size)
        if finite_numbers("snr", self.snr).ndim or abs(self.snr) > _MOST_DECIBELS:
            raise ValueError(
                f"snr is {self.snr!r}; give one number of decibels, within ±{_MOST_DECIBELS}"
            )
        whole_number("num_snapshots", self.num_snapshots, least=1)
        if not isinstance(self.noise_power, RandomNoise):
            self._keep("noise_power", _powers("noise_power", self.noise_power, size, "sensor"))
        self._keep("source_power", _powers("source_power", self.source_power, count, "source"))
        self._keep("correlation", _correlations("correlation", self.correlation, count))
        if self.noise_correlation is not None:
            matrix = _correlations("noise_correlation", self.noise_correlation, size)
            self._keep("noise_correlation", matrix)
        object.__setattr__(self, "signal", checked_signal(self.signal))
        object.__setattr__(self, "noise_law", str(checked_noise_law(self.noise_law)))

    def _check_angles(self, angles: np.ndarray) -> None:
        limits = self.array.limits if isinstance(self.array, Manifold) else ()
        is_single = self.array.is_linear or self.elevation is not None
        if angles.shape[1:] != (() if is_single else (len(limits) or 2,)):
            wanted = f"{len(limits)} parameters" if limits else "an [azimuth, elevation] pair"
            wanted = f"{'one angle' if is_single else wanted} for each source"
            if isinstance(self.angles, RandomAngles):
                raise ValueError(
                    f"the angles' limits are {self.angles.limits}; they must bound {wanted}"
                )
            raise ValueError(f"angles have shape {angles.shape}; give {wanted}")
        if not limits and angles.size and (abs(self._in_columns(angles)[:, -1]) > 90).any():
            raise ValueError("angles from broadside, and elevations, must be within -90 to 90")
        for (low, high), values in zip(
            limits, angles.T.reshape(len(limits), -1) if limits else (), strict=True
        ):
            if high - low != 360 and not ((low <= values) & (values <= high)).all():
                raise ValueError(f"angles must be within the manifold's limits, {limits}")

    def _keep(self, name: str, values: np.ndarray) -> np.ndarray:
        values.flags.writeable = False
        object.__setattr__(self, name, values)
        return values

    @property
    def num_sources(self) -> int:
        """L."""
        return self.angles.shape[0]

    @property
    def draws(self) -> int:
        """How many sets of noise powers and of imperfections there are."""
        return max(getattr(law, "draws", 1) for law in (self.noise_power, self.imperfections))

    @property
    def is_gaussian(self) -> bool:
        """Whether both the sources and the noise are."""
        return self.signal == self.noise_law == "gaussian"

    @property
    def directions(self) -> np.ndarray:
        """The angles as ``(L, 1)`` for a line, and as ``(L, 2)`` otherwise."""
        return self._in_columns(self.fixed_angles())

    def fixed_angles(self) -> np.ndarray:
        """The angles, for whatever cannot take a law in their place."""
        if isinstance(self.angles, RandomAngles):
            raise ValueError(
                "this scenario's angles are random, which only sweep and time_methods take; use "
                "random_angles, draw_covariance and matched_errors, or give fixed angles"
            )
        return self.angles

    def _in_columns(self, angles: np.ndarray) -> np.ndarray:
        angles = angles.reshape(len(angles), -1)
        if self.elevation is None:
            return angles
        return np.column_stack(
            [angles, np.full(len(angles), finite_numbers("elevation", self.elevation))]
        )

    def noise(self, draw: int = 0) -> np.ndarray:
        """The M noise powers, of this draw if they are random."""
        law = self.noise_power
        if not isinstance(law, RandomNoise):
            return law
        rng = np.random.default_rng([law.seed, self._own_draw(law, draw)])
        return 1 + (law.ratio - 1) * rng.random(self.array.num_sensors)

    def noise_covariance(self, draw: int = 0) -> np.ndarray:
        """Q, as an ``(M, M)`` matrix."""
        powers = self.noise(draw)
        if self.noise_correlation is None:
            return np.diag(powers)
        return np.sqrt(np.outer(powers, powers)) * self.noise_correlation

    def _own_draw(self, law: RandomNoise | Imperfections, draw: int) -> int:
        """A law with fewer draws than the other goes round them again."""
        return draw % law.draws if law.draws < self.draws else whole_number("draw", draw, 0)

    def source_covariance(self, draw: int = 0) -> np.ndarray:
        """P, scaled to the SNR."""
        level = 10 ** (self.snr / 10) / np.mean(1 / self.noise(draw))
        amplitudes = np.sqrt(level * self.source_power / self.source_power.mean())
        return np.outer(amplitudes, amplitudes) * self.correlation

    def mixing(self, draw: int = 0, angles: np.ndarray | None = None) -> np.ndarray:
        """``A P^1/2`` in float64, which turns white waveforms into the sensors' signals.

        With the ``angles`` of a batch of trials, there is one for each.
        """
        if angles is None:
            steered = self._steering(draw, self.fixed_angles())
        else:
            steered = self._steering(draw, angles.reshape(-1, *angles.shape[2:]))
            steered = steered.reshape(-1, *angles.shape[:2]).swapaxes(0, 1)
        if self.signal == "gaussian":
            return times_square_root(steered, self.source_covariance(draw))
        # A triangular root leaves the first source pure, and any that is coherent with it.
        root = times_square_root(np.eye(self.num_sources), self.source_covariance(draw))
        return steered @ np.linalg.qr(root, mode="r").conj().T

    def _steering(self, draw: int, angles: np.ndarray) -> np.ndarray:
        """Of the array as it really is."""
        array, errors = self.array, self.imperfections or Imperfections()
        draw, positions = self._own_draw(errors, draw), getattr(array, "positions", None)
        if isinstance(array, Manifold):
            vectors = np.asarray(steering(array, angles), complex)
        else:
            toward = directions(self._in_columns(angles))  # type: ignore[arg-type]
            moved = array.positions + errors.errors("position_error", array.positions.shape, draw)
            vectors = np.exp(2j * np.pi * np.asarray(coordinates(array, moved)) @ toward.T)
        if self.imperfections is None:
            return vectors
        return errors.distortion(positions, array.num_sensors, draw) @ vectors

    def covariance(self, draw: int = 0) -> np.ndarray:
        """The exact ``A P Aᴴ + Q``."""
        mixing = self.mixing(draw)
        return mixing @ mixing.conj().T + self.noise_covariance(draw)

    def at(self, parameter: str, value: float) -> "Scenario":
        """A copy with one parameter of a sweep set.

        ``separation`` spaces the sources' first angles evenly from the first source's, or
        is the least separation of random ones. ``first_angle`` turns all the sources alike, until
        the first is there.
        ``noise_ratio`` stretches the noise powers linearly to that ratio of largest to least;
        equal ones become a ramp. ``correlation`` is that between every two sources.
        ``noise_correlation`` scales the scenario's own coefficients so that the largest has that
        size; if it has none, every two sensors get it. The others are the sizes of `Imperfections`.
        """
        one_of("over, the swept parameter,", parameter, PARAMETERS)
        if parameter in KINDS:
            errors = (self.imperfections or Imperfections()).sized(parameter, value)
            return dataclasses.replace(self, imperfections=errors)
        if parameter == "separation" and isinstance(self.angles, RandomAngles):
            law = dataclasses.replace(self.angles, min_separation=value)
            return dataclasses.replace(self, angles=law)
        if parameter == "separation":
            angles = self.angles.reshape(self.num_sources, -1).copy()
            angles[:, 0] = angles[0, 0] + positive_number(parameter, value) * np.arange(len(angles))
            if self.num_sources == 1:
                raise ValueError("a separation needs two sources or more; add one to the angles")
            return dataclasses.replace(self, angles=angles.reshape(self.angles.shape))
        if parameter == "first_angle":
            angles = self.fixed_angles().reshape(self.num_sources, -1).copy()
            angles[:, 0] += finite_numbers(parameter, value) - angles[0, 0]
            return dataclasses.replace(self, angles=angles.reshape(self.angles.shape))
        if parameter == "noise_correlation" and self.noise_correlation is not None:
            eye = np.eye(self.array.num_sensors)
            if largest := abs(pattern := self.noise_correlation - eye).max():
                value = eye + pattern * finite_numbers(parameter, value) / largest
        if parameter != "noise_ratio":
            return dataclasses.replace(self, **{parameter: value})  # type: ignore[arg-type]
        ratio, noise = RandomNoise(value).ratio, self.noise_power
        if isinstance(noise, RandomNoise):
            return dataclasses.replace(self, noise_power=dataclasses.replace(noise, ratio=ratio))
        shape = (
            (noise - noise.min()) / np.ptp(noise)
            if np.ptp(noise)
            else np.linspace(0, 1, len(noise))
        )
        return dataclasses.replace(self, noise_power=noise.min() * (1 + (ratio - 1) * shape))


def check_scenario(scenario: Any) -> Scenario:
    """Refuse anything else."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario is a {type(scenario).__name__}; pass a jaxdoa.Scenario")
    return scenario


def times_square_root(factor: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """``factor @ covariance^1/2``, with the Hermitian root."""
    values, vectors = np.linalg.eigh(covariance)
    return factor @ (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T


def _powers(name: str, value: Any, count: int, owner: str) -> np.ndarray:
    powers = finite_numbers(name, value)
    if powers.shape not in ((), (count,)) or (powers <= 0).any():
        raise ValueError(
            f"{name} is {value!r}; give one power above zero, or {count}: one a {owner}"
        )
    return np.full(count, powers)


def _correlations(name: str, value: Any, count: int) -> np.ndarray:
    matrix = finite_numbers(name, value, "iufc")
    if matrix.ndim == 0:
        upper = np.triu(np.full((count, count), matrix), 1)
        matrix = np.eye(count) + upper + upper.conj().T
    if (
        matrix.shape != (count, count)
        or not np.allclose(matrix, matrix.conj().T)
        or not np.allclose(matrix.diagonal(), 1)
        or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING
    ):
        raise ValueError(
            f"{name} is {value!r}; give a coefficient of size at most 1, or a {count} x "
            f"{count} positive semidefinite Hermitian matrix with ones on its diagonal"
        )
    return matrix
