"""Tell a second source from what a room makes of the first.

Early echoes give one talker a second dimension in every bin, and some other direction often fits
it well enough for a sharp peak. But a plane wave from there explains little of the coherences.
"""

import numpy as np

from jaxdoa.wideband.delays import Pairs
from jaxdoa.wideband.fusion import BinSubspaces

# Of the RMS coherence that the fit leaves unexplained. In the public recordings of talkers, false
# peaks reach 0.45 of it, and true ones 0.55 or more.
_LEAST_SHARE = 0.5
_EXACT_NULL = 0.02  # The floor of the fused spectrum. Only a real wave has such nulls in most bins.
_RIDGE = 1e-3  # For sources that are too close to tell apart.


def is_spurious(pairs: Pairs, per_bin: BinSubspaces, phases: np.ndarray) -> np.ndarray:
    """``(W, L)``. ``phases (W, L, M)`` are in turns, at the frequency that the bins refer to."""
    terms = np.concatenate([pairs.waves, pairs.diffuse[:, None]], axis=1)
    weighted = terms.conj() * pairs.shares[:, None, :, None] / terms.shape[-1]
    flat, adjoint = (x.reshape(*terms.shape[:2], -1) for x in (terms, weighted))
    seen = pairs.coherences.reshape(len(terms), -1, 1)
    normal = (adjoint @ flat.mT).real + _RIDGE * np.eye(terms.shape[1])
    shares = np.linalg.solve(normal, (adjoint @ seen).real)
    left = abs(seen - flat.mT @ shares).reshape(pairs.coherences.shape) ** 2
    unexplained = np.sqrt((left.mean(-1) * pairs.shares).sum(-1))[:, None]
    own = shares[:, :-1, 0]
    is_faint = (own < _LEAST_SHARE * unexplained) & (own < own.max(1, keepdims=True))
    return is_faint & ~_has_exact_nulls(per_bin, phases)


def _has_exact_nulls(per_bin: BinSubspaces, phases: np.ndarray) -> np.ndarray:
    """A weak source in clean data has them, however little it adds to the coherences."""
    basis, weights = (np.nan_to_num(np.asarray(x)) for x in per_bin.subspace[:2])
    vectors = np.exp(2j * np.pi * per_bin.ratios[..., None, None] * phases[:, None])
    vectors *= weights[:, :, None]
    inside = (abs(vectors @ basis.conj()) ** 2).sum(-1)
    is_exact = inside > (1 - _EXACT_NULL) * (weights**2).sum(-1, keepdims=True)
    return 2 * (is_exact * per_bin.weights[..., None]).sum(1) > per_bin.weights.sum(
        1, keepdims=True
    )
