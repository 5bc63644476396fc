from pathlib import Path

import jax
import pytest

# A silent broadcast between a batch axis and a sensor axis is this library's likeliest slip.
jax.config.update("jax_numpy_rank_promotion", "raise")

_MAX_MAPPINGS = 30_000


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled kernel takes memory mappings, of which Linux allows a process 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > _MAX_MAPPINGS:
        jax.clear_caches()
