"""What a heading says is applied, or named in a warning, or refused."""

import numpy as np
import pytest

from jaxdoa.files.calibration import read_calibration
from jaxdoa.files.positions import read_positions
from jaxdoa.files.rows import Wanted
from jaxdoa.io import load_positions, load_recording

XY = np.array([[0, 0], [40, 5], [80, 20.5]])
XYZ = np.column_stack([XY, [1, 2, 4]])
GAINS = np.array([1, 2j, -0.5])


@pytest.fixture
def table(tmp_path):
    def write(header, rows):
        lines = [row if isinstance(row, str) else ",".join(map(str, row)) for row in rows]
        (tmp_path / "table.csv").write_text("\n".join([header, *lines]), "utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("x in millimetres,y in millimetres", XY / 1000),
        ("x (in),y in inches", XY * 0.0254),
        ("xPos_cm,Mic Y/mm", XY / [100, 1000]),
        ("Northing (ft),Easting (ft)", XY[:, ::-1] * 0.3048),
        ("x (north),y (east)", XY[:, ::-1]),
        ("west,south", -XY),
        ("x (λ/2),y (half wavelengths)", XY / 2),
        ("Positions in mm\nx,y", XY / 1000),
        ("# units: cm\nx,y", XY / 100),
        ("Array with 40 mm spacing\nx,y", XY),
        ("x,y,height", XYZ),
        ("N,E,U", XYZ[:, [1, 0, 2]]),
        ("x (mm),y (mm),depth (m)", XYZ / [1000, 1000, -1]),
        ("x,y,x_error", XY),
    ],
)
def test_axes_and_units(table, header, expected):
    path = table(header, XYZ[:, : header.splitlines()[-1].count(",") + 1])
    found = load_positions(path)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x in furlongs,y in furlongs,note", "'furlongs'"),
        ("x,y,Höhe", "'Höhe'"),
        ("x,y,elevation (deg)", "elevation"),
        ("x,y,delay (ms)", "delay"),
        ("All lengths are millimetres\nx,y,note", "millimetres"),
    ],
)
def test_what_was_not_applied_is_named(table, header, message):
    with pytest.warns(UserWarning, match=message):
        assert load_positions(table(header, XYZ)).tolist() == XY.tolist()


@pytest.mark.parametrize("header", ["x (0.1 mm),y (0.1 mm)", "x (mm),y", "x1,x2", "x (dB),y (dB)"])
def test_what_cannot_be_understood_is_refused(table, header):
    with pytest.raises(ValueError, match="'x"):
        load_positions(table(header, XY))


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("name,type,side,x,y", ["A,omni,left,0,0", "B,omni,left,40,5", "C,omni,top,80,20.5"]),
        ("", ["A,omni,left,0,0", "B,omni,left,40,5", "C,omni,top,80,20.5"]),
        ("x,y,fitted,site", ["0,0,2019-06-01,Farm, west", "40,5,,3 km N", '80,20.5,n/a,"a\nb"']),
        ("x y site", ["0 0 Old Farm", "40 5 Hill", "80 20.5 Lake"]),
        ("channel,x,y", ["3,80,20.5", "1,0,0", "2,40,5"]),
        ("mic,x,y", ["Mic 10,80,20.5", "Mic 8,0,0", "Mic 9,40,5"]),
        ("mic,1,2,3", ["y,0,5,20.5", "x,0,40,80"]),
        ("| x | y |", ["|---|---|", "| 0 | 0 |", "| 40 | 5 |", "| 80 | 20.5 |"]),
    ],
)
def test_other_columns_may_hold_anything_and_numbered_rows_are_sorted(table, header, rows):
    assert load_positions(table(header, rows)).tolist() == XY.tolist()


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Latitude (°S),Longitude (°W)", ["0.5,110.25", "0.51,110.26"]),
        ("lat (degrees_north),lon (degrees_east)", ["-0.5,-110.25", "-0.51,-110.26"]),
        ("lat,lon", ["0°30′0″S,110°15′W", "0°30′36.0″S,110°15′36″W"]),
        ("lat,lon", ["-0:30:00,W110.25", "0 30.6 S,110.26 W"]),
        ("lat_deg,lat_min,lon_deg,lon_min", ["-0,30,-110,15", "-0,30.6,-110,15.6"]),
        ("lat,NS,lon,EW", ["0.5,S,110.25,W", "0.51,S,110.26,W"]),
        ("X,Y,lat,lon", ["-110.25,-0.5,-0.5,-110.25", "-110.26,-0.51,-0.51,-110.26"]),
    ],
)
def test_latitudes_and_longitudes_as_people_write_them(table, header, rows):
    first, second = load_positions(table(header, rows))
    np.testing.assert_allclose(second - first, [-1113.15, -1105.74, 0], atol=0.1)


def test_rows_are_matched_by_station_location_and_time(table):
    header = "#Network|Station|Location|Channel|x|y|Dip|Scale|ScaleUnits|StartTime|EndTime"
    rows = [
        "XX|A|2|BHZ|40|5|90|2e9|M/S|2010-01-01T00:00:00|",
        "XX|A|2|BHN|40|5|0|7e9|M/S|2010-01-01T00:00:00|",
        "XX|A|1|BHZ|9|9|-90|1e9|M/S|2001-01-01T00:00:00|2010-01-01T00:00:00",
        "XX|A|1|BHZ|0|0|-90|1e9|M/S|2010-01-01T00:00:00|",
        "XX|B|--|BHZ|80|20.5|-90|1|NM/S|2010-01-01T00:00:00|",
    ]
    wanted = Wanted(None, ["XX.A.01.BHZ", "XX.A.02.BHZ", ".B..BHZ"], 1.6e9)
    found = read_positions(table(header, rows), wanted)
    assert found.positions.tolist() == XY.tolist() and found.gains == pytest.approx([1, -2, 1])


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("channel,real,imag", ["2,-0.5,0", "0,1,0", "1,0,2"], GAINS),
        ("Gain,Phase (°),date", ["1,0,2020-01-01", "2,90,", "0.5,180,soon"], GAINS),
        ("channel,phase in radians", [f"{m},{m * np.pi / 2}" for m in range(3)], [1, 1j, -1]),
        ("gain_db", ["0", "-20", "20"], [1, 0.1, 10]),
        ("ch2,ch0,ch1", ["-0.5,1,2j"], GAINS),
        ("<Calib>", [*(f'<pos factor="{x}"/>' for x in (1, 2, 0.1)), "</Calib>"], [1, 0.5, 10]),
    ],
)
def test_calibrations(table, header, rows, expected):
    np.testing.assert_allclose(read_calibration(table(header, rows)), expected, atol=1e-12)


def test_a_gain_follows_its_channel_and_a_doubtful_one_is_not_guessed(table):
    path = table("channel,gain", ["0,1", "1,2", "2,3", "3,4"])
    assert read_calibration(path, Wanted([3, 0, 2])).tolist() == [4, 1, 3]
    for header, rows in (("real,imag", ["1,", "2,"]), ("gain,phase", ["1,0", "2,1.5"])):
        with pytest.raises(ValueError, match=r"missing|degrees or radians"):
            read_calibration(table(header, rows))
    with pytest.warns(UserWarning, match="'correction'"):
        read_calibration(table("correction (dB)", ["0", "6"]))


def test_the_times_of_samples_give_the_rate(table):
    opened = load_recording(table("time (ms),a,b", ["0,1,2", "0.5,3,4", "1,5,6"]), 2)
    assert opened.sample_rate == 2000 and opened.read().tolist() == [[1, 3, 5], [2, 4, 6]]
