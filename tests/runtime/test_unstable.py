"""A JAX that has lost its experimental interfaces costs speed, and nothing else."""

import re
import subprocess
import sys

import pytest

PROGRAM = """
import importlib, sys
import jax, numpy as np

for path in sys.argv[2:]:
    module, _, name = path.rpartition(".")
    vars(importlib.import_module(module)).pop(name, None)

compile, values = jax.stages.Lowered.compile, type(jax.config).values.fget

def without_options(self, options=None):
    if options:
        raise RuntimeError("No such compile option")
    return compile(self)

jax.stages.Lowered.compile = without_options
del type(jax.config).jax_threefry_partitionable
type(jax.config).values = property(
    lambda self: {k: v for k, v in values(self).items() if k != "jax_threefry_partitionable"})

import jaxdoa
from tests import reference

jaxdoa.enable_cache(sys.argv[1])
array, jnp = jaxdoa.ula(3), jax.numpy
batch = np.stack([reference.exact(array.positions, [20.0], noise=1.0)] * 20)
assert np.allclose(jaxdoa.estimate(batch, array, 1, "phase2", "esprit").angles, 20, atol=0.01)

def gain(scale):
    manifold = jaxdoa.Manifold(lambda t: jnp.exp(1j * scale * t * jnp.arange(3)), [(-2, 2)])
    subspace = jaxdoa.Subspace(np.ones((20, 3, 1)), 1.0, 0)
    return jaxdoa.music_spectrum(subspace, manifold, [1.0])[0, 0]

exact = lambda scale: 2 / (3 - (1 + 2 * jnp.cos(scale)) ** 2 / 3)
assert np.isclose(jax.jit(jax.grad(gain))(0.7), jax.grad(exact)(0.7), rtol=1e-4)
jax.jit(lambda r: jaxdoa.masked_subspace(r, 1)).trace(batch).lower(lowering_platforms=("tpu",))
"""
HINTS = [
    "jax.extend.core.ClosedJaxpr",
    "jax.extend.backend.register_backend_cache",
    "jax.experimental.layout.with_layout_constraint",
    "jax.experimental.xla_metadata.xla_metadata_call",
    "jax.experimental.serialize_executable.serialize",
    "jax.make_user_context",
    "jax.lax.empty",
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "gone", [HINTS, pytest.param(["jax.extend.core.Primitive"], marks=pytest.mark.lengthy)]
)
def test_estimates_and_gradients_without_them(gone, root, tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "cache", *gone]
    assert subprocess.run(command, cwd=root).returncode == 0


def test_one_module_holds_them_all(root):
    pattern = re.compile(r"jax\.(experimental|extend|interpreters|_src)")
    files = [x.name for x in (root / "jaxdoa").rglob("*.py") if pattern.search(x.read_text())]
    assert files == ["unstable.py"]
