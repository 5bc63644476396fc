"""Positions that are not a plain table, and tables of responses."""

import numpy as np
import pytest
from obspy.geodetics import gps2dist_azimuth

import jaxdoa
from jaxdoa.io import load_manifold, load_positions
from tests import reference


@pytest.mark.parametrize("origin", [(39.47, -110.74), (-77.5, 179.99), (0.0, 0.0)])
def test_latitudes_and_longitudes_become_metres(origin, tmp_path):
    places = np.add(origin, [[0, 0], [0.01, 0.02], [-0.02, 0.015]])
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    rows = "".join(f"S{n},{lon},{lat}\n" for n, (lat, lon) in enumerate(places))
    (tmp_path / "sites.csv").write_text("station,Longitude,Latitude\n" + rows)
    positions = load_positions(tmp_path / "sites.csv")
    for place, (east, north, *_) in zip(places[1:], positions[1:] - positions[0], strict=True):
        metres, bearing, _ = gps2dist_azimuth(*places[0], *place)
        assert np.hypot(east, north) == pytest.approx(metres, rel=1e-4)
        assert np.rad2deg(np.arctan2(east, north)) == pytest.approx(bearing, abs=0.05)


def test_acoulars_geometry(tmp_path):
    text = """<?xml version="1.0" encoding="utf-8"?><MicArray name="pair">
    <pos Name="Point 1" x="	0.4 " y="-0.1" z="0"/>
    <pos Name="Point 2" x="0" y="2e-1" z="0"/></MicArray>"""
    (tmp_path / "pair.xml").write_text(text, "utf-16")
    assert load_positions(tmp_path / "pair.xml").tolist() == [[0.4, -0.1, 0], [0, 0.2, 0]]
    for broken, message in (
        (text[:-20], "well-formed"),
        (text.replace("-0.1", "?"), "not a number"),
    ):
        (tmp_path / "pair.xml").write_text(broken)
        with pytest.raises(ValueError, match=message):
            load_positions(tmp_path / "pair.xml")


@pytest.mark.parametrize("form", ["complex", "parts", "polar", "bearings"])
def test_tables_of_responses(form, tmp_path):
    angles = np.arange(0, 360, 10.0)
    a = reference.coupled_response(jaxdoa.uca(3, 0.2).positions, angles)
    polar = 20 * np.log10(abs(a)), np.angle(a, deg=True)
    first, names, columns = {
        "complex": (angles, None, [a]),
        "parts": (angles, "azimuth,re1,im1,re2,im2,re3,im3", [a.real, a.imag]),
        "polar": (angles, "angle" + "".join(f",gain{m}_db,phase{m}_deg" for m in "123"), polar),
        "bearings": ((90 - angles) % 360, "bearing,a,b,c", [a]),
    }[form]
    rows = zip(first, np.stack(columns, -1).reshape(36, -1), strict=True)
    lines = [",".join(map(str, [angle, *row])) for angle, row in rows]
    (tmp_path / "table.csv").write_text("\n".join([names or "", *lines]))
    found = np.asarray(jaxdoa.steering(load_manifold(tmp_path / "table.csv"), angles)).T
    np.testing.assert_allclose(found / found[:, :1], a / a[:, :1], atol=1e-4)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("angle (radians),a,b,c", lambda angle, a: [np.deg2rad(angle), *a]),
        ("True bearing (deg),1,2,3", lambda angle, a: [90 - angle, *a]),
        ("ch3,ch1,ch2,frequency,azimuth,note", lambda angle, a: [*a[[2, 0, 1]], 1e9, angle, "3 m"]),
        ("az,re1,re2,re3,im1,im2,im3", lambda angle, a: [angle, *a.real, *a.imag]),
    ],
)
def test_responses_are_found_by_their_headings(header, row, tmp_path):
    angles = np.arange(0, 360, 10.0)
    a = reference.coupled_response(jaxdoa.uca(3, 0.2).positions, angles)
    lines = [",".join(map(str, row(*pair))) for pair in zip(angles, a, strict=True)]
    (tmp_path / "table.csv").write_text("\n".join([header, *lines]))
    found = np.asarray(jaxdoa.steering(load_manifold(tmp_path / "table.csv"), angles)).T
    np.testing.assert_allclose(found / found[:, :1], a / a[:, :1], atol=1e-4)
