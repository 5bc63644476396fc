"""Sharded batches, on four virtual devices in a process of their own."""

import subprocess
import sys

import pytest

PROGRAM = """
import re
import jax, numpy as np, jaxdoa
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests import reference

jax.config.update("jax_num_cpu_devices", 4)
array = jaxdoa.ula(4)
rng = np.random.default_rng(0)
x = reference.steering(array.positions, [20.0]) * reference.white(rng, 8, 1, 50)
x = (x + 0.1 * reference.white(rng, 8, 4, 50)).astype("complex64")
expected = [reference.music_angles(reference.algorithm1(r, 1)[1], 1, array.positions)
            for r in x @ x.conj().mT]

def angles(snapshots):
    return jaxdoa.estimate(jaxdoa.sample_covariance(snapshots), array, 1).angles

def check(function, given):
    program = jax.jit(function).lower(given).compile()
    assert not re.search("all-gather|all-to-all|collective-permute|all-reduce", program.as_text())
    found = program(given)
    assert found.sharding.shard_shape(found.shape)[0] == 2
    return np.asarray(found)

explicit = jax.make_mesh((4,), ("trials",))
automatic = jax.make_mesh((4,), ("trials",), (AxisType.Auto,))
spread, loose = (jax.device_put(x, NamedSharding(m, P("trials"))) for m in (explicit, automatic))
by_hand = jax.shard_map(angles, mesh=explicit, in_specs=P("trials"), out_specs=P("trials"))
for function, given in ((angles, spread), (angles, loose), (by_hand, spread)):
    np.testing.assert_allclose(check(function, given), expected, atol=0.01)
found = angles(loose)
assert found.sharding.shard_shape(found.shape) == (2, 1)
np.testing.assert_allclose(found, expected, atol=0.01)

scenario = jaxdoa.Scenario(array, [20.0])
plain = jaxdoa.sweep(scenario, "snr", [10], ["phase2"], 2, progress=False).rows
with jax.set_mesh(explicit):
    assert jaxdoa.sweep(scenario, "snr", [10], ["phase2"], 2, progress=False).rows == plain
    for function in (jax.vmap(angles), jax.grad(lambda x: angles(x).sum())):
        assert jax.eval_shape(function, spread).sharding.spec[0] == "trials"
    assert jax.eval_shape(angles, spread).sharding.spec[0] == "trials"
    assert np.asarray(angles(spread)).shape == (8, 1)

def spectrum(positions, basis):
    return jaxdoa.music_spectrum(jaxdoa.Subspace(basis, 1.0, 0), array.moved(positions), [9.0])[0]

each = jax.jit(jax.vmap(jax.grad(spectrum), (None, 0)))
with jax.set_mesh(explicit):
    found = each(array.positions, spread[..., :1])
assert found.sharding.shard_shape(found.shape) == (2, 4)
np.testing.assert_allclose(found, each(array.positions, x[..., :1]), rtol=1e-3, atol=1e-3)

second = jax.devices()[1]
for given in (x[0], x):
    covariance = jaxdoa.sample_covariance(jax.device_put(given, second))
    result = jaxdoa.estimate(covariance, array, 1)
    with jax.default_device(second):
        by_default = jaxdoa.sample_covariance(given)
    assert all(x.devices() == {second} for x in jax.tree.leaves((result, result.ok, by_default)))
"""


@pytest.mark.slow
def test_every_kind_of_mesh_gives_a_sharded_result_with_no_gather(root):
    assert subprocess.run([sys.executable, "-c", PROGRAM], cwd=root).returncode == 0
