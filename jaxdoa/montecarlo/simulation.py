"""Random snapshots and sample covariances of a scenario."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.checks import checked_key, whole_number
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.square_roots import low_rank_cholesky
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.scenario import Scenario, check_scenario, times_square_root
from jaxdoa.montecarlo.snapshots import random_snapshots, snapshots_by_law
from jaxdoa.montecarlo.wishart import Wishart, random_covariances
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.shapes import Shaped


@own_transfers()
def simulate_snapshots(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M N"]:
    """Random snapshots of a scenario, by the laws of its signals and its noise.

    Args:
        key: A JAX random key.
        scenario: What is simulated.
        trials: How many to draw.
        draw: Which draw of the noise powers and the imperfections, if they are random.
        dtype: complex64; or complex128, which needs ``jax_enable_x64``.

    Returns:
        Complex baseband ``(trials, M, N)``.

    >>> import jax, jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> simulate_snapshots(jax.random.key(0), scenario, trials=1).shape
    (1, 8, 500)
    """
    mixing = colouring(check_scenario(scenario), _checked_draw(draw), _checked_dtype(dtype))
    if not scenario.is_gaussian:
        return drawn_by_law(key, scenario, trials, mixing, as_covariances=False)
    return random_snapshots(
        key, mixing, scenario.num_snapshots, (whole_number("trials", trials, 1),)
    )


@own_transfers()
def simulate_covariance(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M M"]:
    """Sample covariances, distributed as `sample_covariance` of `simulate_snapshots`.

    Those of a Gaussian scenario come from their Wishart law, at a cost that does not grow with N.
    Any other's come from snapshots, which are drawn a few trials at a time.

    Args:
        key: A JAX random key.
        scenario: What is simulated.
        trials: How many to draw.
        draw: Which draw of the noise powers and the imperfections, if they are random.
        dtype: complex64; or complex128, which needs ``jax_enable_x64``.

    Returns:
        Hermitian matrices ``(trials, M, M)``.

    >>> import jax, jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> simulate_covariance(jax.random.key(0), scenario, trials=100).shape
    (100, 8, 8)
    """
    given = check_scenario(scenario), _checked_draw(draw), _checked_dtype(dtype)
    if not scenario.is_gaussian:
        return drawn_by_law(key, scenario, trials, colouring(*given), as_covariances=True)
    return random_covariances(key, *covariance_law(*given), (whole_number("trials", trials, 1),))


def drawn_by_law(
    key: Array, scenario: Scenario, trials: int, mixing: np.ndarray, as_covariances: bool
) -> Array:
    """`snapshots_by_law` of so many trials, from a user's key."""
    seed = jax.random.bits(checked_key(key), (2,), np.uint32)  # Any kind of key gives these.
    places = np.arange(whole_number("trials", trials, 1), dtype=np.uint32)
    return snapshots_by_law(seed, places, scenario, mixing, as_covariances)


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


def colouring(
    scenario: Scenario, draw: int, dtype: Any, angles: np.ndarray | None = None
) -> np.ndarray:
    """``[A P^1/2, Q^1/2]``, which mixes L + M white waveforms; or each trial's, at ``angles``."""
    if angles is None:
        return _colouring(scenario, draw).astype(dtype)
    roots = np.tile(_noise_root(scenario, draw), (len(angles), 1, 1))
    return np.concatenate([scenario.mixing(draw, angles), roots], -1).astype(dtype)


@functools.lru_cache(maxsize=16)  # It takes longer than drawing a few trials.
def _colouring(scenario: Scenario, draw: int) -> np.ndarray:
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

    def on_host(self, padding: int | None = None) -> Wishart:
        """Their law, in NumPy; by the program for a ``padding`` of so many sensors, if given."""
        size = len(self.noise)
        spare = 0, (padding or size) - size
        noise = np.pad(self.noise, spare, constant_values=1)
        signal = np.pad(self.signal, ((0, 0), spare, (0, 0)))
        given = noise, signal, signal.shape[:1], Footprint(len(noise) ** 2)
        roots = np.asarray(map_trials(_cholesky_factors, *given))
        return Wishart(roots[:, :size, :size], self.num_snapshots)

    def in_a_stage(self) -> Wishart:
        """Their law, as part of the program that draws from it."""
        roots = _cholesky_factors(self.noise, trials_last(self.signal))
        return Wishart(trials_first(roots), self.num_snapshots)


def mixtures_at(scenario: Scenario, draw: int, dtype: Any, angles: np.ndarray) -> Mixtures:
    """For a batch of trials' ``angles``."""
    noise = np.sqrt(scenario.noise(draw)).astype(np.finfo(dtype).dtype)
    if scenario.noise_correlation is None:
        signal = scenario.mixing(draw, angles).astype(dtype)
    else:
        signal, noise = colouring(scenario, draw, dtype, angles), 0 * noise
    return Mixtures(signal, noise, np.full(len(signal), scenario.num_snapshots, np.float32))


def _cholesky_factors(noise: Array, signal: Array) -> Array:
    return low_rank_cholesky(signal, jnp.broadcast_to(noise[:, None], signal[:, 0].shape))
