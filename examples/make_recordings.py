"""Write the small simulated recordings that the README and the manual use, into this folder."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

SOUND_RATE, SOUND_SPEED = 16_000, 343.0
MICROPHONES = 0.023 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])  # Metres.
ANTENNAS = 2 * np.pi * np.arange(5) / 5  # Their azimuths on a circle, in radians.
STATIONS = np.array([[0, 0], [9, 3], [-4, 10], [-10, -2], [2, -9.5]])  # Kilometres east and north.

rng = np.random.default_rng(0)


def white(*shape: int) -> np.ndarray:
    """Complex Gaussian numbers of power one."""
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def toward(azimuth: Any, elevation: float = 0) -> np.ndarray:
    """The level part of the unit vector that points at a source."""
    turn = np.deg2rad(azimuth)
    return np.cos(np.deg2rad(elevation)) * np.array([np.cos(turn), np.sin(turn)])


def advanced(wave: np.ndarray, seconds: np.ndarray, rate: float) -> np.ndarray:
    """A row for each sensor, which the wave reaches so much earlier than the origin."""
    shifts = np.exp(2j * np.pi * np.outer(seconds, np.fft.rfftfreq(len(wave), 1 / rate)))
    return np.fft.irfft(shifts * np.fft.rfft(wave))


def talker(azimuth: float, length: int) -> np.ndarray:
    """White noise at the microphones, from 25 degrees above their plane."""
    leads = MICROPHONES @ toward(azimuth, 25) / SOUND_SPEED
    return advanced(rng.normal(size=length), leads, SOUND_RATE)


def write_radio() -> None:
    """Sources at -20 and 35 degrees on a line; and a receiver with five antennas on a circle."""
    line = np.exp(1j * np.pi * np.outer(np.arange(8), np.sin(np.deg2rad([-20, 35]))))
    noise = np.sqrt([1, 1, 1, 1, 1, 20, 30, 50])[:, None] * white(8, 400)
    np.save("capture.npy", 5 * line @ white(2, 400) + noise)

    gains = rng.uniform(0.8, 1.2, 5) * np.exp(2j * np.pi * rng.random(5))  # It is not calibrated.
    tone = np.exp(2j * np.pi * 0.05 * np.arange(4096))  # 50 kHz above the carrier.
    for name, bearing in (("beacon", 120), ("band", 250)):
        phases = 2 * np.pi * 0.3 * np.cos(np.deg2rad(90 - bearing) - ANTENNAS)
        np.savez(name, x=np.outer(gains * np.exp(1j * phases), tone) + white(5, 4096), fs=1e6)

    azimuths = np.arange(0, 360, 5.0)
    turned = np.deg2rad(azimuths)[:, None] - ANTENNAS
    responses = (1 + 0.5 * np.cos(turned)) * np.exp(2j * np.pi * 0.35 * np.cos(turned))
    np.savetxt("responses.txt", np.column_stack([azimuths, responses]))


def write_sound() -> None:
    """A talker at azimuth 130, in channels 1 to 4 of six; and two talkers, of whom one walks."""
    np.savetxt("microphones.csv", MICROPHONES, "%g", ",", header="x (m),y (m)", comments="")
    noise = np.array([[0.1], [0.1], [0.1], [1.0]]) * rng.normal(size=(4, SOUND_RATE))
    room = np.pad(talker(130, SOUND_RATE) + noise, ((1, 1), (0, 0)))
    soundfile.write("room.wav", 0.05 * room.T, SOUND_RATE)

    walking = np.hstack([talker(azimuth, 2000) for azimuth in np.linspace(20, 100, 40)])
    standing = talker(220, walking.shape[1])
    standing[:, 32_000:48_000] = 0  # A pause of a second.
    walk = walking + standing + 0.1 * rng.normal(size=walking.shape)
    soundfile.write("walk.wav", 0.05 * walk.T, SOUND_RATE)


def write_seismic() -> None:
    """A wave at 0.12 s/km from a back-azimuth of 305 degrees, at five stations on the equator."""
    import obspy

    degrees = np.array([0, 30]) + STATIONS[:, ::-1] / [110.574, 111.320]
    rows = (f"S{n},{north:.6f},{east:.6f}\n" for n, (north, east) in enumerate(degrees))
    Path("stations.csv").write_text("station,latitude,longitude\n" + "".join(rows))
    waves = advanced(rng.normal(size=2400), 0.12 * STATIONS @ toward(90 - 305), 20)
    header = {"network": "XX", "channel": "BHZ", "sampling_rate": 20.0}
    traces = [
        obspy.Trace(
            (wave + 0.2 * rng.normal(size=2400)).astype("f4"), header | {"station": f"S{n}"}
        )
        for n, wave in enumerate(waves)
    ]
    obspy.Stream(traces).write("day.mseed", "MSEED")


NAMES = ["capture.npy", "beacon.npz", "band.npz", "responses.txt", "microphones.csv", "room.wav"]
NAMES += ["walk.wav", "stations.csv", "day.mseed"]

if __name__ == "__main__":
    if taken := [name for name in NAMES if Path(name).exists()]:
        raise SystemExit(f"{', '.join(taken)}: already here; remove them, or use another folder")
    write_radio()
    write_sound()
    if importlib.util.find_spec("obspy"):
        write_seismic()
    else:
        print('The seismic recording needs ObsPy: pip install ".[seismic]"')
    print("Wrote", ", ".join(name for name in NAMES if Path(name).exists()))
