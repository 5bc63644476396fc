"""Sweeps over lists of scenarios, counts, plots of any column, and published figures."""

import csv
import types

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdoa
from jaxdoa.cli import main
from jaxdoa.cli.reproduce import BENCHMARKS
from jaxdoa.montecarlo import engine, results, sweeps
from jaxdoa.montecarlo.padding import paddings
from jaxdoa.montecarlo.scenario_file import read_scenario_file
from jaxdoa.plot import plot_sweep
from tests import reference

COUNTING = {"phase2": {"method": "phase2", "count_sources": True}}


def line(size, angles=(-10, 15), **options):
    options = {"noise_power": np.linspace(1, 10, size), "num_snapshots": 100} | options
    return jaxdoa.Scenario(jaxdoa.ula(size), angles, **options)


def sweep(scenarios, values, methods, trials=200, over="sensors", **options):
    return jaxdoa.sweep(scenarios, over, values, methods, trials, progress=False, **options)


def guess(cov, array, num_sources):
    assert cov.shape[1:] == (array.num_sensors,) * 2
    return np.asarray(cov)[:, 0, 1:2].imag + np.arange(num_sources)[None]


def figures(row):
    return [getattr(row, name) for name in results.COLUMNS[2:] if name != "iterations"]


def assert_as_if_alone(scenarios, methods, **options):
    together = sweep(scenarios, list(range(len(scenarios))), methods, **options)
    alone = [y for x in scenarios for y in sweep(x, [x.snr], methods, over="snr", **options).rows]
    for found, expected in zip(together.rows, alone, strict=True):
        np.testing.assert_allclose(figures(found), figures(expected), rtol=2e-3, atol=1e-4)


def test_a_line_among_longer_ones_has_its_own_trials_figures_and_bound():
    scenarios = [line(5), line(8), line(5, jaxdoa.RandomAngles(2, (-40, 40), 25), snr=20)]
    assert paddings(scenarios, 200) == [8, 8, 8]
    assert_as_if_alone(scenarios, COUNTING | {"guess": guess})


@pytest.mark.lengthy
def test_so_it_has_for_other_searches_and_for_methods_that_cannot_share():
    methods = {x: {"method": "phase2", "search": x} for x in ("root", "esprit")}
    methods |= {"ml": {"sector": (-60, 85), "method": "ml"}, "coarray": "coarray"}
    # In single precision, rounding moves `ml` wherever one of so few noise powers falls to zero.
    scenarios = [line(5), line(5, (50, 80), snr=15), line(6)]
    assert_as_if_alone(scenarios, methods, precision="complex128")


def test_further_sizes_compile_nothing(compilations):
    sweep([line(5), line(8)], [5, 8], COUNTING)
    compilations.clear()
    sweep([line(size) for size in range(4, 9)], range(4, 9), COUNTING)
    assert not compilations


def test_sizes_share_only_where_that_pays():
    scenarios = [line(4), line(8), line(64), line(48), line(8, [0]), line(3)]
    assert paddings(scenarios, 1000) == [8, 8, 64, 64, None, None]
    assert paddings(scenarios, 10**7) == [None] * 6


def test_unlike_scenarios_resume_on_any_number_of_threads(tmp_path, monkeypatch):
    scenarios = [
        line(8, [0], noise_power=jaxdoa.RandomNoise(5, draws=3)),
        line(8, [-20, 0, 30]),
        line(8, signal="qpsk", num_snapshots=500),
    ]

    def counts(cov, array, num_sources):
        return (np.asarray(cov)[:, 0, 0].real * 1000).astype(int) % 4

    given = scenarios, ["one", "=three", "qpsk"], [guess, counts], 20, "scene"
    whole = sweep(*given)
    assert [row.trials for row in whole.rows[::2]] == [60, 20, 20]
    assert whole.rows[2][2:] == sweep(scenarios[1], [10], [guess], 20, "snr").rows[0][2:]

    def stop(*arguments, save=results.save_checkpoint):
        save(*arguments)
        if arguments[3] == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(engine, "num_threads", lambda: 1)
        patch.setattr(results, "save_checkpoint", stop)
        patch.setattr(sweeps, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
        sweep(*given, out=tmp_path, chunk_size=1)
    resumed = sweep(*given, out=tmp_path)
    for found in (resumed, jaxdoa.io.load_results(tmp_path)):
        np.testing.assert_array_equal(*([figures(x) for x in y.rows] for y in (found, whole)))
    assert "\n'=three,guess," in (tmp_path / "results.csv").read_text()
    with pytest.raises(ValueError, match="differs in scenarios"):
        sweep(scenarios[::-1], *given[1:], out=tmp_path)


def test_counts_are_shares_of_all_the_trials():
    found = np.resize([2, 2, 2, 2, 2, 3, 5, 1, 0, -1], 200)
    methods = COUNTING | {
        "alone": lambda *_: found,
        "with angles": lambda *x: types.SimpleNamespace(angles=guess(*x), num_sources=found),
        "guess": guess,
    }
    result = sweep(line(8), [-30, 10], methods, over="snr")
    shares = np.array([[x.count_right, x.count_high, x.count_low] for x in result.rows])
    assert shares[0].tolist() == [0, 0, 1] and shares[4, 0] > 0.98
    assert shares[1].tolist() == shares[2].tolist() == [0.5, 0.2, 0.2] and np.isnan(shares[3]).all()
    assert np.isnan(result.rows[1].rmse) and result.rows[1].failures == 20
    assert result.rows[2].rmse == result.rows[3].rmse
    lines = plot_sweep(result, column="count_low").axes[0].lines
    assert [x.get_ydata().tolist() for x in lines] == [[1, 0], [0.2, 0.2], [0.2, 0.2]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([line(8)], [1, 2], "phase2"), "1 scenarios and 2 values"),
        (([], [1], "phase2"), "0 scenarios"),
        (([line(8), "ula"], [1, 2], "phase2"), "pass a jaxdoa.Scenario"),
        (([line(8), line(8)], [1, "two"], "phase2"), "numbers, or names"),
        (([line(8)], [np.nan], "phase2"), "finite numbers"),
        (([line(8)], [1], "phase2", 10, "method"), "no column"),
        (([line(8, num_snapshots=5)], [8], COUNTING), "sensors is 8: method 'phase2' counts"),
        (([line(8)], [8], {"x": {"covariance": "tylor"}}), "tyler"),
        (([line(8)], [8], {"x": {"count_sources": "all"}}), "noise_model"),
    ],
)
def test_mistakes_are_named_before_any_work(given, message):
    with pytest.raises(ValueError, match=message):
        sweep(*given)


def test_labels_that_look_like_settings_get_a_warning():
    with pytest.warns(UserWarning, match="only labels"):
        sweep([line(8), line(8)], [0, 10], [guess], over="snr")


def test_studies_and_timings_on_a_users_axes():
    first, second = (sweep([line(8), line(8, snr=x)], [9, 2], {"_a$^$": guess}) for x in (0, 20))
    left, right = (figure := Figure()).subplots(1, 2)
    left.plot([2, 9], [1, 1], label="theirs")
    assert plot_sweep(first, ax=left, label="low") is figure
    plot_sweep(second, "$x^$", ax=left, label="high")
    names = {text.get_text() for text in left.get_legend().get_texts()}
    assert names == {"theirs"} | {
        f"{name}, {label}" for name in ("_a$^$", "CRB (stochastic)") for label in ("low", "high")
    }
    one, other = (x for x in left.lines if x.get_label().startswith("_a"))
    assert one.get_color() != other.get_color() and left.get_xlabel() == "sensors"
    np.testing.assert_array_equal(other.get_ydata(), second.column("_a$^$")[::-1])
    rows = jaxdoa.time_methods([line(8)], "$^$", ["$^$"], [guess], 200, progress=False)
    plot_sweep(rows, column="time", ax=right)
    assert right.lines[0].get_ydata().tolist() == [rows[0]["batched_us"]]
    figure.draw_without_rendering()
    for column, cure in ("time", "time_methods"), ("count_right", "count_sources"), ("x", "bias"):
        with pytest.raises(ValueError, match=cure):
            plot_sweep(first, column=column)


def test_a_file_lists_scenarios_that_replace_its_settings(tmp_path):
    (file := tmp_path / "list.toml").write_text("""
        array = "ula:8:0.5"
        angles = { num_sources = 2 }
        signal = "QPSK"
        methods = [{ method = "music", covariance = "Tyler", count_sources = "equal" }]
        scenarios = [{ positions = [0, 0.5, 2, 3], noise_law = "student:3" }, { snr = 5 }]
        [sweep]
        "Kind of line" = ["Sparse", "ULA"]
    """)
    given = jaxdoa.io.load_sweep(file)
    assert (given["over"], given["values"]) == ("Kind of line", ["Sparse", "ULA"])
    assert [(x.array.num_sensors, x.snr, x.signal, x.noise_law) for x in given["scenario"]] == [
        (4, 10, "qpsk", "student:3"),
        (8, 5, "qpsk", "gaussian"),
    ]
    file.write_text(file.read_text().replace("snr = 5", "snrs = 5"))
    with pytest.raises(ValueError, match="scenario 2 has an unknown key 'snrs'"):
        jaxdoa.io.load_sweep(file)


def test_the_benchmarks_are_the_published_scenes():
    read = {file.stem: read_scenario_file(file) for file in BENCHMARKS.glob("*.toml")}
    assert len(read) == 11 and all(published for _, published in read.values())
    noise = read["block_noise"][0]["scenario"].noise_covariance()
    np.testing.assert_allclose(noise, reference.block_noise()[0], atol=1e-5)
    given = read["papageorgiou_5b"][0]
    last = given["scenario"].at(given["over"], given["values"][-1])
    np.testing.assert_allclose(last.angles, [55.57, 59.57])
    np.testing.assert_allclose(last.source_covariance(), np.diag([0.07, 0.125]), rtol=1e-4)


def test_a_copy_of_a_benchmark_pools_a_users_method_beside_the_published_figure(tmp_path, capsys):
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "def fixed(cov, array, num_sources):\n    return np.tile([0.0, 4.7], (len(cov), 1))\n"
    )
    text = (BENCHMARKS / "papageorgiou_1a.toml").read_text().replace("trials = 300", "trials = 2")
    start, end = text.index("methods = "), text.index("[sweep]")
    text = f'{text[:start]}methods = [{{ function = "own.py:fixed" }}]\n{text[end:]}'
    (tmp_path / "copy.toml").write_text(text.replace("ula:16", "ula:8"))
    assert main(["sweep", str(tmp_path / "copy.toml"), "--out", str(tmp_path / "out")]) == 0
    assert "Their method knows the number of sources, the sector" in capsys.readouterr().out
    row, _ = csv.DictReader((tmp_path / "out/published.csv").read_text().splitlines())
    assert float(row["ours"]) == pytest.approx(np.sqrt(np.mean(np.arange(-60, 56) ** 2)))
    assert (row["beside"], row["figure"], row["verdict"]) == ("CNN", "0.3", "we lose")


@pytest.mark.lengthy
def test_root_music_reproduces_its_published_figure(tmp_path, monkeypatch, capsys):
    text = (BENCHMARKS / "papageorgiou_1b.toml").read_text()
    lines = [x for x in text.splitlines() if 'method = "ml"' not in x]
    (tmp_path / "root.toml").write_text("\n".join(lines))
    monkeypatch.setattr("jaxdoa.cli.reproduce.BENCHMARKS", tmp_path)
    assert main(["reproduce", "benchmarks", "--trials", "50", "--out", str(tmp_path)]) == 0
    assert "agrees" in capsys.readouterr().out
    assert (tmp_path / "benchmarks-50-trials/root/root.toml").read_text() == "\n".join(lines)
