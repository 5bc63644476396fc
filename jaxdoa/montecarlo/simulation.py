"""Random snapshots and sample covariances of a scenario."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import whole_number
from jaxdoa.devices import own_transfers
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import HIGHEST, adjoint, identity, matmul
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.shapes import Shaped


@own_transfers()
def simulate_snapshots(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M N"]:
    """Snapshots. ``draw`` picks the noise powers and the imperfections, if they are random."""
    mixing = _colouring(scenario, draw)
    shape = (whole_number("trials", trials, 1), mixing.shape[1], scenario.num_snapshots)
    white = jax.random.normal(key, shape, dtype)
    return jnp.einsum("mk,tkn->tmn", mixing.astype(white.dtype), white, precision=HIGHEST)


@own_transfers()
def simulate_covariance(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M M"]:
    """Sample covariances, drawn from their Wishart law without snapshots.

    They are distributed as `sample_covariance` of `simulate_snapshots`, at a cost that does not
    grow with N.
    """
    root = jnp.asarray(covariance_root(scenario, draw), dtype)
    return draw_wishart(key, root, scenario.num_snapshots, whole_number("trials", trials, 1))


def _colouring(scenario: Scenario, draw: int) -> np.ndarray:
    """``[A P^1/2, Q^1/2]``, which turns L + M white waveforms into snapshots."""
    return np.hstack([scenario.mixing(draw), np.diag(np.sqrt(scenario.noise(draw)))])


def covariance_root(scenario: Scenario, draw: int) -> np.ndarray:
    """The Cholesky factor of the exact covariance, by QR, which holds at any SNR."""
    upper = np.linalg.qr(_colouring(scenario, draw).conj().T, mode="r")
    return (upper * np.sign(upper.diagonal().real)[:, None]).conj().T


@jax.jit(static_argnums=3)
def draw_wishart(key: Array, root: Array, num_snapshots: Array, trials: int) -> Array:
    """Bartlett's decomposition: ``root T Tᴴ rootᴴ / N`` for a random lower-triangular T.

    Below its diagonal T is standard normal, and ``|T_jj|²`` has the law Gamma(N - j). Columns from
    N on are zero, which covers N < M.
    """
    size, real = len(root), root.real.dtype
    normal_key, gamma_key = jax.random.split(key)
    freedom = jnp.asarray(num_snapshots, real) - jnp.arange(size, dtype=real)
    gammas = _gamma(gamma_key, jnp.broadcast_to(jnp.maximum(freedom, 1), (trials, size)))
    normals = jax.random.normal(normal_key, (trials, size, size), real)

    return map_trials(
        _coloured, (root, freedom), (normals, gammas), (trials,), Footprint(size * size)
    )


def _coloured(shared: tuple[Array, Array], drawn: tuple[Array, Array]) -> Array:
    root, freedom = shared

    @kernel
    def bartlett(normals: Array, gammas: Array, freedom: Array) -> Array:
        # One triangle of the normals is the real part, and the other the imaginary part.
        below = lax.complex(normals, normals.swapaxes(0, 1)) * 0.5**0.5
        factor = jnp.where(np.tri(len(root), k=-1, dtype=bool)[:, :, None], below, 0)
        factor = jnp.where(identity(len(root)), jnp.sqrt(gammas)[None], factor)
        return jnp.where((freedom > 0)[None, :, None], factor, 0)

    coloured = jnp.einsum("mk,kjb->mjb", root, bartlett(*drawn, freedom), precision=HIGHEST)
    return matmul(coloured, adjoint(coloured)) / freedom[0]


def _gamma(key: Array, shape: Array) -> Array:
    """Marsaglia and Tsang's (2000) method for shapes of 1 or more, on whole arrays at once.

    `jax.random.gamma` loops over the elements on a CPU, and takes longer than phase 1.
    """
    scale = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        uniform = jax.random.uniform(own, (2, *shape.shape), shape.dtype)
        normal = jax.scipy.special.erfinv(2 * uniform[0] - 1) * 2**0.5
        excess = normal * lax.rsqrt(9 * scale)
        series = 3 * jnp.log1p(excess) - excess * (3 + excess * (3 + excess))
        is_taken = (state[1] == 0) & (jnp.log(uniform[1]) < normal**2 / 2 + scale * series)
        return key, jnp.where(is_taken, scale * (1 + excess) ** 3, state[1])

    return lax.while_loop(lambda s: (s[1] == 0).any(), attempt, (key, jnp.zeros_like(shape)))[1]
