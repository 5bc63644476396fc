"""Archives, collections and the spatial extension, as the SigMF specification has them."""

import hashlib
import json
import tarfile

import numpy as np
import pytest
import sigmf

from jaxdoa import estimate_recording
from jaxdoa.io import load_recording
from tests import captures, reference

X = captures.baseband()[:4]


def recording(path, samples, captures=({},), annotations=(), **fields):
    samples.T.astype("<c8").tofile(path.with_suffix(".sigmf-data"))
    head = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": len(samples)}
    head |= {name.replace("_", ":", 1): value for name, value in fields.items()}
    listed = [{"core:sample_start": 0, "core:frequency": 1e9} | capture for capture in captures]
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": head, "captures": listed, "annotations": annotations}))
    return meta


def collection(folder, rows, capture=lambda m: {}):
    """A recording for each channel, listed in another order than the array's."""
    members = [
        recording(folder / f"rx{m}", rows[m][None], [capture(m)], spatial_channel_index=m)
        for m in (2, 0, 3, 1)
    ]
    streams = [
        {"name": x.stem, "hash": hashlib.sha512(x.read_bytes()).hexdigest()} for x in members
    ]
    path = folder / "array.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}))
    return path


def archived(folder):
    files = list(folder.iterdir())
    with tarfile.open(folder / "all.sigmf", "w") as tar:
        for path in files:
            tar.add(path, path.name if "collection" in path.suffix else f"{path.stem}/{path.name}")
    return folder / "all.sigmf"


def test_channels_are_ordered_and_their_phases_aligned(tmp_path):
    turned = X * np.exp(1j * np.deg2rad(70 * np.arange(4)))[:, None]
    path = collection(tmp_path, turned, lambda m: {"spatial:phase_offset": 70 * m})
    for given in (path, archived(tmp_path)):
        np.testing.assert_allclose(load_recording(given, 4).read(), X, atol=1e-4)


def test_members_that_start_apart_are_brought_together(tmp_path):
    path = collection(tmp_path, [X[m, m:] for m in range(4)], lambda m: {"core:global_index": m})
    with pytest.warns(UserWarning, match="start or end apart"):
        np.testing.assert_array_equal(load_recording(path, 4).read(), X[:, 3:])


def test_members_on_different_carriers_are_refused(tmp_path):
    with pytest.raises(ValueError, match="more than one frequency"):
        load_recording(collection(tmp_path, X, lambda m: {"core:frequency": 1e9 + m}), 4)


def test_of_two_recordings_in_an_archive_one_is_asked_for(tmp_path):
    recording(tmp_path / "monday", X), recording(tmp_path / "tuesday", 2 * X)
    path = archived(tmp_path)
    with pytest.raises(ValueError, match="--variable"):
        load_recording(path, 4)
    chosen = load_recording(path, 4, variable="tuesday")
    assert chosen.variable == "tuesday" and (chosen.read() == 2 * X).all()


def test_calibration_captures_offsets_and_geometry(tmp_path):
    points = [[0, 0.1 * m, 0] for m in range(4)]
    geometry = {"spatial:element_geometry": [{"point": point} for point in points]}
    listed = [
        {"core:sample_start": 7000, "spatial:calibration": {"caltype": "tone"}} | geometry,
        {"core:sample_start": 7100},
    ]
    notes = [{"core:sample_start": 7390, "core:sample_count": 10}]
    with pytest.warns(UserWarning, match="calibration"):
        opened = load_recording(recording(tmp_path / "a", X, listed, notes, core_offset=7000))
    assert (opened.read() == X[:, 100:]).all() and opened.positions.tolist() == points


@pytest.mark.parametrize(("datatype", "dtype"), [("cu8", "u1"), ("cu16_le", "<u2")])
def test_unsigned_samples_are_centred_as_the_sigmf_library_does(datatype, dtype, tmp_path):
    middle = 2 ** (8 * np.dtype(dtype).itemsize - 1)
    captures.write_sigmf(tmp_path / "u", X + middle * (1 + 1j), datatype, dtype)
    theirs = sigmf.fromfile(str(tmp_path / "u.sigmf-meta")).read_samples().T
    np.testing.assert_allclose(load_recording(tmp_path / "u.sigmf-meta").read(), theirs * middle)


PANEL = [[0, y, z] for z in (0.06, -0.06) for y in (0.12, 0, -0.12)]
GEOMETRY = {"spatial:element_geometry": [{"point": point} for point in PANEL]}


@pytest.mark.parametrize(
    ("fields", "left", "up"),
    [
        ({"azimuth": 270}, [0, -1, 0], [0, 0, 1]),
        ({"azimuth": 0, "rotation": 180}, [1, 0, 0], [0, 0, -1]),
        ({"azimuth": 90, "rotation": 90}, [0, 0, 1], [0, -1, 0]),
        ({"bearing": {"azimuth": 180, "elevation": 30}}, [1, 0, 0], [0, 0.5, 0.75**0.5]),
    ],
)
def test_an_aperture_is_turned_to_east_north_and_up(fields, left, up, tmp_path):
    capture = GEOMETRY | {f"spatial:aperture_{name}": value for name, value in fields.items()}
    opened = load_recording(recording(tmp_path / "a", captures.baseband()[:6], [capture]))
    np.testing.assert_allclose(opened.positions, np.array(PANEL)[:, 1:] @ [left, up], atol=1e-12)


@pytest.mark.lengthy
def test_a_panel_looks_along_its_boresight_and_may_turn(tmp_path):
    rng, where = np.random.default_rng(0), np.array([[-20, 10], [30, 10.0]])
    a = np.repeat(reference.steering(np.array(PANEL) / 0.2998, where), 200, 1)
    x = a * reference.white(rng, 400) + 0.1 * reference.white(rng, 6, 400)
    turned = {"core:sample_start": 200, "spatial:aperture_azimuth": 320}
    path = recording(tmp_path / "a", x, [GEOMETRY | {"spatial:aperture_azimuth": 270}, turned])
    for start in ("0samples", "200samples"):
        found = estimate_recording(path, None, 1, start=start, duration="200samples")
        assert found.ok and found.bearings[0] == pytest.approx(290, abs=0.5)
    with pytest.warns(UserWarning, match="turns"):
        assert not estimate_recording(path, None, 1).ok
    unturned = estimate_recording(recording(tmp_path / "b", x[:, :200], [GEOMETRY]), None, 1)
    assert unturned.bearings[0] == pytest.approx(20, abs=0.5) and "boresight" in unturned.geometry


def test_a_capture_past_the_end_is_ignored_and_a_wrong_field_is_named(tmp_path):
    path = recording(tmp_path / "a", X, [{}, {"core:sample_start": 400}])
    assert (load_recording(path).read() == X).all()
    with pytest.raises(ValueError, match="core:sample_rate"):
        load_recording(recording(tmp_path / "b", X, core_sample_rate="1000"))
