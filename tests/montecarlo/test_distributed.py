"""Sweeps on several devices and processes. Every socket stays on loopback."""

import contextlib
import ipaddress
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxdoa

SCENARIO = """array = "ula:4:0.5"
angles = [10]
trials = 12
noise_power = { ratio = 10, draws = 5 }
methods = [{ method = "music", search = "esprit" }, { function = "own.py:slow" }]
[sweep]
snr = [0, 10]
"""
OWN = """import os, time
import numpy as np

def slow(cov, array, num_sources):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return np.angle(np.asarray(cov)[:, 1, :1])
"""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("distributed")
    (folder / "own.py").write_text(OWN)
    (folder / "scenario.toml").write_text(SCENARIO)
    # Last bits are compared, so no program may come from this process, which optimises less.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXDOA_CACHE_DIR", str(folder / "programs"))
        yield folder / "scenario.toml"


@pytest.fixture(scope="module")
def on_one_device(scenario):
    out = scenario.parent / "alone"
    subprocess.run(command(scenario, out, "--cpu-devices", "1"), check=True, timeout=240)
    return jaxdoa.io.load_results(out).rows


def command(scenario, out, *options):
    return [
        sys.executable,
        "-m",
        "jaxdoa",
        "sweep",
        scenario,
        "--out",
        out,
        "--chunk-size",
        "1",
        *options,
    ]


def loopback_host():
    """The CPU's collectives listen at the address of the host's name, so give it a local one."""
    rename = [
        "unshare",
        "--user",
        "--map-root-user",
        "--uts",
        "sh",
        "-c",
        'hostname 127.0.0.1 && exec "$@"',
        "-",
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*rename, "true"], capture_output=True).returncode
    ):
        pytest.skip(
            "no private host name is possible here, so the collectives would leave loopback"
        )
    return rename


def local_addresses(process):
    inodes = set()
    for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            inodes.add(str(descriptor.readlink()).removeprefix("socket:[").rstrip("]"))
    for table in ("tcp", "tcp6"):
        for line in Path(f"/proc/{process.pid}/net/{table}").read_text().splitlines()[1:]:
            fields = line.split()
            if fields[9] in inodes:
                raw = bytes.fromhex(fields[1].split(":")[0])
                address = ipaddress.ip_address(
                    b"".join(raw[i : i + 4][::-1] for i in range(0, len(raw), 4))
                )
                yield getattr(address, "ipv4_mapped", None) or address


@contextlib.contextmanager
def two_processes(scenario, out, pause, as_slurm):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = []
    for rank in "01":
        environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {
            "PAUSE": pause
        }
        options = ["--coordinator", address, "--num-processes", "2", "--process-id", rank]
        if as_slurm:
            options[2:] = ["--distributed"]
            environment |= {
                "SLURM_JOB_ID": "1",
                "SLURM_STEP_NODELIST": "127.0.0.1",
                "SLURM_NTASKS": "2",
            }
            environment |= {
                "SLURM_PROCID": rank,
                "SLURM_LOCALID": rank,
                "SLURM_STEP_NUM_NODES": "1",
            }
        processes.append(
            subprocess.Popen([*loopback_host(), *command(scenario, out, *options)], env=environment)
        )
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.lengthy
def test_four_virtual_devices(scenario, on_one_device, tmp_path):
    subprocess.run(command(scenario, tmp_path, "--cpu-devices", "4"), check=True, timeout=240)
    assert jaxdoa.io.load_results(tmp_path).rows == on_one_device


@pytest.mark.lengthy
def test_two_processes_resume_after_losing_one_and_after_sigterm(scenario, on_one_device, tmp_path):
    checkpoint, deadline = tmp_path / "checkpoint.json", time.monotonic() + 240
    with two_processes(scenario, tmp_path, pause="1.5", as_slurm=False) as (leader, follower):
        while not (checkpoint.exists() and json.loads(checkpoint.read_text())["blocks_done"]):
            assert leader.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        addresses = [*local_addresses(leader), *local_addresses(follower)]
        assert len(addresses) >= 4 and all(address.is_loopback for address in addresses)
        follower.kill()
        assert leader.wait(timeout=120) != 0
    done = json.loads(checkpoint.read_text())["blocks_done"]

    with two_processes(scenario, tmp_path, pause="1.5", as_slurm=False) as processes:
        while json.loads(checkpoint.read_text())["blocks_done"] == done:
            assert processes[0].poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        for process in processes:
            process.terminate()
        assert [process.wait(timeout=10) for process in processes] == [-signal.SIGTERM] * 2
    assert 0 < done < json.loads(checkpoint.read_text())["blocks_done"] < 10

    with two_processes(scenario, tmp_path, pause="0", as_slurm=True) as processes:
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    assert jaxdoa.io.load_results(tmp_path).rows == on_one_device
