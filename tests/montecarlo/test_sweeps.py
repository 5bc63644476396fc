import copy
import dataclasses
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxdoa
from jaxdoa.cli import main
from jaxdoa.experiments import angle_errors
from tests import reference
from tests.reference import ANGLES, NOISE

SCENARIO = jaxdoa.Scenario(jaxdoa.ula(8), ANGLES, noise_power=NOISE)
STORED = Path(__file__).parents[1] / "stored"


def from_two_entries(cov, array, num_sources):
    """Cheap, and different for every trial."""
    return ANGLES + np.angle(np.asarray(cov)[:, 0, 1:3])


def test_absurdly_many_draws_are_refused_by_name():
    scenario = dataclasses.replace(SCENARIO, noise_power=jaxdoa.RandomNoise(30, draws=10**12))
    with pytest.raises(ValueError, match="draws is 1,000,000,000,000"):
        jaxdoa.sweep(scenario, "snr", [0], trials=1)


def test_a_scenario_follows_the_papers_snr():
    np.testing.assert_allclose(
        SCENARIO.at("snr", 7).covariance(), reference.exact(power=reference.power_at(7))
    )
    mixed = dataclasses.replace(
        SCENARIO, snr=0, noise_power=2.0, source_power=[1, 3], correlation=0.5j
    )
    np.testing.assert_allclose(mixed.source_covariance(), [[1, 0.5j * 3**0.5], [-0.5j * 3**0.5, 3]])
    assert SCENARIO.at("separation", 4).angles.tolist() == [-3, 1]
    noise = SCENARIO.at("noise_ratio", 8).noise()
    assert noise.max() / noise.min() == pytest.approx(8)
    law = dataclasses.replace(SCENARIO, noise_power=jaxdoa.RandomNoise(30, draws=200))
    drawn = np.ravel([law.noise(draw) for draw in range(200)])
    assert scipy.stats.kstest(drawn, scipy.stats.uniform(1, 29).cdf).pvalue > 1e-3


@pytest.mark.parametrize("snapshots", [3, 20])
def test_wishart_draws_have_the_law_of_snapshots(snapshots):
    scenario = dataclasses.replace(SCENARIO, snr=0, num_snapshots=snapshots, correlation=0.6j)
    first, second = jax.random.split(jax.random.key(0))
    direct = np.asarray(jaxdoa.simulate_covariance(first, scenario, 5000))
    x = np.asarray(jaxdoa.simulate_snapshots(second, scenario, 5000))

    def features(r):
        values = np.linalg.eigvalsh(r)[:, ::-1]
        return [
            r[:, 0, 0].real,
            r[:, 7, 7].real,
            r[:, 1, 6].real,
            r[:, 2, 3].imag,
            values[:, 0],
            values[:, min(snapshots, 8) - 1],
        ]

    for a, b in zip(features(direct), features(x @ x.conj().mT / snapshots), strict=True):
        assert scipy.stats.ks_2samp(a, b).pvalue > 1e-4
    assert np.linalg.matrix_rank(direct, tol=1e-4).max() == min(snapshots, 8)
    powers = scenario.covariance().diagonal().real
    spread = np.sqrt(np.outer(powers, powers) / (snapshots * 5000))
    assert (abs(direct.mean(0) - scenario.covariance()) < 4 * spread).all()


def test_estimates_are_matched_across_the_wrap_and_the_pole():
    ring = jaxdoa.Scenario(jaxdoa.uca(6, 0.5), [359, 100], elevation=0)
    np.testing.assert_allclose(angle_errors(ring, [[1, 103], [100, 358]]), [[2, 3], [1, 0]])
    sky = jaxdoa.Scenario(jaxdoa.uca(6, 0.5), [[0, 89], [90, 10]])
    np.testing.assert_allclose(angle_errors(sky, [[90, 12], [180, 89]]), [2, 2])
    contested = jaxdoa.Scenario(jaxdoa.uca(6, 0.5), [10, 14], elevation=0)
    np.testing.assert_allclose(angle_errors(contested, [11, 50]), [1, 36])
    np.testing.assert_allclose(
        angle_errors(jaxdoa.Scenario(SCENARIO.array, [6, -3]), [-2, 9]), [3, 1]
    )


def test_figures_are_those_of_the_trials_that_every_method_sees():
    seen = {"a": [], "b": []}

    def spy(name):
        def method(cov, array, num_sources):
            seen[name].append(np.asarray(cov))
            angles = from_two_entries(cov, array, num_sources) * [1, 1.8]
            angles[::10] = np.nan
            return angles

        return method

    (row, _) = jaxdoa.sweep(
        SCENARIO, "snr", [-5], {name: spy(name) for name in seen}, 2000, progress=False
    ).rows
    np.testing.assert_array_equal(seen["a"], seen["b"])
    errors = (
        np.delete(from_two_entries(np.concatenate(seen["a"]), None, 2), np.s_[::10], 0) * [1, 1.8]
        - ANGLES
    )
    squares = (errors**2).mean(1)
    assert (row.trials, row.failures, row.invalid) == (2000, 200, 200)
    assert row.rmse == pytest.approx(np.sqrt(squares.mean()))
    assert row.rmse_high - row.rmse == pytest.approx(
        1.96 * scipy.stats.sem(squares) / (2 * row.rmse), rel=1e-3
    )
    assert row.bias == pytest.approx(np.sqrt((errors.mean(0) ** 2).mean()))
    assert 0 < row.resolution == (abs(errors) < 4.5).all(1).sum() / 2000 < 0.9
    assert row.bound == pytest.approx(0.856, abs=1e-3)


def test_results_depend_on_the_seed_alone_and_values_compile_nothing(compilations):
    def run(values, **options):
        methods = {"library": {"method": "music", "search": "esprit"}, "own": from_two_entries}
        return jaxdoa.sweep(SCENARIO, "snr", values, methods, 1999, progress=False, **options).rows

    first = run([10, 20], chunk_size=1000)
    compilations.clear()
    assert run([20, 30], chunk_size=1000)[:2] == first[2:] and not compilations
    assert run([10, 20], chunk_size=3000) == first
    assert run([10, 20], chunk_size=1000, seed=1)[0].rmse != first[0].rmse
    assert first[0].trials == 1999


def test_an_interrupted_sweep_resumes_and_its_folder_is_protected(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxdoa.montecarlo.sweeps, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    calls, fuse = [], [3]

    def fragile(*arguments):
        calls.append(1)
        if len(calls) in fuse:
            raise KeyboardInterrupt
        return from_two_entries(*arguments)

    def run(**options):
        return jaxdoa.sweep(
            SCENARIO,
            "snr",
            [0, 10],
            {"=1+1": fragile},
            2000,
            chunk_size=1000,
            progress=False,
            **options,
        )

    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.json"]
    with pytest.raises(ValueError, match=r"another sweep, which differs in seed"):
        run(out=tmp_path, seed=5)
    resumed = run(out=tmp_path)
    assert len(calls) == 5
    assert resumed == run() == jaxdoa.io.load_results(tmp_path)

    stored = json.loads((tmp_path / "results.json").read_text())
    assert stored["format_version"] == 1 and stored["versions"]["jax"] == jax.__version__
    assert stored["design"]["scenario"]["noise_power"] == NOISE.tolist()
    assert (tmp_path / "results.csv").read_text().splitlines()[1].startswith("0,'=1+1,2000,")
    with pytest.raises(ValueError, match="another sweep"):
        run(out=tmp_path, seed=5)
    assert json.loads((tmp_path / "results.json").read_text()) == stored


def shifted(cov, array, count, shift, calls):
    calls.append(1)
    if len(calls) == 3:
        raise KeyboardInterrupt
    return from_two_entries(cov, array, count) + shift


def with_partial(shift, calls):
    return functools.partial(shifted, shift=np.array([shift]), calls=calls)


def with_closure(shift, calls):
    model = {"shift": shift}
    return lambda *given: shifted(*given, model["shift"], calls)


@dataclasses.dataclass
class WithObject:
    shift: float
    calls: list

    def __call__(self, *given):
        return shifted(*given, self.shift, self.calls)


@pytest.mark.parametrize("make", [with_partial, with_closure, WithObject])
def test_a_resumed_sweep_never_mixes_two_experiments(make, tmp_path, monkeypatch):
    monkeypatch.setattr(jaxdoa.montecarlo.sweeps, "_SECONDS_BETWEEN_CHECKPOINTS", 0)

    def run(shift, calls, out=None):
        given = "snr", [0, 10], {"mine": make(shift, calls)}, 2000
        return jaxdoa.sweep(SCENARIO, *given, chunk_size=1000, progress=False, out=out)

    def interrupted(name):
        with pytest.raises(KeyboardInterrupt):
            run(0.0, [], tmp_path / name)
        return tmp_path / name

    calls = [1] * 3
    assert run(0.0, calls, interrupted("same")) == run(0.0, [1] * 3) and len(calls) == 5
    if make is with_partial:
        for folder in (interrupted("other"), tmp_path / "same"):
            with pytest.raises(ValueError, match="differs in the argument shift of method 'mine'"):
                run(5.0, [1] * 3, folder)
    else:
        with pytest.warns(UserWarning, match=r"starts again.*(model|shift)"):
            assert run(5.0, [1] * 3, interrupted("other")) == run(5.0, [1] * 3)
        assert (tmp_path / "other" / "checkpoint.1.json").exists()

    older = json.loads((interrupted("old") / "checkpoint.json").read_text())
    del older["fingerprints"]
    (tmp_path / "old" / "checkpoint.json").write_text(json.dumps(older))
    with pytest.warns(UserWarning, match="no record"):
        assert run(5.0, [1] * 3, tmp_path / "old") == run(5.0, [1] * 3)


def test_finished_results_are_not_read_back_for_other_random_numbers(tmp_path):
    arguments = jaxdoa.io.load_sweep(STORED / "scenario-1.toml") | {"out": tmp_path}
    first = jaxdoa.sweep(**arguments, progress=False)
    assert jaxdoa.sweep(**arguments, progress=False) == first
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="threefry"):
        jaxdoa.sweep(**arguments, progress=False)


def test_a_changed_row_keeps_its_share_of_wrong_results():
    row = jaxdoa.experiments.Row(*range(15))._replace(wrong_ok=0.25)
    assert row._replace(method="other").wrong_ok == copy.copy(row).wrong_ok == 0.25


def test_files_of_format_1_still_open(tmp_path):
    old = jaxdoa.io.load_results(STORED / "results-1.json")
    assert old.column("music", "trials").tolist() == [2000, 2000]
    (tmp_path / "checkpoint.json").write_bytes((STORED / "checkpoint-1.json").read_bytes())
    arguments = jaxdoa.io.load_sweep(STORED / "scenario-1.toml")
    resumed = jaxdoa.sweep(**arguments, out=tmp_path, chunk_size=1000, progress=False)
    assert resumed.design == old.design
    np.testing.assert_allclose(resumed.column("music"), old.column("music"), rtol=1e-3)

    (tmp_path / "results.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="newer jaxdoa"):
        jaxdoa.io.load_results(tmp_path)


def test_a_users_method_gets_what_its_signature_asks_for():
    seen = []

    def asks(cov, array, num_sources, num_snapshots, *, elevation=5):
        seen.append((num_snapshots, elevation))
        return from_two_entries(cov, array, num_sources)

    methods = {"asks": asks, "set": functools.partial(asks, num_snapshots=7)}
    jaxdoa.sweep(SCENARIO, "num_snapshots", [20, 50], methods, progress=False)
    assert seen == [(20, 5), (7, 5), (50, 5), (7, 5)]
    level = jaxdoa.Scenario(jaxdoa.uca(8, 0.5), [10, 80], elevation=30)
    jaxdoa.sweep(level, "snr", [0], [asks], progress=False)
    assert seen[-1] == (500, 30)


def test_a_users_method_is_timed_beside_ours():
    sizes = set()

    def mine(cov, array, num_sources):
        sizes.add(cov.shape)
        return from_two_entries(cov, array, num_sources)

    rows = jaxdoa.time_methods(SCENARIO, "snr", [0, 9], ["phase2", mine], 100, progress=False)
    assert [row["method"] for row in rows] == ["phase2"] * 2 + ["mine"] * 2 and rows[1]["snr"] == 9
    assert sizes == {(100, 8, 8), (1, 8, 8)} and all(row["alone_us"] > 0 for row in rows)


def test_the_command_times_its_methods(tmp_path):
    (tmp_path / "s.toml").write_text(
        'array = "ula:8:0.5"\nangles = [-3, 6]\ntrials = 100\n[sweep]\nsnr = [0, 9]'
    )
    assert main(["sweep", str(tmp_path / "s.toml"), "--out", str(tmp_path / "a"), "--time"]) == 0
    header, *rows = (tmp_path / "a" / "timing.csv").read_text().splitlines()
    assert header.startswith("snr,method,batched_us,alone_us") and len(rows) == 2


@pytest.mark.lengthy
def test_there_is_a_bound_at_the_zenith():
    scenario = jaxdoa.Scenario(jaxdoa.ura(4, 4), [[10, 90]], num_snapshots=200)
    result = jaxdoa.sweep(scenario, "snr", [0], ["music"], trials=1, progress=False)
    # One source's, along each of two axes on which the squared offsets add up to 5 wavelengths².
    expected = np.rad2deg(np.sqrt(2 * (1 + 1 / 16) / (2 * 200 * (2 * np.pi) ** 2 * 5)))
    assert result.column("music", "bound")[0] == pytest.approx(expected, rel=1e-3)
