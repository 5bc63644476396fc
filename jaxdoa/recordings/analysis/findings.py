"""What a batch of windows gave, and the two kinds of analysis that give it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import Sensors
from jaxdoa.recordings.analysis.reference import Reference
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.trust.observation import Observation
from jaxdoa.search.charts import MAX_STD, has_precise_azimuths
from jaxdoa.search.region import Interval, Region
from jaxdoa.verdicts import Check, Evidence

_UPRIGHT = 0.5  # The cosine of 60 degrees, within which a wall's normal is along its boresight.


class Findings(NamedTuple):
    """Of windows with one number of sources."""

    angles: np.ndarray
    std: np.ndarray  # NaN if the number of snapshots is not known.
    noise: np.ndarray
    gains: np.ndarray
    fallback: np.ndarray
    fits_well: np.ndarray  # Whether noise alone is known to explain the misfit.
    evidence: Evidence
    spectrum: Callable[[Any], np.ndarray] | None = None  # Of the first window that is valid.


class Analyser(Protocol):
    """Turns windows' summaries into findings. ``dropped`` lists each window's faulty sensors."""

    reference: Reference | None

    @property
    def most_countable(self) -> int:
        """The most sources that it can count."""

    def take_reference(self, summary: Any, dead: list[int]) -> None:
        """From now on, allow for the noise that this summary holds."""

    @property
    def region(self) -> Region:
        """What is searched."""

    @property
    def limits(self) -> tuple[Interval, ...]:
        """Of each angle, whatever the sector."""

    @property
    def num_noise_powers(self) -> int:
        """How many sensors the estimate sees."""

    @property
    def crossing(self) -> float:
        """The most samples that a wave takes to cross the array."""

    def count_sources(self, summary: Any, dropped: list[int]) -> tuple[int, np.ndarray]:
        """The number in one window, and each sensor's whole power."""

    def analyse(self, summaries: list[Any], dropped: list[list[int]], count: int) -> Findings:
        """Estimate."""

    def observe(self, summary: Any, dropped: list[int], angles: np.ndarray) -> Observation | None:
        """One window, for the causes of a misfit; None if they cannot be fitted."""

    def steering(self, angles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """``(F, M, L)``, for frequencies in cycles a sample; of complex ones, from the carrier."""


def blank_findings(windows: int, count: int, analyser: Analyser) -> Findings:
    """For windows with nothing to estimate from."""
    angles = analyser.region.num_angles
    shape, size = (windows, count, angles)[: 2 + (angles > 1)], (windows, analyser.num_noise_powers)
    unknown = (np.full(own, np.nan) for own in (shape, shape, size, size))
    return Findings(*unknown, np.zeros(windows, bool), np.zeros(windows, bool), {})  # type: ignore[call-arg,arg-type]


def imprecision(region: Region, angles: np.ndarray, std: np.ndarray, of_all: Check) -> Check:
    """For each source, where one error speaks for it: that of a lone angle, or of an azimuth."""
    if region.is_level:
        return Check(
            ~has_precise_azimuths(angles[..., None, :], std[..., None, :]), std[..., 0], MAX_STD
        )
    return Check(~(std <= MAX_STD), std, MAX_STD) if region.num_angles == 1 else of_all


def whole_limits(array: Sensors, region: Region) -> tuple[Interval, ...]:
    """See `Analyser.limits`."""
    if isinstance(array, Manifold):
        return array.limits
    second = (
        (0, region.max_slowness) if region.max_slowness else (0 if region.is_level else -90, 90)
    )
    return ((-90, 90) if region.is_line else (0, 360), second)[: region.num_angles]


def about_a_near_origin(positions: np.ndarray) -> np.ndarray:
    """``(M, D)`` as they are; or about their mean, if their origin lies far outside the array."""
    centre = positions.mean(0)
    return positions - centre * (np.linalg.norm(centre) > np.linalg.norm(np.ptp(positions, axis=0)))


def searched_sector(options: Options, array: Sensors, boresight: np.ndarray | None) -> Any:
    """The ``sector`` of `estimate`. A wall's is in front of it, whatever the elevations."""
    sector, normal = options.sector, isinstance(array, SensorArray) and array.layout.normal
    is_wall = boresight is not None and normal and abs(boresight[:2] @ normal[:2]) > _UPRIGHT
    if sector is None and is_wall and (options.has("elevation") or options.has("elevations")):
        ahead = np.rad2deg(np.arctan2(boresight[1], boresight[0]))  # type: ignore[index]
        sector = ahead - 90, ahead + 90
    if options.elevations is None:
        return sector
    if array.is_linear or options.has("elevation"):
        raise ValueError("--elevations needs a search in two angles; leave it out")
    return (0, 360) if sector is None else sector, options.elevations


def without_sensors(
    covariances: np.ndarray, dropped: list[list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Covariances without their faulty sensors, scaled to suit any precision; and the scales."""
    covariances = covariances.astype(complex)
    for covariance, sensors in zip(covariances, dropped, strict=True):
        covariance[..., sensors, :] = covariance[..., sensors] = 0
    scales = abs(covariances).reshape(len(covariances), -1).max(1)
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)
    with np.errstate(invalid="ignore"):
        return (covariances.T / scales).T, scales[:, None]


def check_source_count(count: int | None, most: int, num_sensors: int, cure: str = "") -> None:
    """Refuse more sources than can be found."""
    if count and count > most:
        raise ValueError(
            f"--sources is {count}, but {num_sensors} sensors can find at most {most}{cure}"
        )
