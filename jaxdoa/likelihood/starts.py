"""Where maximum likelihood starts from. The start, more than the descent, sets its threshold."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.descent import Guess, least_log_noise
from jaxdoa.likelihood.scoring import Problem
from jaxdoa.linalg.fusion import barrier_on_cpu, repeat
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    congruence,
    epsilon,
    first_minimum,
    identity,
    indices,
    matmul,
    matvec,
    orthonormalize,
    pack_hermitian,
    projected_diagonal,
    ranks,
    row_powers,
    scaled,
    take_ranked,
    total,
)
from jaxdoa.noise.models import Assumptions
from jaxdoa.search.spectrum import beam_gain, sample_form
from jaxdoa.subspace.fit import initial_noise, noise_ceiling, unfaded_powers, whiten
from jaxdoa.subspace.normalization import NormalizedCov

_SPLIT = 0.2  # beamwidths to either side
_MAX_SPLIT_SOURCES = 3  # Each split is one more start for every trial.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly, and never repeat.
GRID_ERROR = 0.005  # The share of a source's power that its nearest grid point misses.
# Of their ceilings. Noise powers that start high stand in for a source that is missing.
_NOISE_SHARE = 0.3
_LEAST_SNR = 0.05  # In its beam, of a start that shows no signal: enough for a descent to revive.
_LEAST_PASSED = 0.01  # Of a beam's gain. Any less, and it points at a source that is nulled.


def starting_points(problem: Problem, found: Array, noise: Array) -> Array:
    """``(S, K, L, B)``: the subspace estimate, a beamformer's, and that with a peak split in two.

    Below the threshold two close sources merge into one peak, and the spare estimate lands on a
    sidelobe. No local descent gets from there to the truth, but one from the split peak does.
    """
    beams = _greedy_beams(problem, noise, found.shape[1])
    return jnp.stack([found, beams, *_splits(problem, beams)])


def nearby_starts(problem: Problem, found: Array, noise: Array) -> Array:
    """As `starting_points`, but it is the estimate's own peaks that are split."""
    weakness = -guess_at(problem, found, noise, Assumptions()).log_powers
    strongest_first = take_ranked(found, ranks(weakness), found.shape[1])
    return jnp.stack(
        [found, *_splits(problem, strongest_first), _greedy_beams(problem, noise, found.shape[1])]
    )


def scattered(problem: Problem, like: Guess, number: Array) -> Guess:
    """Equal sources all over the grid, in other places for each ``number``."""
    (mesh, cov, *_), (_, count, trials) = problem, like.points.shape
    turns = (number * count + jnp.arange(count, dtype=number.dtype)).astype(cov.scale.dtype)
    size = mesh.points.shape[1] if mesh.padding is None else mesh.padding.num_points
    places = (turns * _GOLDEN_RATIO % 1 * size).astype(jnp.int32)
    points = jnp.broadcast_to(
        mesh.points.at[:, places].get(mode="clip")[..., None], like.points.shape
    )
    mean_power = total(cov.powers) / total(cov.is_live.astype(cov.scale.dtype))
    log_powers = jnp.broadcast_to(jnp.log(mean_power / (2 * count))[None], (count, trials))
    return Guess(
        mesh.chart.move(points, jnp.zeros_like(points)),
        log_powers[: len(like.log_powers)],
        like.shared_noise,
        like.log_noise if problem.mask else jnp.full_like(like.log_noise, jnp.inf),
        jnp.zeros_like(like.log_gains),
    )


def with_modest_noise(problem: Problem, guess: Guess) -> Guess:
    """For a scan: too low to hide a source, and high enough to hide the grid's error."""
    cov = problem.cov
    least, most = GRID_ERROR * cov.powers, _NOISE_SHARE * initial_noise(cov)
    noise = jnp.maximum(jnp.minimum(jnp.exp(guess.log_noise), most), least)
    log_noise = jnp.log(jnp.where(cov.is_live, noise, 1))
    if problem.mask:  # Only as a whole does Q stay definite.
        shift = jnp.maximum(_mean_of_live(cov, log_noise - guess.log_noise), 0)
        log_noise = guess.log_noise + shift * cov.is_live
        guess = guess._replace(shared_noise=guess.shared_noise * jnp.exp(shift))
    is_equal = len(guess.log_noise) == 1
    return guess._replace(log_noise=_mean_of_live(cov, log_noise) if is_equal else log_noise)


def _mean_of_live(cov: NormalizedCov, values: Array) -> Array:
    """``(1, B)``, over the sensors."""
    is_live = cov.is_live.astype(values.dtype)
    return (total(is_live * values) / total(is_live))[None]


def noise_beside(problem: Problem, points: Array) -> Array:
    """The noise's ceiling; or if R has no inverse, what sources at the points leave of it."""
    mesh, cov, *_ = problem
    ceiling, is_regular = noise_ceiling(cov)
    coherence, weights = whiten(cov, cov.powers)
    share = jnp.ones_like(ceiling)
    if points.shape[1] < len(ceiling):
        vectors = mesh.response.vectors(mesh.chart.frame(points).direction)
        basis = orthonormalize(scaled(vectors, weights[:, None]))[0]
        left = projected_diagonal(basis, coherence) / (1 - row_powers(basis))
        share = jnp.fmin(jnp.maximum(left, epsilon(left)), 1)
    # One snapshot leaves some sensors next to nothing, by chance.
    noise = unfaded_powers(cov._replace(packed=identity(len(share)) * (share * cov.powers)[None]))
    return jnp.where(cov.is_live, jnp.where(is_regular[None], ceiling, noise), 1)


def _splits(problem: Problem, peaks: Array) -> Iterator[Array]:
    """The peaks without their last, and with one of the first few split in two."""
    mesh, (angles, count, _) = problem.mesh, peaks.shape
    for source in range(min(count - 1, _MAX_SPLIT_SOURCES)):
        parents = peaks.at[:, -1].set(peaks[:, source])
        for axis in range(angles):
            step = jnp.zeros_like(peaks).at[axis, source].set(-1).at[axis, -1].set(1)
            yield mesh.chart.move(parents, step * _SPLIT / jnp.maximum(mesh.aperture, 1))


def guess_at(problem: Problem, points: Array, noise: Array, assumed: Assumptions) -> Guess:
    """Complete a start with each beam's power, shared among the sources that it covers."""
    mesh, cov, *_ = problem
    log_noise = jnp.log(_mean_of_live(cov, noise) if assumed.has_equal_noise else noise)
    log_noise = jnp.maximum(log_noise, least_log_noise(cov, len(log_noise)))
    log_gains = jnp.zeros_like(noise[: None if assumed.unknown_gains else 0])
    shared = jnp.zeros((assumed.pairs.size, noise.shape[-1]), noise.dtype)
    if assumed.correlated:
        return Guess(points, jnp.zeros_like(points[0, :0]), shared, log_noise, log_gains)
    whitened, weights = whiten(cov, jnp.exp(log_noise))
    vectors = mesh.response.vectors(mesh.chart.frame(points).direction)
    steering = barrier_on_cpu(scaled(vectors, weights[:, None]))
    gain = barrier_on_cpu(total(abs2(steering)) + 1e-30)
    steering = barrier_on_cpu(scaled(steering, lax.rsqrt(gain)[None]))
    output = total((steering.conj() * matmul(whitened, steering)).real)
    sharing = total(abs2(matmul(adjoint(steering), steering)))
    powers = jnp.maximum(output - 1, _LEAST_SNR) / (sharing * gain)
    if assumed.equal_powers:
        powers = (total(powers * gain) / total(gain))[None]
    return Guess(points, jnp.log(powers), shared, log_noise, log_gains)


def beam_ratio(problem: Problem, weights: Array, filtered: Array, passed: Array) -> Array:
    """``aᴴ W F W a / aᴴ W P W a`` on the grid, as ``(G, B)``; -1 where P passes next to nothing."""
    mesh = problem.mesh
    forms = jnp.concatenate(
        [pack_hermitian(congruence(x, weights)) for x in (filtered, passed)], axis=-1
    )
    output, gain = jnp.split(sample_form(mesh.response, forms, mesh.directions), 2, axis=-1)
    is_open = gain > _LEAST_PASSED * beam_gain(mesh.response, weights, mesh.directions)
    if mesh.is_searched is not None:
        is_open &= mesh.is_searched[:, None]
    return jnp.where(is_open, output / gain, -1)


def _greedy_beams(problem: Problem, noise: Array, count: int) -> Array:
    """One source at a time, each the strongest beam once those before it are nulled.

    This is the start of alternating projection (Ziskind and Wax 1988), and needs no subspace.
    """
    mesh, (whitened, weights) = problem.mesh, whiten(problem.cov, noise)

    def pick(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, points = state
        ratio = beam_ratio(
            problem, weights, matmul(projector, matmul(whitened, projector)), projector
        )
        point = mesh.points[:, first_minimum(-ratio).astype(jnp.int32)]
        vector = mesh.response.vectors(mesh.chart.frame(point).direction)
        beam = matvec(projector, scaled(vector, weights))
        beam = scaled(beam, lax.rsqrt(total(abs2(beam)) + 1e-30)[None])
        projector -= beam[:, None] * beam.conj()[None]
        return projector, jnp.where(indices(points, 1) == turn, point[:, None], points)

    points = jnp.zeros((len(mesh.axes), count, noise.shape[-1]), noise.dtype)
    return repeat(count, pick, (jnp.zeros_like(whitened) + identity(len(noise)), points))[1]
