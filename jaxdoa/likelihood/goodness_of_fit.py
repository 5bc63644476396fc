"""Tests of a fitted model: how well it fits, whether each source is needed, and what rivals it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.descent import Guess, has_equal_powers
from jaxdoa.likelihood.information import source_filters
from jaxdoa.likelihood.relocation import on_grid, precision_without, sensor_weights
from jaxdoa.likelihood.scoring import Problem, decorrelated, degrees_of_freedom, whitened_model
from jaxdoa.linalg.fusion import repeat
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    first_minimum,
    identity,
    indices,
    matmul,
    orthonormalize,
    paired,
    project_out,
    row_powers,
    scaled,
    select,
    total,
)
from jaxdoa.search.charts import Box, Line, separation
from jaxdoa.search.mesh import Mesh, local_minima
from jaxdoa.subspace.fit import initial_noise, whiten

_ELSEWHERE_DEGREES = 6.0  # Twice the largest error that is ok. Nearer, it is the same source.
_SAFE_LEAD = 100.0  # A χ² that no refitting of the other unknowns makes up.
_LEAST_LEAK = 0.1  # The share of a source's beam that its rival must account for.
POOR_FIT = 0.11  # The variance of phases that are 19 degrees off: past any calibrated array's.
STRAY_COHERENCE = 0.03  # Of real noise between sensors, such as a diffuse sky leaves.
# Standard deviations that chance exceeds in 1 trial of 10, of 1000 and of 10,000.
_OFTEN, _SELDOM, _HARDLY_EVER = 1.28, 3, 3.7
_ONE_BEAMS_THRESHOLD = 13  # A χ² that noise seldom reaches; n beams are n chances, hence 2 ln n.
_LEAST_RATIO = 1.001  # Leaves a rival some power, so that it has a logarithm.
# A peak between the grid's points is higher than it looks; more so on the coarser grid of a plane.
_OFF_GRID_ON_A_LINE, _OFF_GRID_ON_A_PLANE = 1.02, 1.25


def chi_squared(freedom: Any, deviations: float) -> Any:
    """The quantile that matches so many of a normal's deviations (Wilson and Hilferty 1931)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + deviations * spread**0.5) ** 3


def detection_threshold(mesh: Mesh) -> Array:
    """The χ² that noise reaches in its best beam about once in a thousand trials, or less."""
    beams = math.prod(map(len, mesh.axes)) * (mesh.cell * mesh.aperture) ** len(mesh.axes)
    return _ONE_BEAMS_THRESHOLD + 2 * jnp.log(jnp.maximum(beams, 1))


def is_silent(problem: Problem, guess: Guess) -> Array:
    """Whether the sensors correlate no more than noise does, and no source's beam stands out."""
    mesh, cov, snapshots, *_ = decorrelated(problem, guess)[0]
    whitened, weights = whiten(cov, cov.powers)
    coherence = abs2(whitened)
    live = total(cov.is_live.astype(snapshots.dtype))
    statistic = snapshots * total(total(jnp.where(identity(len(coherence)), 0, coherence)))
    is_white = statistic < chi_squared(jnp.maximum(live * (live - 1), 1), _HARDLY_EVER)
    # Among many sensors, a weak source shows in its beam long before it does in that sum.
    vectors = mesh.response.vectors(mesh.chart.frame(guess.points).direction)
    beams = scaled(vectors, weights[:, None])
    level = (total((beams.conj() * matmul(whitened, beams)).real) / total(abs2(beams))).max(0)
    return is_white & ~(2 * snapshots * (level - 1 - jnp.log(level)) > detection_threshold(mesh))


def misfit_factor(problem: Problem, guess: Guess) -> Array:
    """``N ‖C^-1/2 (R - C) C^-1/2‖²`` over its 90% point, or one if it is below that."""
    freedom = degrees_of_freedom(problem.cov, guess)
    problem, guess = decorrelated(problem, guess)
    steering, _, whitened = whitened_model(problem, guess)
    if len(guess.log_powers):
        sources = scaled(steering, jnp.exp(guess.log_powers / 2)[None])
        explained = matmul(source_filters(sources)[0], adjoint(sources))
    else:
        basis = orthonormalize(steering)[0]
        inside = matmul(adjoint(basis), matmul(whitened, basis))
        inside = invert(add_diagonal(inside, jnp.tile(problem.loading(guess), (len(inside), 1))))[0]
        explained = matmul(basis, matmul(identity(len(inside)) - inside, adjoint(basis)))
    is_live = problem.cov.is_live.astype(guess.log_noise.dtype)
    excess = add_diagonal(whitened - matmul(explained, whitened), -is_live)  # C⁻¹ R - I
    statistic = problem.snapshots * total(total((excess * excess.swapaxes(0, 1)).real))
    return jnp.fmax(statistic / chi_squared(freedom, _OFTEN), 1)


def stray_share(problem: Problem, guess: Guess) -> Array:
    """How much of the signal that the sources' beams receive lies outside them, beyond chance.

    That is the block of R between the span of the steering vectors and its complement, against the
    block within the span. A further, uncorrelated source adds little to it; wrong phases add their
    variance. Gains do not count: the lesser is taken of what equal gains and the data's own give.
    """
    (mesh, cov, snapshots, *_), guess = decorrelated(problem, guess)
    coherence, weights = whiten(cov, cov.powers)
    noise = initial_noise(cov) * abs2(weights)
    signal, live = add_diagonal(coherence, -noise), total(cov.is_live.astype(noise.dtype))
    vectors = mesh.response.vectors(mesh.chart.frame(guess.points).direction)
    if len(guess.log_gains):
        weights *= jnp.exp(guess.log_gains)
    background = 1 / snapshots + STRAY_COHERENCE**2
    freedom = 2 * jnp.maximum(live - guess.points.shape[1], 1)

    def share(amplitudes: Array) -> Array:
        basis = orthonormalize(scaled(vectors, amplitudes[:, None]))[0]
        received = matmul(signal, basis)
        inside = matmul(adjoint(basis), received)
        outside = total(row_powers(project_out(basis, received)))
        power = total(diagonal(inside)) + total(noise * row_powers(basis))
        chance = power * (live - power) * background * chi_squared(freedom, _SELDOM) / freedom
        return (outside - chance) / jnp.maximum(total(row_powers(inside)), 1e-30)

    own_amplitudes = jnp.sqrt(jnp.maximum(diagonal(signal), 0))
    return lax.map(share, paired(weights, own_amplitudes)).min(0)


def is_elsewhere(mesh: Mesh, points: Array, others: Array) -> Array:
    """Which points ``(K, C, B)`` are some degrees away from all the others."""
    chart = mesh.chart
    if isinstance(chart, Line):
        apart = abs(chart.degrees(points)[0][:, None] - chart.degrees(others)[0][None])
        return (apart > _ELSEWHERE_DEGREES).all(1)
    first, second = (chart.frame(x).direction for x in (points, others))
    least = 1 if isinstance(chart, Box) else math.radians(_ELSEWHERE_DEGREES)
    return (separation(chart, first[:, :, None], second[:, None]) > least**2).all(1)


def rival_start(problem: Problem, given: Guess, weight: Array) -> tuple[Guess, Array]:
    """The guess with a source moved to the distant peak that best replaces it; and if to try it.

    `relocation` explains the ratios. ``weight`` turns a cost into a χ².
    """
    problem, guess = decorrelated(problem, given)
    mesh = problem.mesh
    steering, weights = whitened_model(problem, guess)[0], sensor_weights(problem, guess)

    def consider(source: Array, state: tuple[Array, Guess]) -> tuple[Array, Guess]:
        is_moved = indices(guess.log_powers) == source
        precision, filtered = precision_without(problem, guess, is_moved)
        gain, output = on_grid(problem, weights, (precision, filtered))
        is_free = is_elsewhere(mesh, mesh.points[:, :, None], guess.points[:, source][:, None])
        peaks = jnp.where(is_free, local_minima(mesh, gain / jnp.maximum(output, 1e-30)), jnp.inf)
        index = first_minimum(peaks).astype(jnp.int32)
        ratio, point = jnp.maximum(1 / peaks.min(0), _LEAST_RATIO), mesh.points[:, index]

        own = steering[:, source]
        own_filter = matmul(precision, own[:, None])[:, 0].conj()
        own_gain = total((own_filter * own).real)
        own_ratio = 1 + jnp.exp(guess.log_powers[source]) * own_gain
        hoped = (_OFF_GRID_ON_A_PLANE if len(mesh.axes) > 1 else _OFF_GRID_ON_A_LINE) * ratio
        lead = weight * (own_ratio - hoped - jnp.log(own_ratio / hoped))
        lead = jnp.where(hoped > own_ratio, -ratio / own_ratio, lead)
        power = (ratio - 1) / jnp.take_along_axis(gain, index[None], 0)[0]
        # A peak that could not pass for this source is a further source, and no rival.
        other = scaled(mesh.response.vectors(mesh.directions[:, index]), weights)
        leaked = power * abs2(total(own_filter * other)) / own_gain
        lead = jnp.where(leaked > _LEAST_LEAK * (own_ratio - 1), lead, jnp.inf)
        moved = guess._replace(
            points=jnp.where(is_moved[None], point[:, None], guess.points),
            log_powers=jnp.where(is_moved, jnp.log(power)[None], guess.log_powers),
        )
        return select(jnp.isfinite(peaks.min(0)) & (lead < state[0]), (lead, moved), state)

    lead, rival = repeat(len(guess.log_powers), consider, (weight + jnp.inf, guess))
    powers = given.log_powers if has_equal_powers(given) else rival.log_powers
    return given._replace(points=rival.points, log_powers=powers), lead < _SAFE_LEAD
