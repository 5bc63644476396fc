"""The cache is on unless it is turned off, in a process that has never heard of it."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import os, sys, jax, numpy as np
settings, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None)
before = list(os.walk(os.environ["HOME"]))
import jaxdoa
assert list(os.walk(os.environ["HOME"])) == before
exec(sys.argv[1])
trace = np.asarray(jaxdoa.spatial_smoothing(np.eye(3), 2)).trace()
assert trace == 2 and (sys.argv[1] or settings.items() <= jax.config.values.items())
np.asarray(jax.jit(lambda x: 3 * x)(1.0))
print(len(compiled) - 1)
"""


def programs_compiled(home, root, first="", **variables):
    ours = "JAXDOA_CACHE_DIR", "XDG_CACHE_HOME"
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    command = [sys.executable, "-B", "-W", "error::UserWarning", "-c", PROGRAM, first]
    environment |= {"HOME": str(home), **variables}
    return int(subprocess.check_output(command, cwd=root, env=environment))


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_second_process_compiles_nothing_unless_the_cache_is_off(tmp_path, root):
    assert [programs_compiled(tmp_path, root) for _ in range(2)] == [1, 0]
    assert [path.suffix for path in files_in(tmp_path)] == [".program"]
    assert programs_compiled(tmp_path, root, JAXDOA_CACHE_DIR="off") == 1
    assert programs_compiled(tmp_path, root, "jaxdoa.disable_cache()") == 1


@pytest.mark.parametrize(
    ("first", "variables"),
    [
        ("jaxdoa.enable_cache()", {"JAXDOA_CACHE_DIR": "off"}),
        ("jaxdoa.enable_cache(); jaxdoa.disable_cache()", {}),
    ],
)
def test_off_means_that_jax_keeps_nothing_there_either(first, variables, tmp_path, root):
    assert programs_compiled(tmp_path, root, first, **variables) == 1
    assert not files_in(tmp_path) and not (root / "off").exists()


def test_a_folder_that_cannot_be_trusted_is_passed_over_in_silence(tmp_path, root):
    (folder := tmp_path / "shared").mkdir()
    folder.chmod(0o777)
    assert programs_compiled(tmp_path, root, JAXDOA_CACHE_DIR=str(folder)) == 1
    assert not files_in(tmp_path)
