"""Every method, by the name that users give."""

import pkgutil

from jaxdoa.methods.record import Method

_CLASSES = (
    "subspace.music:Music",
    "subspace.two_phase:Phase1",
    "subspace.two_phase:Phase2",
    "subspace.phase3:Phase3",
    "subspace.alternating:Imlse",
    "subspace.alternating:Ilsse",
    "likelihood.maximum:MaximumLikelihood",
    "beamformers.bartlett:Bartlett",
    "beamformers.capon:Capon",
    "beamformers.iaa:Iaa",
    "likelihood.sbl:SparseLearning",
    "subspace.coarray:CoarrayMusic",
    "subspace.minnorm:MinNorm",
    "likelihood.wsf:SubspaceFitting",
)

METHODS: dict[str, Method] = {
    kind.name: kind() for kind in (pkgutil.resolve_name(f"jaxdoa.{path}") for path in _CLASSES)
}
