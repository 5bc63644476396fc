"""An array known by its response, as a function or a measured table, and not by its positions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.splines import fit_spline
from jaxdoa.arrays.traced import trace
from jaxdoa.checks import concrete, finite_numbers
from jaxdoa.shapes import Shaped

_DEFAULT_POINTS = {1: 360, 2: 90}  # To an axis, by the number of parameters.
_POINTS_FOR_MORE = 24  # So that three parameters still make a grid of modest size.
_ROUNDING_DEGREES = 1e-3  # By which knots in single precision can miss a whole turn.


@jax.tree_util.register_pytree_node_class
class Manifold:
    """The response of M sensors to a source with K parameters, which stands in for an array.

    Args:
        response: A JAX function from ``(K,)`` parameters to ``(M,)`` complex numbers. It is
            differentiated twice, and may close over values that are being differentiated.
        limits: ``(low, high)`` for each parameter. One that spans exactly 360 goes round.
        steps: The spacing of the search's grid in each parameter: a quarter of a beamwidth or
            less. Estimates are polished off the grid.

    "Angles" are then the parameters: ``(..., L)`` if K is one, and otherwise ``(..., L, K)``,
    in ascending order of the first.

    This is a pytree whose leaves are the arrays that ``response`` closes over. Manifolds whose
    functions take the same steps share their compiled programs. One can be pickled if its
    function can: one from a module's top level, say, or a `functools.partial` of that.

    >>> import jaxdoa
    >>> places = jnp.arange(-2.0, 2.5, 0.5)
    >>> def near_field(source):  # Degrees from broadside, and wavelengths away.
    ...     angle, reach = jnp.deg2rad(source[0]), source[1]
    ...     paths = jnp.hypot(reach * jnp.sin(angle) - places, reach * jnp.cos(angle))
    ...     return jnp.exp(-2j * jnp.pi * (paths - reach)) * reach / paths
    >>> manifold = Manifold(near_field, limits=[(-60, 60), (3, 12)], steps=[2, 0.5])
    >>> a = jaxdoa.steering(manifold, [[20.0, 5.0]])
    >>> np.round(jaxdoa.estimate(a @ a.conj().T + np.eye(9), manifold, 1).angles).tolist()
    [[20.0, 5.0]]
    """

    limits: tuple[tuple[float, float], ...]
    steps: tuple[float, ...]
    num_sensors: int
    response: Any
    """The function, as a pytree whose leaves are what it closes over."""

    def __init__(
        self,
        response: Callable[[Shaped[Array, "K"]], Shaped[Array, "M"]],
        limits: Sequence[tuple[float, float]],
        steps: Sequence[float] | None = None,
    ) -> None:
        self.limits, self.steps = _checked_extent(limits, steps)
        if not callable(response):
            raise ValueError("response is not a function; for a table, use Manifold.from_table")
        middle = np.mean(self.limits, axis=1).astype(jax.dtypes.canonicalize_dtype(float))
        traced = trace(response, middle)
        shape = traced.code.jaxpr.outvars[0].aval
        if shape.ndim != 1 or shape.shape[0] < 2:
            raise ValueError(
                f"the response to {len(middle)} parameters has shape {shape.shape}; it must be "
                "(M,), for at least two sensors"
            )
        self.num_sensors = shape.shape[0]
        self.response = response if isinstance(response, _Table) else traced

    @classmethod
    def from_table(
        cls, angles: Shaped[ArrayLike, "G [K]"], responses: Shaped[ArrayLike, "G M"]
    ) -> "Manifold":
        """Interpolate measured responses, a row for each direction, by cubic splines.

        ``angles`` are degrees in any order: ``(G,)``, or ``(G, K)`` that fill a product grid.
        Ones that go all round the circle are joined up. Each row may have a phase of its own, as
        when the source of a calibration is not locked to the receiver.
        """
        table: Any = _Table(*fit_spline(angles, responses))
        axes = [np.asarray(knots, float) for knots in table.knots]
        limits = [
            (a[0], a[0] + 360 if abs(np.ptp(a) - 360) < _ROUNDING_DEGREES else a[-1]) for a in axes
        ]
        return cls(table, limits, [np.median(np.diff(axis)) / 2 for axis in axes])

    @property
    def is_linear(self) -> bool:
        """Whether a direction is one number, as for a linear array."""
        return len(self.limits) == 1

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        """Split into the leaves and what is static, for JAX."""
        return (self.response,), (self.limits, self.steps, self.num_sensors)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any]) -> "Manifold":
        """The inverse of `tree_flatten`."""
        manifold = object.__new__(cls)
        (manifold.response,) = leaves
        manifold.limits, manifold.steps, manifold.num_sensors = static
        return manifold

    def __repr__(self) -> str:
        return f"Manifold({self.num_sensors} sensors, limits={self.limits}, steps={self.steps})"


class _Table(NamedTuple):
    """Pickles and exported functions name this class."""

    knots: tuple[Any, ...]  # Ascending degrees, for each parameter.
    pieces: Any  # (cells of each parameter..., 4 for each..., M): powers of the offset in a cell

    def __call__(self, parameters: Array) -> Array:
        cells, offsets = [], []
        for value, knots in zip(parameters, map(jnp.asarray, self.knots), strict=True):
            turned = knots[0] + (value - knots[0]) % 360
            value = jnp.where(abs(knots[-1] - knots[0] - 360) < _ROUNDING_DEGREES, turned, value)
            cells.append(jnp.clip(jnp.searchsorted(knots, value) - 1, 0, len(knots) - 2))
            offsets.append(value - knots[cells[-1]])
        piece = jnp.asarray(self.pieces)[tuple(cells)]
        for offset in offsets:
            piece = ((piece[0] * offset + piece[1]) * offset + piece[2]) * offset + piece[3]
        return piece


def _checked_extent(limits: Any, steps: Any) -> tuple[Any, Any]:
    try:
        ends = np.array(concrete(limits), float, ndmin=2)
    except (TypeError, ValueError):
        ends = np.zeros((1, 1))
    if (
        ends.shape[1:] != (2,)
        or not len(ends)
        or not (np.diff(ends) > 0).all()
        or np.isinf(ends).any()
    ):
        raise ValueError(f"limits are {limits!r}; give an ascending (low, high) for each parameter")
    spans = np.diff(ends)[:, 0]
    points = _DEFAULT_POINTS.get(len(ends), _POINTS_FOR_MORE)
    sizes = spans / points if steps is None else np.atleast_1d(finite_numbers("steps", steps))
    if sizes.shape != spans.shape or not ((sizes > 0) & (sizes <= spans)).all():
        raise ValueError(
            f"steps are {steps!r}; give one for each of the {len(ends)} parameters, above zero and "
            "within its limits"
        )
    return tuple(map(tuple, ends.tolist())), tuple(sizes.astype(float).tolist())
