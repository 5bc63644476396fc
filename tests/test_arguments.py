"""An argument is read in one way, or a warning names both; a refusal names the argument."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from tests import reference

ARRAY, KEY, ANGLES, NOISE = jaxdoa.ula(8), jax.random.key(0), reference.ANGLES, reference.NOISE
COV, SAMPLES = reference.exact().astype("c8"), np.full((8, 9), 1j, "c8")
SUBSPACE = jaxdoa.Subspace(reference.steering(reference.LINE, ANGLES), np.ones(8), 0)
SCENARIO, TABLE = jaxdoa.Scenario(ARRAY, ANGLES, num_snapshots=9), np.linspace(-60, 60, 25)
SQUARE, PAIR = np.eye(8) + 0.5, np.array([[1, 0.9], [0.9, 1]])

AMBIGUOUS = {
    "noise of a draw": (lambda q: jaxdoa.draw_covariance(KEY, ARRAY, ANGLES, 1, q, 9), SQUARE),
    "noise of a bound": (lambda q: jaxdoa.crb(ARRAY, ANGLES, 1, q, 9), SQUARE),
    "noise to whiten by": (lambda q: jaxdoa.whitened_subspace([COV] * 8, q, 2), SQUARE),
    "noise of a beam": (lambda q: jaxdoa.beamform(SAMPLES, ARRAY, ANGLES, q), SQUARE),
    "gains": (
        lambda g: jaxdoa.negative_log_likelihood(COV, ARRAY, ANGLES, 1, 1, gains=g),
        SQUARE,
    ),
    "powers of two trials": (lambda p: jaxdoa.crb(ARRAY, [ANGLES] * 2, p, 1, 9), PAIR),
    "correlations of four trials": (
        lambda c: jaxdoa.draw_covariance(KEY, ARRAY, [[ANGLES] * 2] * 2, 1, 1, 9, correlation=c),
        PAIR,
    ),
    "pairs of angles": (lambda x: jaxdoa.matched_errors(x, PAIR), PAIR),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_two_readings_get_a_warning_under_vmap_too(name):
    function, value = AMBIGUOUS[name]
    for traced, given in (function, value), (jax.vmap(function), np.stack([value] * 3)):
        with pytest.warns(jaxdoa.AmbiguousShapeWarning, match="could also be") as caught:
            jax.eval_shape(traced, given)
        assert caught[0].filename == __file__


def test_the_ways_that_the_warnings_name_are_silent_and_differ():
    def bound(angles, powers, noise):
        return jaxdoa.crb(ARRAY, angles, powers, noise, 500)

    def expected(sources, noise):
        given = reference.LINE, ANGLES, sources, noise, 500, "stochastic"
        return reference.slepian_bangs(*given).diagonal()

    with warnings.catch_warnings():
        warnings.simplefilter("error", jaxdoa.AmbiguousShapeWarning)
        as_matrix = bound([ANGLES] * 2, PAIR + 0j, NOISE)
        as_powers = bound([ANGLES] * 2, PAIR[..., None] * np.eye(2, dtype=complex), NOISE)
        as_trials = bound(ANGLES, 1, SQUARE[..., None, :])
    np.testing.assert_allclose(as_matrix[1], expected(PAIR, NOISE), rtol=1e-3)
    np.testing.assert_allclose(as_powers[1], expected(np.diag(PAIR[1]), NOISE), rtol=1e-3)
    np.testing.assert_allclose(as_trials[3, 0], expected(np.eye(2), SQUARE[3]), rtol=1e-3)


CALLS = {
    jaxdoa.ula: (3,),
    jaxdoa.uca: (3, 0.4),
    jaxdoa.ura: (2, 2),
    jaxdoa.nested: (2, 2),
    jaxdoa.coprime: (2, 3),
    jaxdoa.SensorArray: ([0, 0.5],),
    jaxdoa.Manifold.from_table: (TABLE, reference.steering(reference.LINE, TABLE).T),
    jaxdoa.steering: (ARRAY, ANGLES),
    jaxdoa.sample_covariance: (SAMPLES,),
    jaxdoa.robust_covariance: (SAMPLES,),
    jaxdoa.spatial_smoothing: (COV, 3),
    jaxdoa.count_sources: (COV, 60),
    jaxdoa.estimate: (COV, ARRAY, 2, "ml"),
    jaxdoa.assess: (COV, ARRAY, ANGLES, 60),
    jaxdoa.spatial_spectrum: (COV, ARRAY, 2, "capon", ANGLES),
    jaxdoa.masked_subspace: (COV, 2),
    jaxdoa.whitened_subspace: (COV, NOISE, 2),
    jaxdoa.estimate_noise: (COV, SUBSPACE),
    jaxdoa.music_spectrum: (SUBSPACE, ARRAY, ANGLES),
    jaxdoa.find_peaks: (SUBSPACE, ARRAY),
    jaxdoa.find_nulls: (COV, ARRAY, 2),
    jaxdoa.crb: (ARRAY, ANGLES, 1, NOISE, 9),
    jaxdoa.music_variance: (ARRAY, ANGLES, 1, NOISE, 9),
    jaxdoa.negative_log_likelihood: (COV, ARRAY, ANGLES, 1, NOISE),
    jaxdoa.refine: (COV, ARRAY, ANGLES, NOISE),
    jaxdoa.simulate_snapshots: (KEY, SCENARIO, 3),
    jaxdoa.simulate_covariance: (KEY, SCENARIO, 3),
    jaxdoa.random_angles: (KEY, 2, 2),
    jaxdoa.draw_covariance: (KEY, ARRAY, ANGLES, 1, NOISE, 9),
    jaxdoa.draw_snapshots: (KEY, ARRAY, ANGLES, 1, NOISE, 9),
    jaxdoa.matched_errors: (ANGLES, ANGLES),
    jaxdoa.subspace_distance: (SUBSPACE, ARRAY, ANGLES),
    jaxdoa.beamform: (SAMPLES, ARRAY, ANGLES, NOISE),
    jaxdoa.estimate_wideband: (np.ones((3, 900)), [0, 0.05, 0.1], 16000, 1),
    jaxdoa.Scenario: (ARRAY, ANGLES),
    jaxdoa.RandomAngles: (2, (-60, 60), 5),
    jaxdoa.Imperfections: (),
}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
@pytest.mark.parametrize("nonsense", ["abc", [[1, 2], [3]]], ids=["text", "ragged"])
def test_a_refusal_names_the_argument(function, nonsense):
    signature = inspect.signature(function)
    good = signature.bind(*CALLS[function]).arguments
    for name, parameter in signature.parameters.items():
        if parameter.kind != parameter.VAR_KEYWORD:
            with pytest.raises(ValueError, match=name.replace("_", ".").rstrip("s")):
                jax.eval_shape(lambda name=name: function(**good | {name: nonsense}))


def test_a_count_for_each_trial_is_refused_by_name():
    with pytest.raises(ValueError, match=r"num_sources has shape \(3,\)"):
        jaxdoa.estimate([COV] * 3, ARRAY, np.full(3, 2))


def test_timing_refuses_what_a_sweep_does():
    for function in (jaxdoa.sweep, jaxdoa.time_methods):
        with pytest.raises(ValueError, match="scenario"):
            function(ARRAY, "snr", [0], progress=False)


def test_sources_may_fill_their_limits_exactly():
    np.testing.assert_allclose(jaxdoa.random_angles(KEY, 1, 3, (10, 10.2), 0.1), [[10, 10.1, 10.2]])


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_a_loss_takes_half_precision(half):
    slopes = jnp.array([300, 600, 6e4], half)  # Their squares overflow float16.
    clipped = jax.grad(lambda x: slopes @ jaxdoa.clip_trial_gradients(x))(jnp.zeros(3, half))
    np.testing.assert_allclose(clipped.astype(float), [300, 600, 6000], rtol=0.01)

    def loss(angles):
        errors = jaxdoa.matched_errors(angles, [2, 100], 360)
        return (errors**2).sum() + jaxdoa.subspace_distance(SUBSPACE, ARRAY, angles / 8)

    found, expected = (jax.jit(jax.grad(loss))(jnp.array([98, 356], x)) for x in (half, float))
    assert found.dtype == half
    np.testing.assert_allclose(found.astype(float), expected, rtol=0.01)
