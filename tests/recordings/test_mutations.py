"""Our own parsers, on damaged copies of small valid files: a result, or a refusal in one line."""

import json
import re
import tracemalloc
import warnings

import numpy as np
import pytest
import soundfile

from jaxdoa.files.calibration import read_calibration
from jaxdoa.files.positions import read_positions
from jaxdoa.files.rows import Wanted
from jaxdoa.io import load_manifold, load_recording
from tests import captures

X = captures.baseband(40)[:3]
MUTATIONS = 250
WORDS = [b"", b"-1", b"0", b"1e999", b"9" * 30, b"nan", b"null", b"[]", b"{}", b'"', b'"a"', b"1j"]
WORDS += [b",", b";", b" ", b"\n", b"#", b"\xff\xff\xff\x7f", b"\0\0\0\0", b"x", b"(mm)", b"W"]


def samples(path):
    opened = load_recording(path)
    return opened.read(0, 1000), opened.read(-10)


def stations(path):
    return read_positions(path, Wanted(None, ["XX.A.01.BHZ", "XX.B..BHZ"], 1.6e9))


def sigmf(path):
    X.T.astype("<c8").tofile(path.with_suffix(".sigmf-data"))
    head = {"core:datatype": "cf32_le", "core:num_channels": 3, "core:sample_rate": 1e3}
    first = {"core:sample_start": 0, "core:frequency": 1e9, "core:header_bytes": 0}
    first |= {"spatial:element_geometry": [{"point": row} for row in np.eye(3).tolist()]}
    second = {"core:sample_start": 20, "core:global_index": 50, "spatial:phase_offset": 10}
    second |= {"spatial:aperture_bearing": {"azimuth": 10, "elevation": 5}}
    notes = [{"core:sample_start": 0, "core:sample_count": 5}]
    path.write_text(json.dumps({"global": head, "captures": [first, second], "annotations": notes}))


def audio(kind):
    return lambda path: soundfile.write(path, X.real.T / 200, 8000, format=kind)


FILES = {
    "positions.csv": ("Array in mm\nmic,x,y,z\n1,0.5,1,0\n2,3,4.5,0\n3,6,7,1\n", read_positions),
    "plain.txt": ("0 0.5\n1.5 2\n3 4.5\n", read_positions),
    "stations.txt": (
        "#Network|Station|Location|Channel|Latitude|Longitude|Dip|Scale|StartTime\n"
        "XX|A|01|BHZ|40°30′N|-110.5|-90|1e9|2010-01-01\nXX|B||BHZ|40.6|-110.4|90|2e9|2010-01-01\n",
        stations,
    ),
    "gains.csv": ("channel;gain_db;phase_deg\n0;0,5;10\n1;-1;50,5\n2;2;95\n", read_calibration),
    "responses.csv": (
        "azimuth,re1,im1,re2,im2\n" + "".join(f"{9 * k},1,0,0.{k},0.5\n" for k in range(5)),
        load_manifold,
    ),
    "samples.csv": ("time (s),a,b\n" + "".join(f"0.{k},{k},1.5\n" for k in range(9)), samples),
    "frames.iqf": (b"".join(captures.heimdall_frame(X, 0, k, k) for k in (0, 5)), samples),
    "a.sigmf-meta": (sigmf, samples),
    **{f"{kind}.wav": (audio(kind), samples) for kind in ("WAV", "RF64", "W64", "FLAC")},
}


def mutated(rng, content, is_text):
    for _ in range(rng.integers(1, 4)):
        # In binary files the headers come first, and their fields keep their sizes.
        start = stop = int(rng.integers(min(256, len(content) + 1)))
        if is_text and (tokens := list(re.finditer(rb'[\w.:"+-]+|.', content, re.DOTALL))):
            start, stop = tokens[rng.integers(len(tokens))].span()
        word = rng.bytes(1) if rng.random() < 0.3 else WORDS[rng.integers(len(WORDS))]
        rest = content[stop if is_text else start + len(word) :]
        content = content[:start] + word + rest * (rng.random() > 0.05)
    return content


@pytest.mark.parametrize("name", FILES)
def test_a_result_or_one_line(name, tmp_path):
    (content, read), path, rng = FILES[name], tmp_path / name, np.random.default_rng(0)
    if callable(content):
        content(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    read(path)
    original, refusals = path.read_bytes(), []
    tracemalloc.start()
    for _ in range(MUTATIONS):
        path.write_bytes(mutated(rng, original, path.suffix not in (".iqf", ".wav")))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                read(path)
            except ValueError as error:
                refusals.append(str(error))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < len(refusals) < MUTATIONS and peak < 2**26
    assert [x for x in refusals if "\n" in x or str(tmp_path) not in x] == []
