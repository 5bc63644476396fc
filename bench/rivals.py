"""The other ways to do the job, each for a half-wavelength ULA and written with care."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

DENSE_GRID = np.linspace(-90, 90, 3601)


def _phase2_weighted_basis(xp: Any, cov: Any, count: int) -> tuple[Any, Any]:
    """Algorithm 1 on a batch, in NumPy or JAX: ``Q^-1/2 U`` and ``tr Q⁻¹``."""
    eye = xp.eye(cov.shape[-1], dtype=bool)
    powers = xp.diagonal(cov, axis1=-2, axis2=-1).real
    signal = xp.linalg.eigh(xp.where(eye, 0, cov))[1][..., -count:]
    quietest = powers.argmin(-1)[..., None]
    numerators = powers - ((cov @ signal) * signal.conj()).real.sum(-1)
    least = xp.take_along_axis(numerators / (1 - (abs(signal) ** 2).sum(-1)), quietest, -1)
    noise = least + powers - powers.min(-1, keepdims=True)
    if xp is np:
        rows = least[:, 0] <= 0
        noise[rows] = 1 / np.diagonal(np.linalg.inv(cov[rows]), axis1=-2, axis2=-1).real
    else:
        noise = xp.where(least > 0, noise, 1 / xp.diagonal(xp.linalg.inv(cov)).real)
    weights = noise[..., None] ** -0.5
    signal = xp.linalg.eigh(weights * cov * weights.mT)[1][..., -count:]
    return weights * signal, (1 / noise).sum(-1, keepdims=True)


def numpy_phase2(cov: np.ndarray, count: int) -> np.ndarray:
    """Batched LAPACK; the spectrum by one product on 64 M points, and a parabola at each peak."""
    size = cov.shape[-1]
    sines = np.linspace(-1, 1, 64 * size + 1)
    table = np.exp(1j * np.pi * np.outer(np.arange(size), sines)).astype(cov.dtype)
    found = []
    for chunk in np.array_split(cov, 1 + len(cov) * len(sines) * count // 2**19):
        if not len(chunk):
            continue
        basis, whole = _phase2_weighted_basis(np, chunk, count)
        inside = (basis.mT.conj().reshape(-1, size) @ table).reshape(len(chunk), count, -1)
        null = whole - (inside.real**2 + inside.imag**2).sum(1)
        middle = null[:, 1:-1]
        minima = np.where((middle < null[:, :-2]) & (middle <= null[:, 2:]), middle, np.inf)
        index = 1 + np.argpartition(minima, count - 1)[:, :count]
        before, at, after = (np.take_along_axis(null, index + k, 1) for k in (-1, 0, 1))
        shift = ((before - after) / (2 * (before + after - 2 * at))).clip(-1, 1)
        found.append(np.arcsin(sines[index] + shift * (sines[1] - sines[0])))
    return np.sort(np.rad2deg(np.concatenate(found)))


def plain_vmap(cov: jax.Array, count: int) -> jax.Array:
    """Phase 2 as one would first write it: `vmap` over `eigh`, and a grid of 0.05 degrees."""
    table = np.exp(1j * np.pi * np.outer(np.arange(cov.shape[-1]), np.sin(np.deg2rad(DENSE_GRID))))

    def one(cov: jax.Array) -> jax.Array:
        basis, whole = _phase2_weighted_basis(jnp, cov, count)
        null = whole - (abs(basis.T.conj() @ table) ** 2).sum(0)
        is_minimum = (null[1:-1] < null[:-2]) & (null[1:-1] <= null[2:])
        index = jax.lax.top_k(jnp.where(is_minimum, -null[1:-1], -jnp.inf), count)[1]
        return jnp.sort(jnp.asarray(DENSE_GRID)[index + 1])

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(cov)


def as_doa_py_input(cov: np.ndarray) -> np.ndarray:
    """doa_py takes snapshots, with the opposite sign of phase. These 2M have the covariance."""
    factor = np.linalg.cholesky(np.asarray(cov).conj())
    return np.concatenate([factor, -factor], axis=-1)


def doa_py_methods(size: int, count: int) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Its MUSIC and root-MUSIC, trial by trial, as it has no batches; none if it is absent."""
    if importlib.util.find_spec("doa_py") is None:
        print('doa_py is left out; pip install ".[bench]" adds it\n')
        return {}
    from doa_py import algorithm, arrays
    from scipy.signal import find_peaks

    settings = {
        "num_signal": count,
        "array": arrays.UniformLinearArray(size, 0.5),
        "signal_fre": 3e8,
    }

    def music(snapshots: np.ndarray) -> np.ndarray:
        spectrum = algorithm.music(snapshots, angle_grids=DENSE_GRID, **settings)
        peaks = find_peaks(spectrum)[0]
        return np.resize(DENSE_GRID[peaks[np.argsort(-spectrum[peaks])]], count)

    root_music = functools.partial(algorithm.root_music, **settings)
    return {
        "doa_py root-MUSIC": lambda batch: np.array([root_music(x) for x in batch]),
        "doa_py MUSIC": lambda batch: np.array([music(x) for x in batch]),
    }
