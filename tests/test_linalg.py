import jax
import numpy as np
import pytest

from jaxdoa.linalg import eigen, small
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.pool import iterate_pooled
from tests.reference import white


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


@pytest.mark.parametrize(
    ("size", "count", "dtype"), [(8, 2, "complex64"), (3, 2, "complex128"), (20, 5, "complex64")]
)
def test_tuned_eigensolver_agrees_with_lapack(size, count, dtype):
    matrices = awkward_matrices(size, count)
    with jax.enable_x64(dtype == "complex128"):
        packed = small.pack(np.moveaxis(matrices, 0, -1).astype(dtype))
        values, vectors, has_gap = (
            np.moveaxis(np.asarray(x), -1, 0) for x in eigen.checked_eigenpairs(packed, count)
        )
    true = np.linalg.eigvalsh(matrices)[:, ::-1]
    tolerance = 100 * np.finfo(dtype).eps
    scale = abs(true).max(1, keepdims=True) + 1e-30
    assert (abs(values - true[:, :count]) <= tolerance * scale).all()
    assert (abs(matrices @ vectors - vectors * values[:, None]).max(1) <= tolerance * scale).all()
    assert abs(vectors.conj().mT @ vectors - np.eye(count)).max() < tolerance
    gap = (true[:, count - 1] - true[:, count]) / scale[:, 0]
    assert has_gap[gap > 2 * tolerance].all()
    assert not has_gap[gap < 1e-15].any()


def test_inverse_and_log_determinant():
    factors = white(np.random.default_rng(0), 30, 6, 12) * np.logspace(-3, 3, 6)[:, None]
    matrices = factors @ factors.conj().mT
    matrices[0] *= -1
    inverse, log_determinant = jax.jit(invert)(np.moveaxis(matrices, 0, -1).astype("complex64"))
    true = np.linalg.inv(matrices[1:])
    sizes = np.sqrt(np.einsum("bii->bi", true).real)
    error = (np.moveaxis(inverse, -1, 0)[1:] - true) / sizes[:, None] / sizes[:, :, None]
    assert abs(error).max() < 1e-5
    np.testing.assert_allclose(log_determinant[1:], np.linalg.slogdet(matrices[1:])[1], atol=1e-4)
    assert np.isnan(log_determinant[0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_phasor_is_accurate_to_rounding(dtype, x64):
    turns = np.linspace(-300, 300, 100_001).astype(dtype)
    true = np.exp(2j * np.pi * (turns.astype(float) % 1))
    assert abs(jax.jit(phasor)(turns) - true).max() < 8 * np.finfo(dtype).eps


def test_pool_gives_every_trial_its_own_number_of_steps():
    needed = np.random.default_rng(0).geometric(0.05, 700).astype(np.int32)

    def advance(_, goal, state):
        return state + 1, state + 1 >= goal

    def run(needed):
        return iterate_pooled(lambda x: x, advance, (), needed, 0 * needed, 60, needed.shape, 64)

    for progress in (jax.jit(run)(needed), jax.jit(jax.vmap(run))(needed)):
        np.testing.assert_array_equal(progress.state, np.minimum(needed, 60))
        np.testing.assert_array_equal(progress.iterations, np.minimum(needed, 60))
        np.testing.assert_array_equal(progress.has_ended, needed <= 60)
