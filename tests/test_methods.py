"""A method is one class and one line, and the rest of the package asks only its record."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from jaxdoa.beamformers.bartlett import Bartlett
from jaxdoa.beamformers.scan import Beamformer
from jaxdoa.linalg.small import matmul
from jaxdoa.methods.table import METHODS
from jaxdoa.search.spectrum import FormNull
from tests import reference

ARRAY, ANGLES = jaxdoa.ula(8), np.array([-20.0, 30.0])


class Squared(Beamformer):
    """The conventional beamformer of R²."""

    name = "squared"

    def null_of(self, mesh, cov):
        ceiling = cov.powers.sum(0)[None, None] ** 2
        form = jnp.eye(8)[..., None] - matmul(cov.matrix, cov.matrix) / ceiling
        return FormNull(mesh.response, form / 8, cov.is_live.astype(cov.scale.dtype))

    def power(self, cov, null, gain):
        return jnp.sqrt(1 - null) * cov.powers.sum(0)[None]


def test_a_new_method_serves_everywhere(monkeypatch):
    monkeypatch.setitem(METHODS, Squared.name, Squared())
    scenario = jaxdoa.Scenario(ARRAY, ANGLES)
    cov, grid = scenario.covariance(), np.arange(-90, 90, 0.01)
    powers = np.linalg.norm(cov @ reference.steering(reference.LINE, grid), axis=0) / np.sqrt(8)
    found = jaxdoa.estimate(cov, ARRAY, 2, "squared")
    np.testing.assert_allclose(found.angles, reference.highest_peaks(powers, grid, 2), atol=0.01)
    spectrum = jaxdoa.spatial_spectrum(cov, ARRAY, 2, "squared", grid[::1000])
    np.testing.assert_allclose(spectrum, powers[::1000], rtol=0.02)
    swept = jaxdoa.sweep(scenario, "snr", [10], ["squared"], trials=1, progress=False)
    assert found.ok and swept.column("squared", "rmse")[0] < 1
    with pytest.raises(ValueError, match="search"):
        jaxdoa.estimate(cov, ARRAY, 2, "squared", "root")
    # The disk's keys describe the package's own code alone.
    assert " at 0x" in repr(Squared()) and " at 0x" not in repr(Bartlett())


def test_nothing_branches_on_a_methods_name(root):
    for path in (root / "jaxdoa").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare) and "method" in ast.unparse(node):
                words = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                assert not words & set(METHODS), f"{path.name}:{node.lineno}"


def surrogates():
    """Hermitian, but no covariances: indefinite, with a negative diagonal, and with none."""
    noise = reference.white(np.random.default_rng(0), 8, 8)
    cov = reference.exact(angles=ANGLES, noise=0) + noise + noise.conj().T
    return np.stack([cov - 15 * np.eye(8), cov - 100 * np.eye(8), cov - np.diag(np.diag(cov))])


@pytest.mark.parametrize("method", ["music", "phase1", "minnorm"])
def test_eigenvectors_need_no_covariance(method):
    found = jaxdoa.estimate(surrogates().astype("c8"), ARRAY, 2, method)
    shifted = jaxdoa.estimate((surrogates() + 150 * np.eye(8)).astype("c8"), ARRAY, 2, method)
    assert not (found.status == jaxdoa.Status.INVALID_INPUT).any()
    np.testing.assert_allclose(found.angles, shifted.angles, atol=1e-3)
    if method == "music":
        for angles, matrix in zip(found.angles, surrogates(), strict=True):
            expected = reference.music_angles(np.linalg.eigh(matrix)[1][:, :-2], 2)
            np.testing.assert_allclose(angles, expected, atol=1e-3)


@pytest.mark.lengthy
def test_a_surrogate_has_its_gradient():
    change = reference.white(np.random.default_rng(1), 8, 8)
    matrix, change = surrogates()[1], change + change.conj().T

    def plain(step):
        return reference.music_angles(np.linalg.eigh(matrix + step * change)[1][:, :-2], 2).sum()

    slope = jax.grad(lambda x: jaxdoa.estimate(matrix + x * change, ARRAY, 2, "music").angles.sum())
    assert slope(0.0) == pytest.approx((plain(0.02) - plain(-0.02)) / 0.04, rel=0.01)
