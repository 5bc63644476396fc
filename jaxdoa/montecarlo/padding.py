"""Lines of several sizes in one sweep share their programs, by getting dead sensors.

The dead sensors stand at the place of the last live one, and the grid repeats its last point. So
the aperture, the aliases and the points that are searched stay those of the line itself.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdoa.arrays.sensors import SensorArray, coordinates
from jaxdoa.methods.record import Plan
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.search.plan import Padding, Search, plan_search

_MOST_GROWTH = 4  # With more dead sensors, root-MUSIC's polynomial could underflow.
# Trials times entries of their covariances. So many take phase 2 as long as it takes to compile.
_WORTH_A_COMPILATION = 10**8


def paddings(scenarios: Sequence[Scenario], trials: int) -> list[int | None]:
    """The number of sensors that each is computed with; None if it shares with no other size."""
    kinds = [_kind(scenario) for scenario in scenarios]
    work: dict[tuple[int, int], int] = {}
    for kind, scenario in zip(kinds, scenarios, strict=True):
        if kind:
            work[kind] = work.get(kind, 0) + trials * scenario.draws
    chosen: dict[Any, int] = {}
    host = 0, 0
    for kind in sorted(work, reverse=True):
        (count, size), wasted = kind, work[kind] * (host[1] ** 2 - kind[1] ** 2)
        if count == host[0] and host[1] <= _MOST_GROWTH * size and wasted < _WORTH_A_COMPILATION:
            chosen[kind] = chosen[host] = host[1]
        else:
            host = kind
    return [chosen.get(kind) for kind in kinds]


def _kind(scenario: Scenario) -> tuple[int, int] | None:
    """L and M, for a line with two sensors to spare. With fewer, methods take other steps."""
    array, count = scenario.array, scenario.num_sources
    is_line = isinstance(array, SensorArray) and array.is_linear
    return (count, array.num_sensors) if is_line and count < array.num_sensors - 1 else None


def padded_line(array: Any, padding: int) -> SensorArray:
    """With so many sensors in all."""
    places = coordinates(array)[:, 0]
    return SensorArray(np.pad(places, (0, padding - len(places)), "edge"))


def padded_plan(plan: Plan, sector: Any, padding: int | None) -> Plan:
    """For the padded line; or the plan itself, if dead sensors would change its answers."""
    if not (padding and plan.method.can_be_padded) or plan.assumed.pairs.size:
        return plan
    array = padded_line(plan.array, padding)
    (space, response, _), own = plan_search(array, sector, warns_of_aliases=False)[1], plan.where
    space = space._replace(counts=max(space.counts, own.space.counts), is_uniform=False)
    real = Padding(np.int32(own.space.counts[0]), np.int32(padding - plan.array.num_sensors))
    where = Search(space, response, own.extent._replace(padding=real))
    return plan._replace(array=array, where=where)


def with_dead_sensors(matrices: Any, size: int | None) -> np.ndarray:
    """Matrices ``(..., M, M)`` with zeros up to that size; with None, as they are."""
    matrices = np.asarray(matrices)
    if size is None or size == matrices.shape[-1]:
        return matrices
    return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, size - matrices.shape[-1])] * 2)
