"""What the likelihood assumes: the form of the noise, and what is known of sources and gains."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.arrays.coarray import count_separations
from jaxdoa.arrays.layout import UNIFORMITY
from jaxdoa.arrays.sensors import SensorArray, coordinates
from jaxdoa.arrays.steering import Sensors
from jaxdoa.checks import as_array, concrete, suggestion, true_or_false

Pairs = tuple[tuple[int, int], ...]  # Of sensors, each with the lower number first.
NoiseModel = str | Pairs  # "unequal", "equal", or the pairs whose noise may be correlated.

_WORDS = ("unequal", "equal", "blocks:SIZE,SIZE,...", "band:WIDTH", "within:WAVELENGTHS")
_MAX_PAIRS = 2048  # Each step of a fit inverts a matrix with two rows for each, in a few seconds.


class Assumptions(NamedTuple):
    """What the likelihood leaves free."""

    correlated: bool = False
    unknown_gains: bool = False
    noise_model: NoiseModel = "unequal"
    equal_powers: bool = False

    @property
    def pairs(self) -> np.ndarray:
        """``(2, J)``: the sensors whose noise may be correlated."""
        return listed_pairs(self.noise_model)

    @property
    def has_equal_noise(self) -> bool:
        """Whether one power serves all the sensors."""
        return self.noise_model == "equal"

    def given_noise(self) -> "Assumptions":
        """For data that were whitened by a ``noise_covariance``, which leaves only its scale."""
        if self.pairs.size:
            raise ValueError(
                "noise_covariance already says how the noise is correlated; leave out noise_model"
            )
        return self._replace(noise_model="equal")


def listed_pairs(model: NoiseModel) -> np.ndarray:
    """``(2, J)``; none for a model of independent noise."""
    return np.array(() if isinstance(model, str) else model, np.int32).reshape(-1, 2).T


def checked_assumptions(
    array: Sensors, correlated: Any, unknown_gains: Any, noise_model: Any, equal_powers: Any
) -> Assumptions:
    """From a user's arguments."""
    assumed = Assumptions(
        true_or_false("correlated", correlated),
        true_or_false("unknown_gains", unknown_gains),
        checked_noise_model(noise_model, array.num_sensors, array),
        true_or_false("equal_powers", equal_powers),
    )
    if assumed.correlated and assumed.equal_powers:
        raise ValueError("equal_powers is for uncorrelated sources; leave out one of the two")
    return assumed


def checked_noise_model(model: Any, size: int, array: Sensors | None) -> NoiseModel:
    """From words or a mask, for so many sensors. A mask with no pair is ``"unequal"``."""
    if model is None:
        return "unequal"
    if isinstance(model, str) and (model := model.strip().lower()) in _WORDS[:2]:
        return model
    mask = _described(model, size, array) if isinstance(model, str) else _checked_mask(model, size)
    pairs = np.argwhere(np.triu(mask, 1))
    if len(pairs) > _MAX_PAIRS:
        raise ValueError(
            f"noise_model has {len(pairs):,} pairs, past the limit of {_MAX_PAIRS:,}; name fewer"
        )
    return tuple((m, n) for m, n in pairs.tolist()) or "unequal"


def check_identifiable(array: Sensors, count: int, num_angles: int, assumed: Assumptions) -> None:
    """Refuse a mask that hides too much. Only the pairs outside it tell of the sources.

    With as many numbers as unknowns, several sets of angles fit exactly; so it takes one more.
    """
    if not assumed.pairs.size:
        return
    is_left = ~np.eye(array.num_sensors, dtype=bool)
    is_left[*assumed.pairs] = is_left[*assumed.pairs[::-1]] = False
    pairs, what = is_left.sum() // 2, "pairs"
    numbers, powers = 2 * pairs, count**2
    if not assumed.correlated:  # Pairs that are equally far apart then hold the same number.
        numbers, powers = (
            2 * count_separations(array, is_left),
            1 if assumed.equal_powers else count,
        )
        what += f" with {numbers // 2} distinct separations"
    if numbers <= (unknowns := count * num_angles + powers):
        raise ValueError(
            f"noise_model leaves the angles unidentifiable: outside it are {pairs} {what}, which "
            f"hold {numbers} real numbers, but the angles and powers of {count} sources are "
            f"{unknowns} unknowns, and need more than that; name fewer pairs, or fewer sources"
        )


def _checked_mask(model: Any, size: int) -> np.ndarray:
    if (mask := concrete(as_array("noise_model", model))) is None:
        raise ValueError("noise_model sets the number of unknowns, so it cannot be traced")
    if mask.shape != (size, size) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"noise_model has shape {mask.shape} and type {mask.dtype}; pass one ({size}, {size}) "
            f"mask of true and false, or one of {', '.join(_WORDS)}. A matrix of the noise itself "
            "is a noise_covariance"
        )
    if (lone := np.argwhere(mask != mask.T)).size:
        raise ValueError(
            f"noise_model is not symmetric at {tuple(lone[0].tolist())}; pass mask | mask.T"
        )
    return mask != 0


def _described(words: str, size: int, array: Sensors | None) -> np.ndarray:
    kind, _, listed = (part.strip() for part in words.partition(":"))
    try:
        numbers = [float(number) for number in listed.split(",")]
    except ValueError:
        numbers = [math.nan]
    is_whole, sensors = all(x.is_integer() and x >= 0 for x in numbers), np.arange(size)
    if kind == "blocks" and is_whole and min(numbers) > 0:
        if sum(numbers) != size:
            raise ValueError(
                f"noise_model is {words!r}, whose blocks hold {sum(numbers):g} sensors, but there "
                f"are {size}; a sensor by itself is a block of 1"
            )
        block = np.searchsorted(np.cumsum(numbers), sensors, "right")
        return block[:, None] == block
    if kind == "band" and is_whole and len(numbers) == 1:
        return abs(sensors[:, None] - sensors) <= numbers[0]
    if kind == "within" and len(numbers) == 1 and numbers[0] >= 0:
        places = concrete(coordinates(array)) if isinstance(array, SensorArray) else None
        if places is None:
            raise ValueError(
                f"noise_model is {words!r}, which needs an array whose positions are known, and "
                "not traced; pass that, or a mask"
            )
        # Rounding must not part pairs that are equally far apart.
        return np.linalg.norm(places[:, None] - places, axis=-1) <= numbers[0] + UNIFORMITY
    raise ValueError(f"noise_model is {words!r}; {suggestion(words, _WORDS)}, or pass a mask")
