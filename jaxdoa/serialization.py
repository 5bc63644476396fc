"""Let `jax.export` store functions that take or return jaxdoa's classes.

The names and the static data below are in users' files, so they do not change.
"""

import json
from typing import Any

import jax

from jaxdoa.arrays.layout import Layout
from jaxdoa.arrays.manifold import Manifold, _Table
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.estimator import Result
from jaxdoa.experiments import Calibration, Correction, Placement
from jaxdoa.likelihood.assessment import Assessment
from jaxdoa.likelihood.refine import Refined
from jaxdoa.search.peaks import Peaks
from jaxdoa.stages import NoiseEstimate
from jaxdoa.subspace.fit import Subspace
from jaxdoa.wideband.estimator import WidebandResult

_TUPLES = (
    *(Result, Subspace, NoiseEstimate, Peaks, Assessment, Refined, WidebandResult),
    *(Calibration, Correction, Placement, _Table),
)


def register_for_export() -> None:
    """Once for each process."""
    for kind in _TUPLES:
        name = f"jaxdoa.{kind.__name__}"
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    for node, make in ((SensorArray, Layout._make), (Manifold, tuple)):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"jaxdoa.{node.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),  # type: ignore[arg-type]
            deserialize_auxdata=lambda text, make=make: make(_as_tuples(json.loads(text))),  # type: ignore[arg-type,misc]
        )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
