"""Which devices a batch is spread over, and so which share of the trials each works on."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def batch_sharding(trials: Sequence[Any], rank: int) -> tuple[Any, PartitionSpec] | None:
    """The mesh and the partition of the first ``rank`` axes, unless each device has them all."""
    for leaf in trials:
        is_traced = isinstance(leaf, jax.core.Tracer)
        sharding = getattr(jax.typeof(leaf) if is_traced else leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        spec = [*sharding.spec, *[None] * rank][:rank]
        if is_traced and not any(spec):
            spec = _assumed_spec(sharding.mesh, leaf.shape[:rank])
        if any(spec):
            return sharding.mesh, PartitionSpec(*spec)
    return None


def _assumed_spec(mesh: Any, batch_shape: tuple[int, ...]) -> list[Any]:
    """Under `jit`, types do not show automatic axes: give each to the first axis that it divides.

    If the batch is in fact split that way, or not at all, no device needs another's trials.
    """
    spec: list[tuple[str, ...]] = [() for _ in batch_shape]
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        for axis, length in enumerate(batch_shape if kind == AxisType.Auto else ()):
            if length % math.prod(mesh.shape[x] for x in (*spec[axis], name)) == 0:
                spec[axis] += (name,)
                break
    return [names or None for names in spec]


def on_each_device(
    function: Callable[..., Any], mesh: Any, in_specs: Any, out_specs: Any, *arguments: Any
) -> Any:
    """`shard_map` over the whole mesh, for arguments that may lie on it in any way."""
    if mesh.explicit_axes:
        arguments = jax.reshard(arguments, jax.tree.map(lambda x: NamedSharding(mesh, x), in_specs))
    names = frozenset(mesh.axis_names) - frozenset(mesh.manual_axes)
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, axis_names=names
    )(*arguments)
