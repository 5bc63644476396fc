"""Plain float64 NumPy and SciPy versions of the methods, which share no code with the library."""

import numpy as np
import scipy.linalg
import scipy.optimize

NOISE = np.array([1, 1, 1, 1, 1, 20, 30, 50.0])
ANGLES = np.array([-3.0, 6.0])
LINE = 0.5 * np.arange(8)


def steering(positions, angles):
    positions, angles = np.asarray(positions), np.deg2rad(angles)
    if positions.ndim == 1:
        return np.exp(2j * np.pi * np.outer(positions, np.sin(angles)))
    azimuth, elevation = angles.T
    flat = np.cos(elevation)
    toward = np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
    return np.exp(2j * np.pi * positions @ toward[: positions.shape[1]])


def power_at(snr, noise=NOISE):
    return 10 ** (snr / 10) / np.mean(1 / noise)


def exact(positions=LINE, angles=ANGLES, power=10.0, noise=NOISE):
    a = steering(positions, angles)
    sources = power if np.ndim(power) == 2 else np.diag(np.broadcast_to(power, len(angles)))
    return a @ sources @ a.conj().T + np.diag(np.broadcast_to(noise, len(a)))


def sampled(covariance, trials, snapshots=500, seed=0):
    """Wishart draws, for at least as many snapshots as sensors."""
    rng, size = np.random.default_rng(seed), len(covariance)
    factor = np.tril(white(rng, trials, size, size), -1)
    factor += np.eye(size) * np.sqrt(rng.gamma(snapshots - np.arange(size), size=(trials, 1, size)))
    coloured = np.linalg.cholesky(covariance) @ factor
    return coloured @ coloured.conj().mT / snapshots


def example1(snr, trials=5000):
    return sampled(exact(power=power_at(snr)), trials)


def white(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def rmse(angles, truth=ANGLES):
    return np.sqrt(np.mean((np.asarray(angles) - truth) ** 2))


def distance(first, second):
    """Degrees between (azimuth, elevation) pairs."""
    (a, b), (c, d) = (np.moveaxis(np.deg2rad(np.asarray(x, float)), -1, 0) for x in (first, second))
    haversine = np.sin((d - b) / 2) ** 2 + np.cos(b) * np.cos(d) * np.sin((c - a) / 2) ** 2
    return np.rad2deg(2 * np.arcsin(np.sqrt(haversine)))


def algorithm1(r, count):
    """The noise subspaces of both phases, the noise powers, and whether σ² was not positive."""
    powers = np.diag(r).real
    first = np.linalg.eigh(r - np.diag(powers))[1][:, :-count]
    projector, k = first @ first.conj().T, np.argmin(powers)
    least = ((r @ projector)[k, k] / projector[k, k]).real
    noise = least + powers - powers[k] if least > 0 else 1 / np.diag(np.linalg.inv(r)).real
    return first, scipy.linalg.eigh(r, np.diag(noise))[1][:, :-count], noise, least <= 0


def phase3_noise(r, count):
    ceiling = 1 / np.diag(np.linalg.inv(r)).real
    noise = np.clip(algorithm1(r, count)[2], 0.3 * ceiling, ceiling)
    whitened = r / np.sqrt(np.outer(noise, noise))
    rest = np.linalg.eigh(whitened)[1][:, :-count]
    projector = rest @ rest.conj().T
    factors = np.linalg.solve(abs(projector) ** 2, np.diag(projector @ whitened @ projector).real)
    return noise * np.maximum(factors, 0.1)


def baseline_step(method, r, noise, count):
    """The next noise powers, and the cost of these."""
    if method == "imlse":
        values, vectors = np.linalg.eigh(r / np.sqrt(np.outer(noise, noise)))
        values, vectors = np.maximum(values[-count:], 1), vectors[:, -count:]
        loadings = np.sqrt(noise)[:, None] * vectors * np.sqrt(values - 1)
        cost = np.log(noise).sum() + (np.diag(r).real / noise).sum()
        cost += count - (values - np.log(values)).sum()
    else:
        values, vectors = np.linalg.eigh(r - np.diag(noise))
        values = np.maximum(values[-count:], 0)
        loadings = vectors[:, -count:] * np.sqrt(values)
        cost = np.linalg.norm(r - np.diag(noise)) ** 2 - (values**2).sum()
    return np.diag(r - loadings @ loadings.conj().T).real, cost


def music_angles(noise_subspace, count, positions=LINE):
    def null(angles):
        return (abs(noise_subspace.conj().T @ steering(positions, np.atleast_1d(angles))) ** 2).sum(
            0
        )

    grid = np.arange(-90, 90, 0.1)
    values = null(grid)
    minima = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    deepest = minima[np.argsort(values[minima])[:count]]
    brackets = (tuple(grid[index - 1 : index + 2]) for index in deepest)
    return np.sort([scipy.optimize.brent(lambda x: null(x)[0], brack=b) for b in brackets])


def root_music_angles(noise_subspace, count):
    projector, size = noise_subspace @ noise_subspace.conj().T, len(noise_subspace)
    roots = np.roots([np.trace(projector, lag) for lag in range(size - 1, -size, -1)])
    inside = roots[abs(roots) < 1]
    return np.sort(
        np.rad2deg(np.arcsin(np.angle(inside[np.argsort(-abs(inside))[:count]]) / np.pi))
    )


def esprit_angles(signal_subspace):
    """By least squares, for a line at half a wavelength."""
    shift = np.linalg.lstsq(signal_subspace[:-1], signal_subspace[1:])[0]
    return np.sort(np.rad2deg(np.arcsin(np.angle(np.linalg.eigvals(shift)) / np.pi)))


def learned_powers(r, grid, method, steps):
    """The power of a source in any direction, after IAA or SBL with a noise power a sensor."""
    a, size = np.hstack([steering(LINE, grid), np.eye(len(r))]), len(r)

    def beams(vectors, model):
        solved = np.linalg.solve(model, vectors)
        return (vectors.conj() * solved).sum(0).real, (solved.conj() * (r @ solved)).sum(0).real

    powers = np.divide(*beams(a, np.eye(size))[::-1])
    model = np.eye(size)
    if method == "sbl":
        powers[:-size] *= np.trace(r).real / powers[:-size].sum() / size
        powers[-size:] = 1 / np.linalg.inv(r).diagonal().real
        model = (a * powers) @ a.conj().T
    for _ in range(steps):
        gain, output = beams(a, model)
        powers = powers * output / gain if method == "sbl" else output / gain**2
        model = (a * powers) @ a.conj().T
    gain, output = beams(steering(LINE, np.arange(-89, 89, 0.002)), model)
    return powers[:-size], output / gain**2


def highest_peaks(values, grid, count):
    inner = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]))
    return np.sort(grid[inner[np.argsort(-values[inner])[:count]]])


def slepian_bangs(positions, angles, sources, noise, snapshots, model, unknown_gains=False):
    """The bound on the flattened angles, from differences of C over every real parameter."""
    angles, count, size = np.asarray(angles, float), len(angles), len(positions)

    def along(index, function):
        step = 1e-5 * np.eye(angles.size)[index].reshape(angles.shape)
        return (function(angles + step) - function(angles - step)) / 2e-5

    a = steering(positions, angles)
    if model == "deterministic":
        # The mean is A S, where S has the sample covariance P and is unknown.
        waveforms = np.linalg.cholesky(sources) * np.sqrt(snapshots)
        means = [along(i, lambda x: steering(positions, x) @ waveforms) for i in range(angles.size)]
        units = np.eye(count**2).reshape(-1, count, count)
        means = np.array(means + [a @ unit * phase for unit in units for phase in (1, 1j)])
        flat = (means / np.sqrt(np.broadcast_to(noise, size))[:, None]).reshape(len(means), -1)
        fisher = 2 * (flat.conj() @ flat.T).real
    else:
        changes = [along(i, lambda x: exact(positions, x, sources, 0)) for i in range(angles.size)]
        for i in range(count):
            for j in range(count) if model == "stochastic" else [i]:
                outer = np.outer(a[:, i], a[:, j].conj()) * (1j if i > j else 1)
                changes.append(outer + outer.conj().T)
        changes += list(map(np.diag, np.eye(size))) if np.ndim(noise) else [np.eye(size)]
        for unit in np.eye(size)[1:] if unknown_gains else ():
            changes.append((unit[:, None] + unit) * exact(positions, angles, sources, 0))
        solved = np.linalg.solve(exact(positions, angles, sources, noise), np.array(changes))
        fisher = snapshots * np.einsum("iab,jba->ij", solved, solved).real
    return np.linalg.inv(fisher)[: angles.size, : angles.size]


def bound(covariance_arguments, model, positions=LINE):
    angles, power, noise = covariance_arguments
    sources = power if np.ndim(power) == 2 else np.diag(np.broadcast_to(power, len(angles)))
    return np.sqrt(slepian_bangs(positions, angles, sources, noise, 500, model).diagonal().mean())


def example1_bound(snr, model):
    return bound((ANGLES, power_at(snr), NOISE), model)


def awkward_matrices(size, count):
    """Random spectra; ties and near ties within the top, and at its edge; and sparse matrices."""
    rng = np.random.default_rng(size)
    values = np.sort(rng.normal(size=(200, size)))[:, ::-1].copy()
    values[40:120, :count] = values[40:120, :1] + np.logspace(-9, -1, 80)[:, None] * rng.random(
        (80, count)
    )
    values[120:140, count:] = values[120:140, -1:]
    values[140:150, count] = values[140:150, count - 1]
    values[150:160] *= np.logspace(-15, 15, 10)[:, None]
    vectors = np.linalg.qr(white(rng, 200, size, size))[0]
    vectors[160:180] = np.eye(size)[rng.permutation(size)]
    matrices = (vectors * values[:, None]) @ vectors.conj().mT
    matrices[-2:] = np.zeros((size, size)), np.eye(size)
    return matrices


def check_eigenpairs(matrices, pairs):
    """The library's, with trials last, against LAPACK's."""
    values, vectors, has_gap = (np.moveaxis(np.asarray(x), -1, 0) for x in pairs)
    true, count = np.linalg.eigvalsh(matrices)[:, ::-1], values.shape[1]
    tolerance = 100 * np.finfo(values.dtype).eps
    scale = abs(true).max(1, keepdims=True) + 1e-30
    assert (abs(values - true[:, :count]) <= tolerance * scale).all()
    assert (abs(matrices @ vectors - vectors * values[:, None]).max(1) <= tolerance * scale).all()
    assert abs(vectors.conj().mT @ vectors - np.eye(count)).max() < tolerance
    gap = (true[:, count - 1] - true[:, count]) / scale[:, 0]
    assert has_gap[gap > 2 * tolerance].all()
    assert not has_gap[gap < 1e-15].any()


def random_scenes(rng, positions, count, trials, snapshots=100, gains_db=0):
    """Covariances and angles. Noise powers span 17 dB, sources 10 dB, and the SNR -10 to 30 dB."""
    size, shape = len(positions), (trials, count)
    if np.ndim(positions) == 1:
        angles = np.sort(rng.uniform(-60, 60, shape))
    else:
        angles = np.stack([np.sort(rng.uniform(0, 360, shape)), rng.uniform(10, 70, shape)], -1)
    noise, powers = 10 ** rng.uniform(0, 1.7, (trials, size, 1)), 10 ** rng.random((*shape, 1))
    levels = 10 ** rng.uniform(-1, 3, (trials, 1, 1)) / (1 / noise).mean(1, keepdims=True)
    powers *= levels * count / powers.sum(1, keepdims=True).clip(1)
    gains = 10 ** (gains_db * rng.uniform(-1, 1, noise.shape) / 20)
    vectors = gains * np.array([steering(positions, own) for own in angles])
    x = vectors @ (np.sqrt(powers) * white(rng, *shape, snapshots))
    x += np.sqrt(noise) * white(rng, trials, size, snapshots)
    return (x @ x.conj().mT / snapshots).astype("complex64"), angles


def coupled_response(positions, azimuths):
    """``(G, M)`` for a circle of outward cardioids, each of which leaks into its neighbours."""
    a = steering(positions, np.column_stack([azimuths, np.zeros(len(azimuths))])).T
    facing = np.arctan2(positions[:, 1], positions[:, 0])
    a *= 1 + 0.5 * np.cos(np.deg2rad(azimuths)[:, None] - facing)
    return a + (0.2 + 0.2j) * (np.roll(a, 1, 1) + np.roll(a, -1, 1))


def separated_scenes(rng, respond, limits, count, trials, snr, snapshots=50, apart=4):
    """Equal sources in unit noise, whose first angles are some degrees apart."""
    low, high = np.transpose(limits)
    angles = rng.uniform(low, high, (trials, count, len(low)))
    room = high[0] - low[0] - apart * (count - 1)
    angles[..., 0] = (
        low[0] + np.sort(rng.uniform(0, room, (trials, count))) + apart * np.arange(count)
    )
    vectors = respond(angles)
    x = vectors @ white(rng, trials, count, snapshots) * 10 ** (snr / 20)
    x += white(rng, *x.shape)
    return x @ x.conj().mT / snapshots, angles


def responder(positions):
    """From angles ``(B, L, K)`` to steering vectors ``(B, M, L)``."""

    def respond(angles):
        flat = angles.reshape(-1, angles.shape[-1])
        vectors = steering(positions, flat[:, 0] if np.ndim(positions) == 1 else flat)
        return vectors.reshape(-1, *angles.shape[:2]).swapaxes(0, 1)

    return respond


def scored_cost(covariances, respond, angles, powers, noise, steps=40):
    """``ln det C + tr(C⁻¹ R)`` after damped Fisher scoring from these, for uncorrelated sources."""
    (trials, count, axes), size = angles.shape, covariances.shape[-1]

    def evaluated(x):
        angles, powers = (
            x[:, : count * axes].reshape(-1, count, axes),
            np.exp(x[:, -size - count : -size]),
        )
        noise = np.exp(x[:, -size:, None, None]) * (np.eye(size)[:, None] * np.eye(size)[..., None])
        here, *moved = (
            np.einsum("bml,bnl,bl->blmn", a, a.conj(), powers)
            for a in map(respond, [angles, *(angles + 1e-6 * unit for unit in np.eye(axes))])
        )
        slopes = (np.stack(moved, 2) - here[:, :, None]).reshape(trials, -1, size, size) / 1e-6
        model = here.sum(1) + noise.sum(1)
        inverse = np.linalg.inv(model)
        solved = inverse[:, None] @ np.concatenate([slopes, here, noise], 1)
        rows, ratio = solved.reshape(trials, x.shape[1], -1), inverse @ covariances
        gradient = (rows @ (np.eye(size) - ratio).mT.reshape(trials, -1, 1)).real
        fisher = (rows @ solved.mT.reshape(rows.shape).mT).real
        return x, np.linalg.slogdet(model)[1] + np.trace(ratio, 0, 1, 2).real, gradient, fisher

    logarithms = [
        np.log(np.broadcast_to(x, (trials, n))) for x, n in ((powers, count), (noise, size))
    ]
    best, damping = (
        evaluated(np.hstack([angles.reshape(trials, -1), *logarithms])),
        np.full(trials, 0.1),
    )
    for _ in range(steps):
        x, cost, gradient, fisher = best
        ridge = damping[:, None, None] * (fisher + 0.01) * np.eye(x.shape[1])
        trial = evaluated(x - np.linalg.solve(fisher + ridge, gradient)[..., 0].clip(-2, 2))
        is_better = trial[1] < cost
        best = [np.where(is_better, new.T, old.T).T for new, old in zip(trial, best, strict=True)]
        damping = np.where(is_better, np.maximum(damping / 4, 1e-5), damping * 6)
    return best[1]


def missed(covariances, respond, truth, snr, result):
    """Which answers end more than 0.02 above the likelihood's maximum near the truth."""
    angles, noise = (
        np.asarray(result.angles, float).reshape(truth.shape),
        np.asarray(result.noise, float),
    )
    vectors = respond(angles)
    # The powers that go with the answer, by the fixed point of the likelihood.
    powers = np.full(angles.shape[:2], 10 ** (snr / 10))
    for _ in range(30):
        model = (vectors * powers[:, None]) @ vectors.conj().mT + noise[:, None] * np.eye(
            noise.shape[1]
        )
        solved = np.linalg.solve(model, vectors)
        powers *= (
            (solved.conj() * (covariances @ solved)).sum(1) / (solved.conj() * vectors).sum(1)
        ).real ** 0.5
    found = scored_cost(covariances, respond, angles, powers, noise)
    return found > scored_cost(covariances, respond, truth, 10 ** (snr / 10), 1.0) + 0.02


def coupled_pairs(coefficient=0.8):
    """Example 1's noise, correlated between sensors 0 and 1, 2 and 3, and so on."""
    return np.kron(np.eye(4), [[1, coefficient], [coefficient, 1]]) * np.sqrt(
        np.outer(NOISE, NOISE)
    )


def block_noise():
    """Of Esfandiari's scenario for a line of 20, and the sizes of its blocks."""

    def block(size, power, decay):
        return power * np.exp(-decay * np.subtract.outer(*[np.arange(size)] * 2) ** 2)

    blocks = block(4, 5, 0.7), 10, 3, 2, 3, 1, block(3, 3, 1), 7, 5, 4, 7, 1, 1, block(2, 1, 0.5)
    return scipy.linalg.block_diag(*blocks), [len(np.atleast_1d(x)) for x in blocks]


def block_noise_subspace(r, count, sizes, steps=5):
    """Esfandiari's iteration for block noise: the last generalized eigenvectors."""
    q, ends = np.diag(r.diagonal()), np.cumsum([0, *sizes])
    for _ in range(steps):
        u = scipy.linalg.eigh(r, q)[1][:, :-count]
        g = u @ u.conj().T
        both = r @ g + g @ r
        for own in map(slice, ends[:-1], ends[1:]):
            values, vectors = np.linalg.eigh(both[own, own])
            side = (vectors * values.clip(1e-9 * abs(values).max())) @ vectors.conj().T
            q[own, own] = scipy.linalg.solve_continuous_lyapunov(g[own, own], side)
    return scipy.linalg.eigh(r, q)[1][:, :-count]


def structured_bound(
    positions, angles, sources, noise, snapshots, model, mask=None, equal_powers=False, gains=False
):
    """`slepian_bangs` for a full Q, of which a mask is unknown; or with None, only its scale."""
    angles, count, size = np.asarray(angles, float), len(angles), len(noise)
    steps = 1e-5 * np.eye(angles.size).reshape(-1, *angles.shape)
    a, signal = steering(positions, angles), exact(positions, angles, sources, 0)

    def hermitian(x, y, is_imaginary):
        outer = np.outer(x, y.conj()) * (1j if is_imaginary else 1)
        return outer + outer.conj().T

    changes = [
        (exact(positions, angles + x, sources, 0) - exact(positions, angles - x, sources, 0)) / 2e-5
        for x in steps
    ]
    pairs = np.ndindex(count, count) if model == "stochastic" else [(i, i) for i in range(count)]
    changes += [signal] if equal_powers else [hermitian(*a.T[[i, j]], i > j) for i, j in pairs]
    units = np.eye(size)
    changes += (
        [noise] if mask is None else [hermitian(*units[x], x[0] > x[1]) for x in np.argwhere(mask)]
    )
    changes += [(unit[:, None] + unit) * signal for unit in units[1:] if gains]
    solved = np.linalg.solve(signal + noise, np.array(changes))
    fisher = snapshots * np.einsum("iab,jba->ij", solved, solved).real
    return np.linalg.inv(fisher).diagonal()[: angles.size]
