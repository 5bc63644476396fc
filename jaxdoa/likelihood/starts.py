"""Where maximum likelihood starts from. The start, more than the descent, sets its threshold."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.scoring import Guess, Problem, least_log_noise
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    adjoint,
    first_minimum,
    identity,
    matmul,
    matvec,
    scaled,
)
from jaxdoa.search.charts import Sphere
from jaxdoa.search.grid import Tables
from jaxdoa.search.spectrum import phases
from jaxdoa.subspace.fit import whiten

_SPLIT = 0.2  # beamwidths to either side
_MAX_SPLIT_SOURCES = 3


def starting_points(problem: Problem, tables: Tables, found: Array, noise: Array) -> Array:
    """``(S, K, L, B)``: the subspace estimate, a beamformer's, and that with a peak split in two.

    Below the threshold two close sources merge into one peak, and the spare estimate lands on a
    sidelobe. No local descent gets from there to the truth, but one from the split peak does.
    """
    mesh = problem.mesh
    angles, count, _ = found.shape
    beams = _greedy_beams(problem, tables, noise, count)
    starts = [found, beams]
    for source in range(min(count - 1, _MAX_SPLIT_SOURCES)):
        parents = beams.at[:, -1].set(beams[:, source])
        for axis in range(angles):
            step = jnp.zeros_like(beams).at[axis, source].set(-1).at[axis, -1].set(1)
            starts.append(mesh.chart.move(parents, step * _SPLIT / jnp.maximum(mesh.aperture, 1)))
    return jnp.stack(starts)


def guess_at(problem: Problem, points: Array, noise: Array, correlated: bool) -> Guess:
    """Complete a start with each beam's power, shared among the sources that it covers."""
    log_noise = jnp.maximum(jnp.log(noise), least_log_noise(problem.cov))
    if correlated:
        return Guess(points, jnp.zeros_like(points[0, :0]), log_noise)
    whitened, weights = whiten(problem.cov, jnp.exp(log_noise))
    gain = abs2(weights).sum(0)[None]
    steering = phasor(phases(problem.positions, problem.mesh.chart.frame(points).direction))
    steering = scaled(steering, (weights / jnp.sqrt(gain))[:, None])
    output = (steering.conj() * matmul(whitened, steering)).real.sum(0)
    sharing = abs2(matmul(adjoint(steering), steering)).sum(0)
    return Guess(points, jnp.log(jnp.maximum(output - 1, 0.05) / (sharing * gain)), log_noise)


def _greedy_beams(problem: Problem, tables: Tables, noise: Array, count: int) -> Array:
    """One source at a time, each the strongest beam once those before it are nulled.

    This is the start of alternating projection (Ziskind and Wax 1988), and needs no subspace.
    """
    whitened, weights = whiten(problem.cov, noise)
    chart, size = problem.mesh.chart, len(weights)
    points = problem.mesh.points.reshape(len(problem.mesh.points), -1)
    is_searched = jnp.ones(points.shape[1], bool)
    if isinstance(chart, Sphere):
        is_searched = chart.height(tables.directions) > -1e-6

    def response(vector: Array) -> Array:
        """``aᴴ W v`` for every steering vector a of the grid."""
        return jnp.matmul(tables.steering.T.conj(), scaled(vector, weights), precision=HIGHEST)

    def add_column(output: Array, column: tuple[Array, Array, Array]) -> tuple[Array, None]:
        entries, weight, row = column
        return output + (response(entries) * row[:, None]).real * weight[None], None

    def pick(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        projector, output, gain = state
        quality = jnp.where(is_searched[:, None] & (gain > 0.01 * whole[None]), output / gain, -1)
        index = first_minimum(-quality).astype(jnp.int32)
        beam = matvec(projector, scaled(tables.steering[:, index], weights))
        beam = scaled(beam, lax.rsqrt(abs2(beam).sum(0) + 1e-30)[None])
        echo = matvec(projector, matvec(whitened, beam))
        along, power = response(beam), (beam.conj() * echo).real.sum(0)
        output += abs2(along) * power[None] - 2 * (along * response(echo).conj()).real
        projector -= beam[:, None] * beam.conj()[None]
        return (projector, output, gain - abs2(along)), points[:, index]

    whole = abs2(weights).sum(0)
    silent = jnp.zeros((points.shape[1], len(whole)), whole.dtype)
    output = lax.scan(add_column, silent, (whitened.swapaxes(0, 1), weights, tables.steering))[0]
    start: tuple[Array, ...] = (
        jnp.zeros_like(whitened) + identity(size),
        output,
        silent + whole[None],
    )
    return lax.scan(pick, start, length=count)[1].swapaxes(0, 1)
