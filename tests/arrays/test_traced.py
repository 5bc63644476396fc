"""A `Manifold` of a function is an ordinary pytree."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa

GAINS = np.array([1, 2, 3], "float32")
SUBSPACE = jaxdoa.Subspace(np.ones((3, 1)), np.ones(3), 0)


def response(angle, gains=GAINS):
    return gains * jnp.exp(1j * jnp.arange(3) * angle[0])


def manifold(function):
    return jaxdoa.Manifold(function, [(-2, 2)])


def structure(function):
    return jax.tree.structure(manifold(function))


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, *_: slope * change)
    return lambda angle: response(function(angle))


def test_the_same_steps_are_one_structure_and_any_others_are_not():
    assert structure(response) == structure(lambda t: response(t, 2 * GAINS))
    assert structure(with_slope(1.0)) == structure(with_slope(1.0))
    different = [
        *(response, with_slope(1.0), with_slope(2.0)),
        *(lambda t, x=x: response(x * t) for x in (1.5, 1.5000002)),
        *(lambda t, x=x: jax.jit(lambda t: response(t, x * GAINS))(t) for x in (2, 3)),
        lambda t: response(t)[::-1],
    ]
    structures = list(map(structure, different))
    assert all(structures.count(one) == 1 for one in structures)


def test_an_unjitted_training_loop_compiles_once(compilations):
    key = jax.random.key(0)

    def loss(scale):
        def jittered(angle):
            return response(scale * angle, 1 + 0 * jax.random.normal(key, (3,)))

        return jaxdoa.music_spectrum(SUBSPACE, manifold(jittered), [1.0])[0]

    def exact(scale):
        return 2 / (3 - (1 + 2 * np.cos(scale)) ** 2 / 3)

    for scale in (0.7, 0.8, 0.9):
        compilations.clear()
        slope = (exact(scale + 1e-5) - exact(scale - 1e-5)) / 2e-5
        assert jax.grad(loss)(scale) == pytest.approx(slope, rel=1e-4)
    assert not compilations


def test_it_keeps_no_tracer():
    def spectrum(gains):
        return jaxdoa.music_spectrum(SUBSPACE, manifold(lambda t: response(t, gains)), [1.0])

    with jax.checking_leaks():
        assert jax.eval_shape(spectrum, GAINS).shape == (1,)


def test_copies_and_pickles_keep_its_leaves():
    doubled = jax.tree.map(lambda x: 2 * x, manifold(functools.partial(response, gains=GAINS)))
    local = manifold(lambda t: 2 * response(t))
    for same in (pickle.loads(pickle.dumps(doubled)), copy.deepcopy(doubled), copy.deepcopy(local)):
        np.testing.assert_allclose(jaxdoa.steering(same, [0.0])[:, 0], 2 * GAINS)


def test_a_pickle_says_if_its_function_has_changed(monkeypatch):
    stored, old = pickle.dumps(manifold(response)), response
    monkeypatch.setitem(globals(), "response", lambda angle: 2 * old(angle))
    with pytest.warns(UserWarning, match="has changed"):
        pickle.loads(stored)
