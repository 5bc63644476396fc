"""Move sensors to where the Cramér-Rao bound is least."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import check_array
from jaxdoa.checks import positive_number
from jaxdoa.likelihood.bounds import crb
from jaxdoa.likelihood.refine import annealed_adam, minimize
from jaxdoa.linalg.square_roots import safe_sqrt
from jaxdoa.shapes import Shaped

_STIFFNESS = 100.0  # Of the penalty, so that the least spacing holds to a few percent.
_RATE = 0.03  # Adam's first steps, in wavelengths: a small part of the usual spacing.
_ROUNDING = 1e-6  # Wavelengths, by which a start on a limit may lie past it.


class Placement(NamedTuple):
    """The array that `place_sensors` arrived at."""

    array: SensorArray
    losses: Array
    """The mean logarithm of the bound, with the spacing's penalty, before each step."""


def place_sensors(
    array: SensorArray,
    angles: Shaped[ArrayLike, "... L [2]"],
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    *,
    limits: tuple[ArrayLike, ArrayLike],
    min_spacing: float = 0.4,
    model: str = "stochastic",
    optimizer: Any = None,
    steps: int = 400,
) -> Placement:
    """Move sensors to where the mean logarithm of `crb` is least, over a batch of scenes if given.

    The bound sees only the main lobe, and so spreads sensors out at the price of higher sidelobes:
    sweep the result at your lowest SNR before you build it.

    Args:
        array: The sensors to start from.
        angles: Each scene's angles, in degrees.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``.
        noise_power: One number, or ``(..., M)`` powers.
        limits: ``(low, high)`` wavelengths: numbers, or one for each column of the positions.
        min_spacing: A stiff penalty keeps sensors so far apart, to within a few percent.
        model: That of `crb`.
        optimizer: Any optax optimizer. The default is Adam with a falling rate.
        steps: How many of the optimizer's steps to take.

    Returns:
        A `Placement`, with the array as it ended.

    >>> import jaxdoa, numpy as np
    >>> placed = place_sensors(jaxdoa.ula(3), [0.0], 1.0, 1.0, limits=(0, 2))
    >>> float(np.ptp(placed.array.positions).round(1))
    2.0
    """
    start = jnp.asarray(check_array(array).positions)
    try:
        low, high = (np.broadcast_to(np.asarray(limit, float), start.shape) for limit in limits)
    except (TypeError, ValueError):
        raise ValueError(
            f"limits are {limits!r}; give (low, high), each a number or one for each column"
        ) from None
    if not ((low - _ROUNDING <= start) & (start <= high + _ROUNDING)).all():
        raise ValueError(f"the array does not lie within the limits {limits}; widen them")
    if array.is_linear and start.ndim > 1:
        raise ValueError("give a linear array's positions as (M,), so that it stays a line")
    spacing = positive_number("min_spacing", min_spacing)
    first, second = np.triu_indices(len(start), 1)

    def loss(positions: Array) -> Array:
        inside = jnp.clip(positions, low, high)
        bound = crb(array.moved(inside), angles, source_power, noise_power, 1, model)
        gaps = safe_sqrt(((inside[first] - inside[second]).reshape(len(first), -1) ** 2).sum(1))
        strain = (jax.nn.relu(1 - gaps / spacing) ** 2).sum() + ((positions - inside) ** 2).sum()
        return jnp.log(bound).mean() + _STIFFNESS * strain

    optimizer = annealed_adam(_RATE, steps) if optimizer is None else optimizer
    best, losses = minimize(loss, start, optimizer, steps)
    if not np.isfinite(losses[0]):
        raise ValueError("the bound is singular for the starting array; change it, or the angles")
    return Placement(SensorArray(np.clip(best, low, high)), losses)
