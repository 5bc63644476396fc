"""The conventional beamformer, which delays and sums: its power is ``aᴴ R a / aᴴ a``."""

from jax import Array

from jaxdoa.linalg.small import add_diagonal, scaled, total
from jaxdoa.subspace.normalization import NormalizedCov


def null_form(cov: NormalizedCov) -> Array:
    """``(tr R · I - R) / M tr R``, which is least where the power is most, and never negative."""
    is_live = cov.is_live.astype(cov.scale.dtype)
    share = 1 / total(is_live)
    return add_diagonal(
        scaled(cov.matrix, -(share / total(cov.powers))[None, None]), is_live * share[None]
    )


def power(cov: NormalizedCov, null: Array, gain: Array) -> Array:
    """The spectrum ``(G, B)`` where that form is ``null``, and ``aᴴ a`` is ``gain``."""
    return (1 - null) * total(cov.powers)[None]
