"""Every public function of arrays, under every transformation. A new function gets a row."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from jaxdoa import experiments
from tests import reference
from tests.reference import white

RNG = np.random.default_rng(0)
LINE, CIRCLE, SPARSE = jaxdoa.ula(5), jaxdoa.uca(5, 0.45), jaxdoa.nested(2, 2)
ANGLES, POWERS, NOISE = np.array([-15.0, 25.0]), np.array([30.0, 40.0]), np.linspace(1, 3, 5)
SCENARIO, PROBES = jaxdoa.Scenario(LINE, ANGLES, num_snapshots=9), np.array([-40.0, 3.0])


def snapshots_of(positions, angles):
    signal = 6 * reference.steering(positions, np.array(angles)) @ white(RNG, len(angles), 60)
    return signal + np.sqrt(NOISE[: len(signal), None]) * white(RNG, len(signal), 60)


def covariance(snapshots):
    """A change of the snapshots keeps it Hermitian."""
    return jnp.matmul(snapshots, snapshots.conj().T, precision="highest") / snapshots.shape[1]


X = snapshots_of(LINE.positions, ANGLES)
BASIS = reference.steering(LINE.positions, ANGLES) + 0.05 * white(RNG, 5, 2)
VOICE = RNG.normal(size=600)
SOUND = np.stack([np.roll(VOICE, -m) for m in range(3)]) + 0.1 * RNG.normal(size=(3, 600))
TABLE_ANGLES = np.linspace(-60, 60, 13)


def estimate(method, search="grid", **options):
    def function(snapshots, spacing):
        # The searches without a grid need the array to stay uniform.
        array = LINE.moved(jnp.cumsum(jnp.broadcast_to(spacing, 5)))
        return jaxdoa.estimate(covariance(snapshots), array, 2, method, search, **options)

    return function, X, np.full(5 if search == "grid" else 1, 0.5)


def in_subspace(function):
    return (lambda u, w: function(jaxdoa.Subspace(u, w, 0))), BASIS, 1 + 0.05 * NOISE


def bound(function):
    def of(positions, *model):
        return function(LINE.moved(positions), *model)

    return of, LINE.positions, ANGLES, POWERS, NOISE, np.array(100.0)


def spectrum(method):
    return (lambda x: jaxdoa.spatial_spectrum(covariance(x), LINE, 2, method, PROBES)), X


def through_manifold(gains):
    def response(angle):
        return gains * jnp.exp(1j * jnp.pi * jnp.arange(5) * jnp.sin(jnp.deg2rad(angle[0])))

    manifold = jaxdoa.Manifold(response, [(-60, 60)], [3])
    return jaxdoa.find_peaks(jaxdoa.Subspace(BASIS, np.ones(5), 0), manifold)


def simulated(function):
    return (lambda seed: function(jax.random.key(seed), SCENARIO, 3)), np.uint32(7)


def drawn(function):
    def of(positions, angles, powers, noise, correlation):
        scene = LINE.moved(positions), angles, powers, noise, 3
        return function(jax.random.key(0), *scene, correlation=correlation)

    return of, LINE.positions, ANGLES, POWERS, NOISE, np.array(0.3 + 0.4j)


# Each row is a function and its arguments, under the public name that it covers.
ROWS = {
    "ula": (lambda spacing: jaxdoa.ula(3, spacing), np.array(0.4)),
    "uca": (lambda radius: jaxdoa.uca(3, radius), np.array(0.4)),
    "ura": (lambda spacing: jaxdoa.ura(2, 2, spacing), np.array(0.4)),
    "SensorArray": (jaxdoa.SensorArray, CIRCLE.positions),
    "Manifold": (through_manifold, 1 + 0.02 * white(RNG, 5)),
    "Manifold of a table": (
        lambda table: jaxdoa.steering(jaxdoa.Manifold.from_table(TABLE_ANGLES, table), ANGLES),
        reference.steering(LINE.positions, TABLE_ANGLES).T,
    ),
    "steering": (lambda p, angles: jaxdoa.steering(LINE.moved(p), angles), LINE.positions, ANGLES),
    "sample_covariance": (jaxdoa.sample_covariance, X),
    "robust_covariance": (jaxdoa.robust_covariance, X),
    "spatial_smoothing": (lambda x: jaxdoa.spatial_smoothing(covariance(x), 3), X),
    "count_sources": (lambda x: jaxdoa.count_sources(covariance(x), 60), X),
    "estimate music": estimate("music", "esprit"),
    "estimate phase1": estimate("phase1", "root"),
    "estimate phase2": estimate("phase2"),
    "estimate phase3": estimate("phase3", "esprit"),
    "estimate imlse": estimate("imlse", "esprit", tolerance=1e-12),
    "estimate ilsse": estimate("ilsse", "esprit", tolerance=1e-12),
    "estimate ml": estimate("ml", "esprit", tolerance=1e-12),
    "estimate ml with a mask": estimate(
        "ml", "esprit", tolerance=1e-12, noise_model="blocks:2,1,2"
    ),
    "estimate in a known noise": (
        lambda x, n: jaxdoa.estimate(covariance(x), LINE, 2, noise_covariance=covariance(n)),
        *(X, white(np.random.default_rng(1), 5, 30)),
    ),
    "estimate sbl": estimate("sbl", tolerance=1e-12),
    "estimate bartlett": estimate("bartlett"),
    "estimate capon": estimate("capon"),
    "estimate minnorm": estimate("minnorm"),
    "estimate wsf": estimate("wsf", "esprit", tolerance=1e-12),
    "estimate iaa": estimate("iaa"),
    "estimate coarray": (
        lambda x: jaxdoa.estimate(covariance(x), SPARSE, 2, "coarray", "esprit"),
        snapshots_of(SPARSE.positions, ANGLES),
    ),
    "estimate in two angles": (
        lambda x, p: jaxdoa.estimate(covariance(x), jaxdoa.SensorArray(p), 2, "music"),
        snapshots_of(CIRCLE.positions, [[60, 30], [200, 55]]),
        CIRCLE.positions,
    ),
    "estimate_wideband": (
        lambda x, p, speed: jaxdoa.estimate_wideband(
            x, p / 100, 16000, 1, band=(850, 3400), speed=speed, frame_size=32
        ),
        *(SOUND, np.array([0, 5, 10.1]), np.array(343.0)),
    ),
    "assess": (lambda x, angles: jaxdoa.assess(covariance(x), LINE, angles, 60), X, ANGLES),
    "spatial_spectrum bartlett": spectrum("bartlett"),
    "spatial_spectrum capon": spectrum("capon"),
    "masked_subspace": (lambda x: jaxdoa.masked_subspace(covariance(x), 2), X),
    "whitened_subspace": (lambda x, q: jaxdoa.whitened_subspace(covariance(x), q, 2), X, NOISE),
    "estimate_noise": (
        lambda x, u: jaxdoa.estimate_noise(covariance(x), jaxdoa.Subspace(u, 1.0, 0)),
        X,
        BASIS,
    ),
    "music_spectrum": in_subspace(lambda subspace: jaxdoa.music_spectrum(subspace, LINE, PROBES)),
    "find_peaks": in_subspace(lambda subspace: jaxdoa.find_peaks(subspace, LINE)),
    "find_nulls": (
        lambda x, p: jaxdoa.find_nulls(-covariance(x), LINE.moved(p), 2),
        *(X, LINE.positions),
    ),
    "crb": bound(jaxdoa.crb),
    "music_variance": bound(jaxdoa.music_variance),
    "negative_log_likelihood": (
        lambda x, p, *model: jaxdoa.negative_log_likelihood(covariance(x), LINE.moved(p), *model),
        *(X, LINE.positions, ANGLES, POWERS, NOISE),
    ),
    "refine": (
        lambda x, *start: jaxdoa.refine(covariance(x), LINE, *start, steps=3),
        X,
        ANGLES,
        NOISE,
    ),
    "simulate_snapshots": simulated(jaxdoa.simulate_snapshots),
    "simulate_covariance": simulated(jaxdoa.simulate_covariance),
    "random_angles": (
        lambda limits, gap: jaxdoa.random_angles(jax.random.key(0), 2, 3, limits, gap, period=180),
        *(np.array([-85.0, 85.0]), np.array(20.0)),
    ),
    "draw_covariance": drawn(jaxdoa.draw_covariance),
    "draw_snapshots": drawn(jaxdoa.draw_snapshots),
    "matched_errors": (
        functools.partial(jaxdoa.matched_errors, spherical=True),
        *RNG.uniform(-80, 80, (2, 3, 2)),
    ),
    "subspace_distance": in_subspace(lambda given: jaxdoa.subspace_distance(given, LINE, PROBES)),
    "beamform": (
        lambda x, p, *given: jaxdoa.beamform(x, LINE.moved(p), *given),
        *(X, LINE.positions, ANGLES, NOISE),
    ),
    "Calibration": (
        lambda x, gains: experiments.Calibration(LINE, gains, None, None).correct(covariance(x)),
        *(X, white(RNG, 5)),
    ),
    "Correction": (
        lambda x, matrix: experiments.Correction(matrix, None).correct(covariance(x)),
        *(X, white(RNG, 5, 5)),
    ),
}
LENGTHY = {name for name in ROWS if name.startswith(("estimate", "find_"))}
LENGTHY -= {f"estimate {x}" for x in ("phase2", "imlse", "capon")}  # One of each kind.
LENGTHY |= {"refine", "music_variance", "crb", "assess", "Manifold"}
ZERO_BY_DESIGN = {"assess", "count_sources"}
# These take no array, or read files, or check their own progress in Python.
OUTSIDE_JAX = {"nested", "coprime", "enable_cache", "disable_cache", "sweep", "estimate_recording"}
OUTSIDE_JAX |= {"calibrate_recording", "stream_bearings", "time_methods"}
OUTSIDE_JAX |= {"clip_trial_gradients"}  # Its gradient is not the true one, by design.
OUTSIDE_JAX |= {"angle_errors", "calibrate", "place_sensors", "train_correction"}


def test_every_public_function_and_method_has_a_row():
    public = [getattr(module, name) for module in (jaxdoa, experiments) for name in module.__all__]
    names = {x.__name__ for x in public if inspect.isfunction(x)}
    assert names - OUTSIDE_JAX <= {name.split()[0] for name in ROWS}
    assert {f"estimate {method}" for method in jaxdoa.estimator.METHODS} <= set(ROWS)
    assert all("derivative" in getattr(jaxdoa, name).__doc__ for name in ZERO_BY_DESIGN)


def is_inexact(values):
    return jnp.issubdtype(values.dtype, jnp.inexact)


def well_defined(result):
    """The inexact results, with a subspace as its projector and the ratios of its weights."""

    def of(part):
        if not isinstance(part, jaxdoa.Subspace):
            return part
        return part.basis @ part.basis.conj().mT, part.weights / part.weights[..., :1]

    parts = jax.tree.map(of, result, is_leaf=lambda part: isinstance(part, jaxdoa.Subspace))
    return list(filter(is_inexact, jax.tree.leaves(parts)))


def random_like(rng, values):
    return white(rng, *values.shape) if np.iscomplexobj(values) else rng.normal(size=values.shape)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.lengthy] * (name in LENGTHY)) for name in ROWS]
)
def test_jit_vmap_and_both_derivatives(name, x64):
    """One program gives values and derivatives a step to either side, in each argument in turn."""
    (function, *arguments), rng, step = ROWS[name], np.random.default_rng(1), 1e-5
    if not all(map(is_inexact, arguments)):
        mapped = jax.jit(jax.vmap(function))(*(np.stack([x, x + 1]) for x in arguments))
        np.testing.assert_allclose(mapped[0], function(*arguments), rtol=1e-5, atol=1e-5)
        assert not np.allclose(mapped[0], mapped[1])
        return

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0))
    def everything(point, direction):
        values, forward = jax.linearize(lambda *x: well_defined(function(*x)), *point)
        weights = [np.asarray(random_like(rng, x), x.dtype) for x in values]
        gradients = jax.linear_transpose(forward, *point)(weights)
        return values, forward(*direction), weights, gradients

    turns = np.repeat(np.eye(len(arguments)), 2, axis=1)  # Which argument moves, at each point.
    signs = np.tile([1, -1], len(arguments))
    directions, points = [], []
    for x, moves in zip(arguments, turns, strict=True):
        direction = random_like(rng, x)
        directions.append(np.multiply.outer(moves, direction))
        points.append(x + np.multiply.outer(step * signs * moves, direction))
    values, changes, weights, gradients = jax.device_get(everything(points, directions))

    for value, change in zip(values, changes, strict=True):
        assert np.isfinite(value).all()
        difference = (value[::2] - value[1::2]) / (2 * step) * (name not in ZERO_BY_DESIGN)
        for found, expected in zip((change[::2] + change[1::2]) / 2, difference, strict=True):
            allowed = 1e-4 * abs(expected).max() + 1e-7 * abs(value).max()
            np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)

    def paired(left, right):
        pairs = zip(left, right, strict=True)
        return sum((x * y).real.reshape(len(signs), -1).sum(1) for x, y in pairs)

    backward = paired(gradients, directions)
    np.testing.assert_allclose(backward, paired(weights, changes), rtol=1e-6, atol=1e-9)
    assert backward.any() == (name not in ZERO_BY_DESIGN)


@pytest.mark.parametrize("name", ROWS)
def test_eval_shape_and_export(name):
    """The accelerators differ only in kernels that all rows share, so the rows take turns."""
    function, *arguments = ROWS[name]
    platform = ("cuda", "tpu")[list(ROWS).index(name) % 2]
    arguments = [
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in arguments
    ]
    jitted = jax.jit(function)
    exported = jax.export.export(jitted, platforms=[platform])(*arguments)
    restored = jax.export.deserialize(exported.serialize())
    shapes, structure = jax.tree.flatten(jax.eval_shape(jitted, *arguments))
    assert restored.out_tree == structure and restored.platforms == (platform,)
    assert [(x.shape, x.dtype) for x in restored.out_avals] == [(x.shape, x.dtype) for x in shapes]


def aligned(values):
    """A copy in JAX's own types, at an address that JAX would use without copying."""
    values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    memory = np.empty(values.nbytes + 64, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, memory, -memory.ctypes.data % 64)
    copy[...] = values
    return copy


def assert_keeps_no_memory(function, *arguments):
    """A long product is queued first, so that the function's own work starts after it returns."""
    expected = jax.device_get(function(*map(aligned, arguments)))
    busy = jnp.ones((400, 400))
    for _ in range(3):
        buffers = list(map(aligned, arguments))
        jnp.matmul(busy, busy)
        found = function(*buffers)
        for buffer in buffers:
            buffer.fill(1)
        jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("trials", [1, 10, 100, 5000])
def test_a_batch_is_not_read_after_the_call(trials):
    covariances = reference.example1(10, trials)
    assert_keeps_no_memory(lambda r: jaxdoa.estimate(r, jaxdoa.ula(8), 2), covariances)


SAMPLE = X @ X.conj().T / X.shape[1]
CALLS = {
    name: ROWS[name]
    for name in (
        *("SensorArray", "Manifold of a table", "steering", "sample_covariance", "beamform"),
        *("music_spectrum", "subspace_distance", "matched_errors", "random_angles"),
        "draw_snapshots",
    )
} | {
    "spatial_smoothing": (lambda r: jaxdoa.spatial_smoothing(r, 3), SAMPLE),
    "Calibration": (
        lambda r, gains: experiments.Calibration(LINE, gains, None, None).correct(r),
        *(SAMPLE, X[:, 0]),
    ),
    "Correction": (lambda r, x: experiments.Correction(x, None).correct(r), SAMPLE, X[:, :5]),
    "clip_trial_gradients": (jaxdoa.clip_trial_gradients, SAMPLE),
    "negative_log_likelihood": (
        lambda r, *model: jaxdoa.negative_log_likelihood(r, LINE, *model),
        *(SAMPLE, ANGLES, POWERS, NOISE),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_argument_is_read_after_the_call(name):
    """The other functions hand all their arrays to the one batching that `estimate` uses."""
    assert_keeps_no_memory(*CALLS[name])


def test_an_exported_function_takes_any_number_of_trials_and_an_array():
    def spectrum(array, subspace):
        return jaxdoa.music_spectrum(subspace, array, PROBES).sum()

    function, (count,) = jax.jit(jax.value_and_grad(spectrum)), jax.export.symbolic_shape("count")
    one = jaxdoa.Subspace(BASIS.astype("c8"), np.ones(5, "f4"), np.int32(0))
    many = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), one)
    restored = jax.export.deserialize(jax.export.export(function)(LINE, many).serialize())
    value, gradient = function(LINE, one)
    for size in (3, 450):
        found = restored.call(LINE, jax.tree.map(lambda x, n=size: np.stack([x] * n), one))
        np.testing.assert_allclose(found[0], size * value, rtol=1e-4)
        np.testing.assert_allclose(found[1].positions / size, gradient.positions, atol=1e-4)


@pytest.mark.lengthy
def test_derivatives_can_be_transposed_mapped_and_differentiated_again(x64):
    small, bases = jaxdoa.ula(3), white(RNG, 2, 3, 1)

    def function(x):  # Of something that the trials share, and of something of their own.
        array = small.moved(small.positions * (1 + x[0]))
        return jaxdoa.music_spectrum(jaxdoa.Subspace(bases + x[1], 1.0, 0), array, [10.0])[:, 0]

    def plain(x):
        a, u = jnp.exp(1j * jnp.pi * np.arange(3) * (1 + x[0]) * np.sin(np.pi / 18)), bases + x[1]
        return 2 / (3 - abs(u[..., 0].conj() @ a) ** 2 / (abs(u) ** 2).sum((1, 2)))

    def everything(f, x, v):
        def pulled(u, x=x):
            return jax.vjp(f, x)[1](u)[0]

        def curved(u):  # Linear in what the outer derivative takes for a value.
            return jax.jvp(lambda y: jax.jvp(f, (y,), (u,))[1], (x,), (v,))[1]

        pushed = jax.linear_transpose(pulled, v)
        return (
            jax.vmap(pushed)(jnp.eye(2)),
            jax.linear_transpose(jax.vmap(pulled), jnp.eye(2))(jnp.eye(2)),
            jax.linear_transpose(curved, v)(v),
            jax.grad(lambda y: jax.linear_transpose(lambda u: pulled(u, y), v)(v)[0].sum())(x),
        )

    x, v = np.array([0.02, 0.1]), np.array([0.7, -0.4])
    found, expected = (jax.jit(everything, static_argnums=0)(f, x, v) for f in (function, plain))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-8), found, expected)


def test_a_linear_function_can_be_transposed():
    (found,) = jax.linear_transpose(
        lambda r: jaxdoa.spatial_smoothing(r, 2, False), 1j * jnp.eye(3)
    )(jnp.array([[2, 4], [6, 8]], "complex64"))
    np.testing.assert_allclose(found, [[1, 2, 0], [3, 5, 2], [0, 3, 4]])


def test_double_precision_for_a_part_of_a_jitted_function():
    def function(angles):
        with jax.enable_x64(True):
            bound = jaxdoa.crb(LINE, angles.astype(float), 1e9, 1.0, 100, "deterministic")
            return (1e9 * bound).astype(jnp.float32)

    # For one source, 6 / (N SNR M (M² - 1)) in the phase between neighbours.
    expected = 6 / (100 * 5 * 24) * np.rad2deg(1 / np.pi) ** 2
    assert jax.jit(function)(jnp.zeros(1))[0] == pytest.approx(expected, rel=1e-6)


def test_debugging_and_strictness():
    many = reference.example1(10, trials=5000)
    good, bad = jax.device_put((many[0], 0 * many[0]))
    for batch in (good, jax.device_put(many)):
        with jax.transfer_guard("disallow"), jax.debug_nans(True), jax.debug_infs(True):
            assert np.all(jax.device_get(jaxdoa.estimate(batch, jaxdoa.ula(8), 2).ok))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxdoa.estimate(bad, jaxdoa.ula(8), 2)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda r: jaxdoa.masked_subspace(r, 1), good).basis.shape == (8, 1)
