"""A block of a sweep's trials, and its data: covariances of each kind, or snapshots."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdoa.covariance import sample_covariance
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.padding import with_dead_sensors
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import Mixtures, colouring, covariance_law, mixtures_at
from jaxdoa.montecarlo.snapshots import snapshots_behind, snapshots_by_law
from jaxdoa.montecarlo.swept_methods import SAMPLE
from jaxdoa.montecarlo.wishart import Wishart, draw_block
from jaxdoa.robust import robust_covariance
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads

_HELD_SAMPLES = 2**21  # Of snapshots, by one thread at a time: 16 MB in complex64.


class Block(NamedTuple):
    """Up to a thousand trials, which are drawn from one key."""

    point: int
    place: np.ndarray  # For `block_key`.
    law: (
        Any  # A `Wishart` or `Mixtures` if the scenario is Gaussian, and otherwise its `colouring`.
    )
    scenario: Scenario
    truth: np.ndarray
    kept: int  # The last block of a draw may hold more trials than are wanted.

    @property
    def draw(self) -> int:
        """Of the noise powers and the imperfections."""
        return int(self.place[1])


def blocks_at(
    design: Design, indices: Sequence[int], truth_at: Callable[[int], Any]
) -> list[Block]:
    """``truth_at`` gives the true angles of the block with an index."""

    @functools.cache
    def fixed_law(point: int, draw: int) -> Wishart | np.ndarray:
        law = covariance_law if design.points[point].is_gaussian else colouring
        return law(design.points[point], draw, design.precision)

    def block_at(index: int) -> Block:
        point, draw, number = design.locate(index)
        scenario, kept = design.points[point], design.trials - number * design.block_size
        place, truth = np.array([design.seed, draw, number], np.uint32), truth_at(index)
        if not isinstance(scenario.angles, RandomAngles):
            return Block(point, place, fixed_law(point, draw), scenario, truth, kept)
        truth, law_at = np.asarray(truth, float), mixtures_at if scenario.is_gaussian else colouring
        law = law_at(scenario, draw, design.precision, truth)
        return Block(point, place, law, scenario, truth[:kept], kept)

    if isinstance(design.points[design.locate(indices[0])[0]].angles, RandomAngles):
        return in_threads(block_at, indices, current_settings())
    return list(map(block_at, indices))


def covariances_of(design: Design, block: Block, kinds: Collection[str]) -> dict[str, np.ndarray]:
    """Those of these kinds, and the sample's, with the dead sensors of the block's padding."""
    padding, found = design.paddings[block.point], {}
    if block.scenario.is_gaussian:
        law = block.law.on_host(padding) if isinstance(block.law, Mixtures) else block.law
        found[SAMPLE] = draw_block(block.place, law, design.block_size, padding)
    pieces: dict[str, list[np.ndarray]] = {x: [] for x in sorted({SAMPLE, *kinds} - set(found))}
    for snapshots in snapshots_of(design, block, found.get(SAMPLE)) if pieces else ():
        for kind, listed in pieces.items():
            listed.append(np.asarray(covariance_of_kind(snapshots, kind)))
    return found | {x: with_dead_sensors(np.concatenate(y), padding) for x, y in pieces.items()}


def covariance_of_kind(snapshots: Any, kind: str) -> Array:
    """The sample's, or a robust one."""
    return sample_covariance(snapshots) if kind == SAMPLE else robust_covariance(snapshots, kind)


def snapshots_of(design: Design, block: Block, covariances: Any) -> Iterator[Array]:
    """The block's, a few trials at a time. Gaussian ones have the sample ``covariances`` given."""
    scenario, places = block.scenario, np.arange(design.block_size, dtype=np.uint32)
    size, length = scenario.array.num_sensors, scenario.num_snapshots
    pieces = -(-len(places) // max(1, _HELD_SAMPLES // (size * length)))
    for rows in np.array_split(places, pieces):
        if scenario.is_gaussian:
            yield snapshots_behind(block.place, rows, covariances[rows, :size, :size], length)
        else:
            mixing = block.law if block.law.ndim == 2 else block.law[rows]
            yield snapshots_by_law(block.place, rows, scenario, mixing, as_covariances=False)
