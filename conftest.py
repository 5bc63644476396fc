"""What the tests share with the docstrings' examples: sample recordings and compiled programs."""

import contextlib
import os
import runpy
import shutil
from pathlib import Path

import pytest

from jaxdoa.runtime import cache

EXAMPLES = Path(__file__).parent / "examples"


@pytest.fixture(scope="session")
def _samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    shutil.copytree(EXAMPLES, folder / "examples")
    with contextlib.chdir(folder):
        runpy.run_path(str(EXAMPLES / "make_recordings.py"), run_name="__main__")
    return folder


@pytest.fixture
def among_samples(_samples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(_samples, tmp_path / "samples"))


@pytest.fixture(autouse=True)
def _doctests_among_samples(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("among_samples")


@pytest.fixture(scope="session", autouse=True)
def _shared_programs(tmp_path_factory):
    """The workers, and the processes that they start, compile each program once between them."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    with pytest.MonkeyPatch.context() as patch, cache.caching(folder, lambda: None):
        patch.setenv("JAXDOA_CACHE_DIR", str(folder))
        yield
