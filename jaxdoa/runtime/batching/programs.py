"""The compiled programs that work through one chunk on a CPU: one for each of a node's steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import tree_flatten, tree_leaves

from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime import unstable
from jaxdoa.runtime.batching.chunks import in_chunks, on_trials_last
from jaxdoa.runtime.batching.stage import Leaves, Node, Outputs, Stage
from jaxdoa.runtime.batching.steps import runner
from jaxdoa.runtime.cache import Program, Types, program, types_of
from jaxdoa.runtime.settings import Settings

# Each kernel takes memory mappings, of which Linux allows a process 65,530.
_MAX_NODES = 64


class ChunkPrograms:
    """For a node and its arguments' types. A width of zero is one trial, with no batch axis.

    Trials are otherwise last, unless the node has a ``cpu_width``.
    """

    def __init__(self, node: Node, width: int, types: Types, settings: Settings) -> None:
        self._node, self._width = node, width
        self._programs: list[Program] = []
        work = "chunk" if width else "small trial" if node.footprint.is_small else "trial"

        def prepare(node: Node, *arguments: Leaves) -> Outputs:
            """Find a step's program, or start to compile it while the next one is traced."""
            given = _compute, (node, width), types_of(*arguments), work, settings
            self._programs.append(_with_runner(None, program, *given))
            return self._programs[-1].shapes

        def prepare_step(function: Callable[..., Any], shared: Any, own: Any, options: Any) -> Any:
            (shared, shared_tree), (own, own_tree) = tree_flatten(shared), tree_flatten(own)
            described = function, options, shared_tree, own_tree, Footprint(1)
            return prepare(Stage(*described, node.root.eigensolver, settings), shared, own).each

        shapes = [[jax.ShapeDtypeStruct(*leaf) for leaf in part] for part in types]
        self.shapes = self._through_steps(prepare, prepare_step, *shapes)

    def __call__(self, shared: Leaves, trials: Leaves) -> Outputs:
        """Set the programs going. They run while Python goes on."""
        programs = iter(self._programs)

        def call(_: Any, shared: Any, own: Any) -> Outputs:
            return next(programs).wait()(tree_leaves(shared), tree_leaves(own))

        return self._through_steps(call, lambda *x: call(*x[:3]).each, shared, trials)

    def _through_steps(self, whole: Any, step: Any, shared: Leaves, trials: Leaves) -> Outputs:
        node = self._node
        if (
            not isinstance(node, Stage)
            or node.knows_results
            or (self._width and node.footprint.cpu_width)
        ):
            return whole(node, shared, trials)

        def run(function: Any, *given: Any) -> Any:
            # One trial takes no longer than a call does, so only the stage itself is split.
            if hasattr(function, "is_in_steps") and (self._width or function is node.function):
                return function(*given[:2], *given[2])
            return step(function, *given)

        given = node.shared.unflatten(shared), node.trials.unflatten(trials), node.options
        return Outputs(_with_runner(run, run, node.function, *given), [])


programs_for = functools.lru_cache(_MAX_NODES)(ChunkPrograms)
unstable.clear_with_jax(programs_for, "jaxdoa's programs")


def _with_runner(run: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    token = runner.set(run)
    try:
        return function(*arguments)
    finally:
        runner.reset(token)


def _compute(node: Node, width: int, shared: Leaves, trials: Leaves) -> Outputs:
    if width:
        return (in_chunks if node.footprint.cpu_width else on_trials_last)(
            node, "cpu", shared, trials
        )
    each, summed = on_trials_last(node, "cpu", shared, [leaf[..., None] for leaf in trials])
    return Outputs(jax.tree.map(lambda leaf: leaf[..., 0], each), summed)
