"""Random directions that keep their distance from one another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import (
    as_real,
    checked_key,
    concrete,
    finite_numbers,
    positive_number,
    whole_number,
)
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.shapes import Shaped

_ROUNDING = 2 * float(np.finfo(np.float32).eps)


@dataclasses.dataclass(frozen=True)
class RandomAngles:
    """A law for a `Scenario`'s angles: `sweep` draws each trial's own, by `random_angles`.

    Args:
        num_sources: L.
        limits: ``(low, high)`` degrees, or one such pair for each angle of a direction.
        min_separation: The least distance between two sources, in their first angle.
        period: The separation holds modulo this, and the errors are taken modulo it too.

    >>> import jaxdoa
    >>> jaxdoa.Scenario(jaxdoa.ula(8), RandomAngles(2, (-60, 60), min_separation=15)).num_sources
    2
    """

    num_sources: int
    limits: Any = (-60, 60)
    min_separation: float = 0
    period: float | None = None

    def __post_init__(self) -> None:
        limits = finite_numbers("limits", self.limits)
        gap = finite_numbers("min_separation", self.min_separation)
        count = whole_number("num_sources", self.num_sources, 1)
        _check_room(count, limits, gap, _checked_period(limits, gap, self.period))
        pairs = limits.tolist() if limits.ndim == 1 else map(tuple, limits.tolist())
        object.__setattr__(self, "limits", tuple(pairs))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one trial's angles."""
        return self.num_sources, *np.shape(self.limits)[:-1]

    def draw(self, key: Array, trials: int) -> np.ndarray:
        """The angles of so many trials, in float64."""
        given = self.num_sources, self.limits, self.min_separation
        return np.asarray(random_angles(key, trials, *given, period=self.period), float)


@own_transfers()
def random_angles(
    key: Array,
    trials: int,
    num_sources: int,
    limits: Any = (-60, 60),
    min_separation: Any = 0,
    *,
    period: float | None = None,
) -> Shaped[Array, "trials L [K]"]:
    """Ascending angles in degrees, uniform over all the scenes that keep the separation.

    That is the law of drawing every angle uniformly and starting again if two are too close. It
    is drawn directly, so a crowded scene takes no longer.

    Args:
        key: A JAX random key.
        trials: How many scenes to draw.
        num_sources: L.
        limits: ``(low, high)``; or one such pair for each of K angles, such as azimuth and
            elevation, which gives ``(trials, L, K)``. They may be traced.
        min_separation: The least distance between two sources, in their first angle. It may be
            traced; if the sources then do not fit, the angles are NaN.
        period: The separation also holds modulo this: 180 keeps a line's sources apart across
            endfire. By default it is 360, which keeps azimuths apart all the way round.

    Returns:
        ``(trials, L)`` degrees; or ``(trials, L, K)`` for K pairs of limits.

    >>> import jax, numpy as np
    >>> angles = random_angles(jax.random.key(0), 1000, 3, (-45, 45), min_separation=10)
    >>> angles.shape, bool(np.diff(angles).min() >= 10)
    ((1000, 3), True)
    """
    shape = whole_number("trials", trials, 1), whole_number("num_sources", num_sources, 1)
    bounds, gap = as_real("limits", limits), as_real("min_separation", min_separation)
    period = _checked_period(bounds, gap, period)
    known, least = concrete(bounds), concrete(gap)
    if known is not None:
        _check_room(shape[1], known, least, period)
    may_wrap = known is None or least is None or 0 < least > period - np.diff(known).flat[0]
    return _random_angles(checked_key(key), shape, bool(may_wrap), bounds, gap, period)


def _checked_period(limits: Any, gap: Any, period: float | None) -> float:
    """With the shapes of the other two, which are known even when they are traced."""
    if limits.ndim not in (1, 2) or limits.shape[-1] != 2 or not limits.size or gap.ndim:
        raise ValueError(
            f"limits have shape {limits.shape} and min_separation {gap.shape}; pass (low, high), "
            "or one such pair for each angle of a direction, and one number"
        )
    return 360.0 if period is None else positive_number("period", period)


def _check_room(count: int, limits: np.ndarray, gap: Any, period: float) -> None:
    """Refuse limits that descend, or that have no room for the sources. ``gap`` may be None."""
    spans = np.diff(limits).ravel()
    if not (np.isfinite(limits).all() and (spans >= 0).all()):
        raise ValueError(f"limits are {limits.tolist()}; each must be (low, high), ascending")
    if gap is None or gap == 0:
        return
    if not gap > 0:
        raise ValueError(f"min_separation is {gap:g}; it cannot be negative")
    if spans[0] > period:
        raise ValueError(f"the limits span {spans[0]:g}, which is more than the period, {period:g}")
    slack = _slack(limits.flat[:2], gap * count)
    if (count - 1) * gap > spans[0] + slack or (count > 1 and count * gap > period + slack):
        raise ValueError(
            f"{count} sources {gap:g} degrees apart do not fit within {limits.tolist()}; widen the "
            "limits, or lower min_separation"
        )


def _slack(limits: Any, length: Any) -> Any:
    """By how much rounding to single precision can make an exact fit seem too long."""
    return _ROUNDING * (abs(limits).sum() + length)


@jax.jit(static_argnums=(1, 2))
def _random_angles(
    key: Array, shape: tuple[int, int], may_wrap: bool, limits: Array, gap: Array, period: Array
) -> Array:
    """Sorted uniform numbers in the room that the gaps leave, with the gaps then put back."""
    count, (lows, highs) = shape[1], limits.reshape(-1, 2).T
    uniform = jax.random.uniform(key, (len(lows), *shape), limits.dtype)
    room = highs[0] - lows[0] - (count - 1) * gap
    first, slack = jnp.sort(uniform[0]), _slack(limits.ravel()[:2], gap * count)
    room = jnp.where((room < 0) & (room >= -slack), 0, room)
    if count > 1 and may_wrap:  # The two outermost sources are neighbours too, round the back.
        most = jnp.where(gap > 0, period - count * gap, room)
        most = jnp.where((most < 0) & (most >= -slack), 0, most)
        is_bound = (most < room) & (room > 0)
        first = _narrowed(first, jnp.where(is_bound, most / jnp.where(is_bound, room, 1), 1))
        room = jnp.where((room >= 0) & (most >= 0) & (gap >= 0), room, jnp.nan)
    angles = lows[0] + room * first + gap * jnp.arange(count, dtype=limits.dtype)[None]
    others = lows[1:, None, None] + (highs - lows)[1:, None, None] * uniform[1:]
    return angles if limits.ndim == 1 else jnp.stack([angles, *others], axis=-1)


def _narrowed(ordered: Array, most: Array) -> Array:
    """Sorted uniform numbers, moved to their law given that their range is at most ``most``.

    The range is carried to the same quantile of its truncated law.
    """
    count, least = ordered.shape[-1], ordered[:, :1]
    extent, tiny = ordered[:, -1:] - least, jnp.finfo(ordered.dtype).tiny

    def root_of_law(extent: Array) -> Array:
        """The (L - 1)th root of the range's distribution function, which would underflow."""
        return extent * (count - (count - 1) * extent) ** (1 / (count - 1))

    def bisect(function: Any, guess: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + 0.5 ** (step + 1).astype(low.dtype)
            return jnp.where(function(middle) <= 0, middle, low)

        return lax.fori_loop(0, jnp.finfo(guess.dtype).nmant, halve, jnp.zeros_like(guess))

    wanted, ones = root_of_law(extent) * root_of_law(most), np.ones(extent.shape, extent.dtype)
    narrower = lax.custom_root(
        lambda x: root_of_law(x) - wanted, extent, bisect, lambda slope, y: y / slope(ones)
    )
    start = least * (1 - narrower) / jnp.maximum(1 - extent, tiny)
    moved = start + (ordered - least) / jnp.maximum(extent, tiny) * narrower
    return jnp.where(most < 1, moved, ordered)
