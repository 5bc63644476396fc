import jax
import numpy as np
import pytest

from jaxdoa.linalg import eigen
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.pool import iterate_pooled
from jaxdoa.linalg.small import pack_hermitian
from tests import reference
from tests.reference import white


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
        return iterate_pooled(advance, (), needed, 0 * needed, needed >= 0, 60, 64)

    mapped = jax.tree.map(np.ravel, jax.jit(jax.vmap(run))(needed[:, None]))
    for progress in (jax.jit(run)(needed), mapped):
        np.testing.assert_array_equal(progress.state, np.minimum(needed, 60))
        np.testing.assert_array_equal(progress.iterations, np.minimum(needed, 60))
        np.testing.assert_array_equal(progress.has_ended, needed <= 60)


@pytest.mark.parametrize(
    ("size", "count", "dtype"),
    [(8, 2, "complex64"), (3, 2, "complex128"), (20, 5, "complex64"), (48, 3, "complex64")],
)
def test_each_eigensolver_agrees_with_lapack(size, count, dtype):
    matrices = reference.awkward_matrices(size, count)
    # Some have sources that stand out, as subspace iteration needs.
    sources = white(np.random.default_rng(0), 20, size, count)
    matrices[:20] += 9 * sources @ sources.conj().mT
    with jax.enable_x64(dtype == "complex128"):
        pairs = eigen.top_eigenpairs(
            pack_hermitian(np.moveaxis(matrices, 0, -1).astype(dtype)), count
        )
    reference.check_eigenpairs(matrices, pairs)
