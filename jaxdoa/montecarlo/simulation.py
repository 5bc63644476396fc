"""Random snapshots and sample covariances of a scenario."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.checks import whole_number
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.square_roots import low_rank_cholesky
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.scenario import Scenario, check_scenario, times_square_root
from jaxdoa.montecarlo.snapshots import random_snapshots
from jaxdoa.montecarlo.wishart import Wishart, random_covariances
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.shapes import Shaped


@own_transfers()
def simulate_snapshots(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M N"]:
    """Random snapshots of a scenario, with Gaussian waveforms and Gaussian noise.

    Args:
        key: A JAX random key.
        scenario: What is simulated.
        trials: How many to draw.
        draw: Which draw of the noise powers and the imperfections, if they are random.
        dtype: complex64; or complex128, which needs ``jax_enable_x64``.

    >>> import jax, jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> simulate_snapshots(jax.random.key(0), scenario, trials=1).shape
    (1, 8, 500)
    """
    mixing = _colouring(check_scenario(scenario), _checked_draw(draw)).astype(_checked_dtype(dtype))
    return random_snapshots(
        key, mixing, scenario.num_snapshots, (whole_number("trials", trials, 1),)
    )


@own_transfers()
def simulate_covariance(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M M"]:
    """Sample covariances, drawn from their Wishart law without snapshots.

    They are distributed as `sample_covariance` of `simulate_snapshots`, at a cost that does not
    grow with N.

    Args:
        key: A JAX random key.
        scenario: What is simulated.
        trials: How many to draw.
        draw: Which draw of the noise powers and the imperfections, if they are random.
        dtype: complex64; or complex128, which needs ``jax_enable_x64``.

    >>> import jax, jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> simulate_covariance(jax.random.key(0), scenario, trials=100).shape
    (100, 8, 8)
    """
    law = covariance_law(check_scenario(scenario), _checked_draw(draw), _checked_dtype(dtype))
    return random_covariances(key, *law, (whole_number("trials", trials, 1),))


def _checked_draw(draw: Any) -> int:
    """Its range only matters to a scenario that draws, which then checks it."""
    return draw if isinstance(draw, int) else whole_number("draw", draw, 0)


def _checked_dtype(dtype: Any) -> np.dtype:
    try:
        is_complex = np.dtype(dtype).kind == "c"
    except (TypeError, ValueError):
        is_complex = False
    if not is_complex:
        raise ValueError(f"dtype is {dtype!r}; signals are complex64 or complex128")
    canonical = jax.dtypes.canonicalize_dtype(dtype)
    if canonical != np.dtype(dtype) and dtype is not complex:
        warnings.warn("complex128 needs jax_enable_x64, so this is complex64", stacklevel=4)
    return canonical


@functools.lru_cache(maxsize=16)  # It takes longer than drawing a few trials.
def _colouring(scenario: Scenario, draw: int) -> np.ndarray:
    """``[A P^1/2, Q^1/2]``, which turns L + M white waveforms into snapshots."""
    return np.hstack([scenario.mixing(draw), _noise_root(scenario, draw)])


def _noise_root(scenario: Scenario, draw: int) -> np.ndarray:
    root, correlation = np.diag(np.sqrt(scenario.noise(draw))), scenario.noise_correlation
    return root if correlation is None else times_square_root(root, correlation)


def covariance_law(
    scenario: Scenario, draw: int, dtype: Any, angles: np.ndarray | None = None
) -> Wishart:
    """Of the scenario's sample covariances; or of each trial's, given their own ``angles``."""
    if angles is not None:
        return mixtures_at(scenario, draw, dtype, angles).on_host()
    # By QR, which holds at any SNR.
    upper = np.linalg.qr(_colouring(scenario, draw).conj().T, mode="r")
    root = (upper * np.where(upper.diagonal().real < 0, -1, 1)[:, None]).conj().T
    return Wishart(root.astype(dtype), np.float32(scenario.num_snapshots))


class Mixtures(NamedTuple):
    """Trials that each have their own angles, before their covariances are factored."""

    signal: Any  # (B, M, L): ``A P^1/2``; and beside it ``Q^1/2``, if that is not diagonal
    noise: Any  # (M,): the diagonal of ``Q^1/2``; or else zeros
    num_snapshots: Any  # (B,)

    def on_host(self) -> Wishart:
        """Their law, in NumPy."""
        footprint, batch = Footprint(len(self.noise) ** 2), self.signal.shape[:1]
        roots = map_trials(_cholesky_factors, self.noise, self.signal, batch, footprint)
        return Wishart(np.asarray(roots), self.num_snapshots)

    def in_a_stage(self) -> Wishart:
        """Their law, as part of the program that draws from it."""
        roots = _cholesky_factors(self.noise, trials_last(self.signal))
        return Wishart(trials_first(roots), self.num_snapshots)


def mixtures_at(scenario: Scenario, draw: int, dtype: Any, angles: np.ndarray) -> Mixtures:
    """For a batch of trials' ``angles``."""
    signal = scenario.mixing(draw, angles).astype(dtype)
    noise = np.sqrt(scenario.noise(draw)).astype(signal.real.dtype)
    if scenario.noise_correlation is not None:
        roots = np.tile(_noise_root(scenario, draw).astype(dtype), (len(signal), 1, 1))
        signal, noise = np.concatenate([signal, roots], -1), 0 * noise
    return Mixtures(signal, noise, np.full(len(signal), scenario.num_snapshots, np.float32))


def _cholesky_factors(noise: Array, signal: Array) -> Array:
    return low_rank_cholesky(signal, jnp.broadcast_to(noise[:, None], signal[:, 0].shape))
