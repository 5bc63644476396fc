"""Single precision beside double: a trial agrees or is not ok, and an easy one is right and ok."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from jaxdoa.methods.table import METHODS
from tests import reference
from tests.extremes import FAMILIES, Family, apart, draw, noise_powers
from tests.reference import LINE, white

ARRAY, TRIALS = jaxdoa.ula(8), 40
COVARIANCES, TRUTH = map(
    np.concatenate, zip(*(draw(family, LINE, TRIALS) for family in FAMILIES), strict=True)
)
FLAT = np.eye(8) * np.array([np.ones(8), reference.NOISE, np.logspace(-4, 5, 8)])[:, None] + 0j
AGREED = 0.3  # Degrees: a fiftieth of a beamwidth.

# What each method's model covers, beyond independent sources in equal noise.
UNEQUAL_NOISE = {"phase2", "phase3", "imlse", "ml", "sbl", "wsf", "capon", "iaa"}
ONE_SNAPSHOT = {"bartlett", "coarray", "iaa", "ml", "wsf"}
# Their spectra hold the other source's sidelobes. The others are only limited by the noise.
LEAKY = {"bartlett", "coarray"}


def where(condition):
    return np.repeat([condition(family) for family in FAMILIES], TRIALS)


def names(is_faulty):
    return {FAMILIES[index // TRIALS] for index in np.flatnonzero(is_faulty)}


def in_both_precisions(function, *arguments):
    single = [x.astype("c8" if np.iscomplexobj(x) else "f4") for x in arguments]
    with jax.enable_x64(True):
        double = jax.device_get(function(*arguments))
    return jax.device_get(function(*single)), double


def is_easy(family, method, correlated=False):
    return (
        family.snr >= 10
        and (family.noise == "equal" or method in UNEQUAL_NOISE)
        and (family.snapshots == 100 or (family.snapshots == 1 and method in ONE_SNAPSHOT))
        and (not family.coherent or correlated or method == "wsf")
    )


@pytest.mark.parametrize(
    ("method", "correlated"),
    [
        pytest.param(*row, marks=[pytest.mark.lengthy] * (row[0] != "phase2"))
        for row in [*((name, False) for name in METHODS), ("ml", True)]
    ],
)
def test_estimate(method, correlated):
    results = in_both_precisions(
        lambda r: jaxdoa.estimate(r, ARRAY, 2, method, correlated=correlated),
        np.concatenate([COVARIANCES, FLAT]),
    )
    assert not any(result.ok[len(TRUTH) :].any() for result in results)
    (single, is_ok), (double, is_double_ok) = (
        (result.angles[: len(TRUTH)], result.ok[: len(TRUTH)]) for result in results
    )
    # A likelihood of independent sources has many maxima for coherent ones, and none is meant.
    is_judged = where(
        lambda family: not family.coherent or correlated or method not in ("ml", "sbl")
    )
    is_either = (apart(single, double) < AGREED) | (~is_double_ok & (apart(single, TRUTH) < 3))
    assert not names(is_judged & is_ok & ~is_either)
    easy = where(lambda family: is_easy(family, method, correlated))
    assert not names(easy & ~(apart(single, TRUTH) < (5 if method in LEAKY else 3)))
    assert not names(easy & ~is_ok)


@pytest.mark.lengthy
@pytest.mark.parametrize("correlated", [False, True])
def test_assess(correlated):
    snapshots = np.append(where(lambda family: family.snapshots), [100] * len(FLAT))
    single, double = in_both_precisions(
        lambda r, angles: jaxdoa.assess(r, ARRAY, angles, snapshots, correlated=correlated),
        np.concatenate([COVARIANCES, FLAT]),
        np.concatenate([TRUTH, TRUTH[: len(FLAT)]]),
    )
    assert not single.ok[len(TRUTH) :].any() and not double.ok[len(TRUTH) :].any()
    is_ok, std, expected = (x[: len(TRUTH)] for x in (single.ok, single.std, double.std))
    # With a few snapshots, the likelihood puts some noise powers on the precision's floor.
    is_judged = where(lambda x: (correlated or not x.coherent) and x.snapshots in (1, 100))
    # Noise below the rounding of R cannot be seen, nor can errors of a hundredth of a degree.
    agrees = (abs(std - expected) < 0.05 * expected + 0.02).all(1)
    assert not names(is_judged & is_ok & ~agrees)
    assert not names(is_judged & ~is_ok & where(lambda family: family.snr >= 20))


@pytest.mark.lengthy
def test_one_snapshot_of_noise_is_seldom_a_signal():
    noise = white(np.random.default_rng(0), len(TRUTH), 8, 1)
    cov = (noise @ noise.conj().mT).astype("c8")
    found = jaxdoa.estimate(cov, ARRAY, 2, "iaa")
    assert np.mean(jaxdoa.assess(cov, ARRAY, found, 1).ok) < 0.02


def by_inverse(r):
    return jnp.linalg.inv(r)


def by_eigenvectors(r):
    noise = jnp.linalg.eigh(r)[1][..., :-2]
    return noise @ noise.conj().mT


@pytest.mark.parametrize("form", [by_inverse, by_eigenvectors])
def test_find_nulls(form):
    single, double = in_both_precisions(
        lambda r: jaxdoa.find_nulls(form(r), ARRAY, 2), np.concatenate([COVARIANCES, FLAT[:1]])
    )
    is_ok = single.status == jaxdoa.Status.OK
    assert not is_ok[-1] and double.status[-1] != jaxdoa.Status.OK
    # Beyond this, the user's own arithmetic has no digits left.
    is_sound = np.linalg.cond(COVARIANCES) < 1e6
    if form is by_eigenvectors:
        is_sound |= where(lambda family: is_easy(family, "music"))
    agrees = apart(single.angles[:-1], double.angles[:-1]) < AGREED
    assert not names(is_sound & is_ok[:-1] & ~agrees)
    easy = is_sound & where(lambda family: is_easy(family, "music"))
    assert not names(easy & ~(is_ok[:-1] & (apart(single.angles[:-1], TRUTH) < 1)))


@pytest.mark.parametrize("kind", ["equal", "one quiet", "one loud", "spread"])
def test_beamform_passes_each_source_and_nulls_the_other(kind):
    noise, angles = noise_powers(np.random.default_rng(0), kind, TRIALS, 8), TRUTH[:TRIALS]
    vectors = reference.responder(LINE)(angles[..., None])
    for gains in in_both_precisions(
        lambda x, at, q: jaxdoa.beamform(x, ARRAY, at, q), vectors, angles, noise
    ):
        assert abs(gains - np.eye(2)).max() < 1e-3


@pytest.mark.parametrize(
    ("model", "unknown_gains"),
    [
        ("stochastic", False),
        pytest.param("uncorrelated", False, marks=pytest.mark.lengthy),
        pytest.param("deterministic", False, marks=pytest.mark.lengthy),
        pytest.param("stochastic", True, marks=pytest.mark.lengthy),
        pytest.param("uncorrelated", True, marks=pytest.mark.lengthy),
    ],
)
def test_a_bound_is_right_or_not_finite(model, unknown_gains):
    rng = np.random.default_rng(0)
    kinds = ("equal", "one quiet", "one loud", "spread")
    rows = list(itertools.product(range(-10, 81, 10), kinds, (40, 10, 1, 0.1, 0.01), range(5)))
    snr, kind, gap, _ = map(np.array, zip(*rows, strict=True))
    angles = rng.uniform(-50, 10, (len(rows), 1)) + np.outer(gap, [0, 1])
    noise = np.concatenate([noise_powers(rng, x, 1, 8) for x in kind])
    scene = [
        x.astype("f4").astype(float) for x in (angles, np.outer(10 ** (snr / 10), [1, 2]), noise)
    ]
    single, double = in_both_precisions(
        lambda *x: jaxdoa.crb(ARRAY, *x, 100, model, unknown_gains=unknown_gains), *scene
    )
    is_finite = np.isfinite(single).all(1)
    np.testing.assert_allclose(single[is_finite], double[is_finite], rtol=0.02)
    is_apart = gap >= 10
    assert is_finite[is_apart].all()
    for row in np.flatnonzero(is_apart & (snr <= 30) & (kind == "equal"))[::10]:
        at, powers, noise = (x[row] for x in scene)
        given = LINE, at, np.diag(powers), noise, 100, model, unknown_gains
        np.testing.assert_allclose(
            single[row], reference.slepian_bangs(*given).diagonal(), rtol=0.02
        )


def test_coherent_paths_without_noise_are_exact():
    cov, truth = draw(Family(np.inf, coherent=True), LINE, len(TRUTH), seed=1)
    found = jaxdoa.estimate(cov.astype("c8"), ARRAY, 2, "ml", correlated=True)
    assert np.all(found.ok) and apart(found.angles, truth).max() < 0.01
