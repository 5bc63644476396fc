"""What MATLAB, Octave, acoular, recorders and receivers put around their samples."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

from jaxdoa import Status, estimate_recording
from jaxdoa.io import load_covariance, load_recording
from tests import captures

X = captures.baseband()
SOUND = np.round(X.real[:4] * 100) / 2**15


def test_matlab_structs_and_cells(tmp_path):
    path, runs = tmp_path / "a.mat", np.empty(2, object)
    scipy.io.savemat(path, {"rx": {"iq": X, "fs": 8000.0, "note": "roof"}})
    opened = load_recording(path, 8)
    assert (opened.variable, opened.sample_rate) == ("rx/iq", 8000) and (opened.read() == X).all()
    runs[0], runs[1] = X, 2 * X
    scipy.io.savemat(path, {"runs": runs, "cal": X[:, :50]})
    with pytest.raises(ValueError, match=r"runs/1.*runs/2.*cal.*--variable"):
        load_recording(path, 8)
    assert (load_recording(path, 8, variable="runs{2}").read() == 2 * X).all()


def test_hdf5_from_octave_acoular_and_by_hand(tmp_path):
    path, covariance = tmp_path / "a.h5", X @ X.conj().T
    with h5py.File(path, "w") as file:
        file.create_group("R").attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        file["R/type"] = np.bytes_("complex matrix")
        file["R/value"] = np.rec.fromarrays(
            [covariance.T.real, covariance.T.imag], names="real,imag"
        )
    np.testing.assert_array_equal(load_covariance(path), covariance)
    with h5py.File(path, "w") as file:
        file.create_dataset("time_data", data=SOUND.T).attrs["sample_freq"] = 51200.0
    assert load_recording(path, 4).sample_rate == 51200
    with h5py.File(path, "w") as file:
        file.create_dataset("iq", data=captures.interleaved(X, "f4")).attrs["fc"] = "2.4 GHz"
        file["latest"], file["again"] = h5py.SoftLink("/iq"), file["iq"]
        file["loop"], file["dangling"] = file["/"], h5py.SoftLink("/gone")
    for variable in (None, "latest", "iq"):
        with pytest.warns(UserWarning, match="read as I and Q"):
            opened = load_recording(path, 8, variable=variable)
        assert (opened.read() == X).all() and opened.frequency == 2.4e9


def test_a_link_to_another_file_is_not_passed_over(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["calibration"], file["iq"] = X, h5py.ExternalLink("other.h5", "/iq")
    with pytest.raises(ValueError, match="--variable"):
        load_recording(tmp_path / "a.h5", 8)


@pytest.mark.parametrize("length", [0, 0x7FFFFFFF, 0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_that_was_written_to_a_pipe(length, tmp_path):
    path = tmp_path / "truncated.wav"
    soundfile.write(path, SOUND.T, 16_000)
    content = bytearray(path.read_bytes())
    content[4:8] = content[40:44] = struct.pack("<I", length)
    path.write_bytes(content)
    np.testing.assert_array_equal(load_recording(path, 4).read(), SOUND)


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64", "W64", "FLAC"])
def test_audio_that_is_cut_off_is_refused(kind, tmp_path):
    path = tmp_path / ("a.flac" if kind == "FLAC" else "a.wav")
    soundfile.write(path, np.tile(SOUND, 30).T, 16_000, format=kind)
    assert load_recording(path, 4).num_samples == 12_000
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 16 * 8])
    with pytest.raises(ValueError, match=path.name):
        load_recording(path, 4).read()


def test_heimdall_frames_and_planar_files(tmp_path):
    frames = (
        captures.heimdall_frame(X[:, :150]),
        captures.heimdall_frame(0 * X, 3),
        captures.heimdall_frame(X[:, 150:]),
    )
    (tmp_path / "kraken.iq").write_bytes(b"".join(frames))
    with pytest.warns(UserWarning, match="1 of 3 frames"):
        opened = load_recording(tmp_path / "kraken.iq", 8)
    assert (opened.frequency, opened.sample_rate) == (433e6, 1.2e6)
    np.testing.assert_array_equal(opened.read(100, 300), X[:, 100:300])
    X.astype("<c8").tofile(tmp_path / "planar.cf32")
    planar = load_recording(tmp_path / "planar.cf32", 8, planar=True)
    np.testing.assert_array_equal(planar.read(100, 300), X[:, 100:300])


def test_heimdalls_frames_keep_their_order_and_their_times(tmp_path):
    # Each is a second long. The clock wavers, and frames 2 to 59 were never sent.
    for name, number in zip("dcba", (0, 1, 60, 61), strict=True):
        samples = X[:, 100 * (number % 58) :][:, :100]
        frame = captures.heimdall_frame(samples, 0, number, number + 0.02 * (number % 2), 100)
        (tmp_path / f"{name}.iqf").write_bytes(frame)
    paths = sorted(tmp_path.iterdir())
    np.testing.assert_array_equal(load_recording(paths, 8).read(), X)
    found = estimate_recording(paths, "ula:8", 2, window=1)
    assert found.start.tolist() == [0, 1, 60, 61] and found.end.tolist() == [1, 2, 61, 62]
    late = estimate_recording(paths, "ula:8", 2, start=30, duration=31)
    assert (late.start, late.end) == (60, 61)


def test_a_receiver_that_is_out_of_step_is_never_ok(tmp_path):
    (tmp_path / "a.iqf").write_bytes(captures.heimdall_frame(X, is_synced=False))
    with pytest.warns(UserWarning, match="may mean nothing"):
        opened = load_recording(tmp_path / "a.iqf")
    with pytest.warns(UserWarning, match="may mean nothing"):
        assert estimate_recording(opened, "ula:8", 2).status == Status.UNCERTAIN


def test_settings_in_other_structs_and_under_two_names(tmp_path):
    channels = np.array([(row, 5.0) for row in X], [("iq", object), ("fs", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"rx": channels, "setup": {"frequency": 7.0, "fc": 9.0}})
    with pytest.warns(UserWarning, match="setup/fc was used"):
        opened = load_recording(tmp_path / "a.mat", 8, variable="rx.iq")
    assert (opened.sample_rate, opened.frequency) == (5, 9) and (opened.read() == X).all()


def test_files_in_a_shells_order_get_a_warning(tmp_path):
    paths = [tmp_path / f"ch{number}.cf32" for number in range(5, 13)]
    for path, row in zip(paths, X, strict=True):
        row.astype("<c8").tofile(path)
    assert (load_recording(paths[::-1]).read() == X[::-1]).all()
    with pytest.warns(UserWarning, match="ch12.cf32 comes before ch5.cf32"):
        load_recording(sorted(paths))
