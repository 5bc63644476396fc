import csv
import io

import numpy as np
import pytest

import jaxdoa
from jaxdoa.cli import main
from tests import captures, reference

LINE = ["--array", "ula:8:0.5", "--sources", "2"]


@pytest.fixture
def capture(tmp_path):
    np.save(tmp_path / "capture.npy", captures.baseband())
    return tmp_path / "capture.npy"


def test_every_format_gives_the_same_angles(run, tmp_path):
    samples = captures.baseband()
    expected = reference.music_angles(reference.algorithm1(samples @ samples.conj().T, 2)[1], 2)
    np.testing.assert_allclose(expected, [-20, 35], atol=0.1)
    for name, paths in captures.write_baseband(tmp_path, samples).items():
        found = run(*paths, *LINE)
        assert found["status"] == "ok" and not found["warnings"], name
        np.testing.assert_allclose(found["angles"], expected, atol=1e-5, err_msg=name)
    np.savetxt(tmp_path / "metres.csv", reference.LINE * 299_792_458 / captures.CARRIER)
    found = run(
        tmp_path / "floats.sigmf-meta", "--positions", tmp_path / "metres.csv", "--sources", "auto"
    )
    np.testing.assert_allclose(found["angles"], expected, atol=1e-5)


def test_standard_input_is_read_like_a_file(run, capture, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(capture.read_bytes())))
    assert run("-", *LINE) == run(capture, *LINE)


def test_channel_order_convention_and_calibration(run, capture, tmp_path):
    plain = run(capture, *LINE)["angles"]
    np.testing.assert_allclose(run(capture, *LINE, "--conjugate")["angles"], -np.flip(plain))
    np.testing.assert_allclose(run(capture, *LINE, "--channels", "7-0")["angles"], -np.flip(plain))
    gains = np.exp(1j * np.arange(8) ** 2) * np.linspace(1, 3, 8)
    np.save(capture, gains[:, None] * captures.baseband())
    np.savetxt(tmp_path / "gains.csv", gains)
    np.testing.assert_allclose(
        run(capture, *LINE, "--calibration", tmp_path / "gains.csv")["angles"], plain
    )


def test_faulty_channels_are_named_and_left_out(run, tmp_path, capsys):
    x = captures.baseband()
    x[1], x[6] = 0, x[4]
    path = tmp_path / "odd $x_{$ \x1b[2J.npy"
    np.save(path, x)
    found = run(path, *LINE)
    assert (found["dead"], found["duplicated"], found["status"]) == ([1], [[4, 6]], "ok")
    np.testing.assert_allclose(found["angles"], [-20, 35], atol=0.2)
    assert main(["estimate", str(path), *LINE, "--plot", str(tmp_path / "spectrum.png")]) == 0
    table = capsys.readouterr().out
    assert "channel 1 (counting from 0) is dead" in table and "\x1b" not in table
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_noise_alone_has_no_sources(run, tmp_path):
    np.save(
        tmp_path / "noise.npy",
        np.sqrt(reference.NOISE)[:, None] * reference.white(np.random.default_rng(0), 8, 400),
    )
    found = run(tmp_path / "noise.npy", "--array", "ula:8", "--sources", "auto")
    assert found["angles"] == []
    np.testing.assert_allclose(found["noise"], reference.NOISE, rtol=0.2)


@pytest.mark.lengthy
def test_bearings_over_time(run, tmp_path):
    rng, track = np.random.default_rng(0), np.linspace(-40, 40, 9)
    x = np.repeat(reference.steering(reference.LINE, track), 100, axis=1) * reference.white(
        rng, 900
    )
    x += 0.05 * reference.white(rng, 8, 900)
    x[:, 400:500] = np.nan
    x.T.astype("c8").tofile(tmp_path / "pass.cf32")
    outputs = ["--csv", tmp_path / "track.csv", "--plot", tmp_path / "track.pdf"]
    found = run(
        tmp_path / "pass.cf32",
        "--array",
        "ula:8",
        "--sources",
        1,
        "--sample-rate",
        1000,
        "--window",
        0.1,
        *outputs,
    )
    assert found["status"][3:5] == ["ok", "invalid input"] and found["angles"][4] == [None]
    np.testing.assert_allclose(
        np.delete(np.array(found["angles"], float), 4), np.delete(track, 4), atol=0.2
    )
    rows = list(csv.DictReader((tmp_path / "track.csv").read_text().splitlines()))
    assert (
        [float(row["start_s"]) for row in rows]
        == found["start"]
        == pytest.approx(np.arange(9) / 10)
    )
    assert float(rows[8]["angle_deg"]) == found["angles"][8][0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lambda x: x.real, "", "real, not complex baseband"),
        (lambda x: x.real + 0j, "", "every imaginary part is zero"),
        (lambda x: 0 * x, "", "every value is zero"),
        (lambda x: x * np.nan, "", "NaN"),
        (lambda x: x[:, :8], "--covariance", "not Hermitian"),
        (lambda x: x, "--covariance", "leave out --covariance"),
        (lambda x: x @ x.conj().T, "", "or --covariance"),
        (lambda x: x @ x.conj().T, "--covariance --sources auto", "--snapshots"),
        (lambda x: x, "--sources 8", "at most 7"),
        (lambda x: x, "--sources 0", "from 1 up"),
        (lambda x: x, "--band 1 2", "give --sample-rate"),
        (lambda x: x, "--window 0.5", "--sample-rate"),
        (lambda x: x, "--track", "--track needs --window"),
        (lambda x: x, "--window 50samples --hop 0samples", "at least one sample"),
        (lambda x: x, "--window 50samples --extract out", "needs --track"),
        (lambda x: x, "--extract capture.npy", "not a folder"),
        (lambda x: x, "--window 50samples --json-lines --csv a.csv", "whole recording"),
        (lambda x: x, "--frequency -1", "above zero"),
        (lambda x: x, "--array uca:8:0.5 --smooth 4", "uniform linear"),
        (lambda x: x, "--csv capture.npy", "overwrite an input"),
        (lambda x: x, "--plot nowhere/a.png", "folder that exists"),
        (lambda x: x.real, "--sample-rate 8000 --band 100 5000", "half the sample rate"),
    ],
)
def test_bad_input_gets_one_line(content, options, message, capture, capsys, monkeypatch):
    monkeypatch.chdir(capture.parent)
    np.save(capture, content(captures.baseband()))
    try:
        code = main(["estimate", str(capture), *LINE, *options.split()])
    except SystemExit as stop:
        code = stop.code
    printed = capsys.readouterr()
    assert code == 2 and not printed.out
    assert message in printed.err and printed.err.count("\n") == 1


@pytest.mark.lengthy
def test_a_table_of_measured_responses(run, tmp_path):
    circle, angles, rng = (
        jaxdoa.uca(5, 0.35).positions,
        np.arange(0, 360, 5),
        np.random.default_rng(0),
    )
    np.savetxt(
        tmp_path / "table.txt",
        np.column_stack([angles, reference.coupled_response(circle, angles)]),
    )
    x = reference.coupled_response(circle, [211.7]).T * reference.white(rng, 900)
    np.save(tmp_path / "a.npy", x + 0.05 * reference.white(rng, 5, 900))
    found = run(
        tmp_path / "a.npy",
        "--manifold",
        tmp_path / "table.txt",
        "--sources",
        1,
        "--method",
        "music",
    )
    assert found["ok"] and abs(found["angles"][0] - 211.7) < 3 * found["std"][0] < 0.3


def test_it_says_when_it_compiles_and_keeps_nothing_if_told(capture, capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDOA_CACHE_DIR", str(tmp_path / "cache"))
    np.save(capture, [[2, 1j], [-1j, 2]])
    options = "--covariance --array ula:2:0.4 --sources 1 --method music --search esprit --no-cache"
    assert main(["estimate", str(capture), *options.split()]) == 0
    assert capsys.readouterr().err.count("compiling") == 1 and not (tmp_path / "cache").exists()
