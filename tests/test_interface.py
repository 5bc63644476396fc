"""What has been released stays as it is. Add to `stored/interface.json`; never take from it."""

import argparse
import importlib
import inspect
import json
import re
import typing
from pathlib import Path

import numpy as np
import pytest

import jaxdoa
from tests import captures, reference

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface.json").read_text())


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def test_names_and_parameters():
    for path, released in RELEASED["parameters"].items():
        found = resolve(path)
        if released is not None:
            now = inspect.signature(found).parameters
            words = [str(x.replace(annotation=x.empty)) for x in now.values()]
            in_order = [x for x in released if not x.startswith("*")]
            assert words[: len(in_order)] == in_order, path
            assert {x.lstrip("*") for x in released} <= {x.lstrip("*") for x in words}, path
            assert not newly_required(found, released), path


def newly_required(function, released):
    """Every call that worked gave the parameters which had no default, and perhaps no others."""
    given = {word.lstrip("*") for word in released if "=" not in word}
    return {
        name
        for name, x in inspect.signature(function).parameters.items()
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    } - given


def test_a_new_required_keyword_is_noticed():
    released = ["cov", "method='phase2'", "*sector=None"]
    assert newly_required(lambda cov, method=0, *, new, sector=0: 0, released) == {"new"}
    assert not newly_required(lambda cov, method=0, *, new=0, sector=0: 0, released)


def test_tuple_fields_attributes_and_status_codes():
    for path, fields in RELEASED["tuples"].items():
        assert list(resolve(path)._fields) == fields
    for path, names in RELEASED["attributes"].items():
        assert all(hasattr(resolve(path), name) for name in names), path
    labels = RELEASED["statuses"]
    assert [jaxdoa.Status(code).label for code in range(len(labels))] == labels


def test_flags():
    for command, flags in RELEASED["flags"].items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jaxdoa.cli.{command}").add_arguments(parser)
        assert set(flags) <= set(re.findall(r"--[\w-]+", parser.format_help()))


def test_json_keys(run, tmp_path):
    np.save(tmp_path / "a.npy", captures.baseband())
    found = run(tmp_path / "a.npy", "--array", "ula:8", "--sources", 2, "--window", "100samples")
    assert set(RELEASED["json"]) <= set(found)


def test_every_public_name_is_pinned():
    for module in ("jaxdoa", "jaxdoa.io", "jaxdoa.experiments", "jaxdoa.plot"):
        names = {f"{module}.{name}" for name in importlib.import_module(module).__all__}
        assert names <= set(RELEASED["parameters"])


@pytest.mark.parametrize("function", [jaxdoa.estimate, jaxdoa.assess])
def test_results_have_the_shapes_that_their_annotations_give(function):
    covariances, array = reference.example1(10, trials=3), jaxdoa.ula(8)
    given = (2,) if function is jaxdoa.estimate else (reference.ANGLES, 500)
    result, sizes = function(covariances, array, *given), {"...": 3, "M": 8, "L": 2}
    for name, hint in typing.get_type_hints(type(result), include_extras=True).items():
        if name != "subspace":
            axes = [axis for axis in hint.__metadata__[0].split() if axis in sizes]
            assert getattr(result, name).shape == tuple(map(sizes.get, axes)), name
