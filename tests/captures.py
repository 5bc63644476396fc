"""Write one recording in every format, each with that format's own library."""

import struct

import h5py
import numpy as np
import obspy
import scipy.io
import sigmf
import soundfile

from tests import reference

RATE, CARRIER = 48_000.0, 433e6
KILOMETRES = np.array([[0, 0], [9, 3], [-4, 10], [-10, -2], [2, -9.5]])
PLACES = np.array([0, 30]) + KILOMETRES[:, ::-1] / [110.574, 111.320]  # At the equator.
START = obspy.UTCDateTime(2020, 1, 1)


def baseband(samples=400):
    """Sources at -20 and 35 degrees on a ULA of 8, as whole numbers that fit in 8 bits."""
    rng = np.random.default_rng(0)
    x = reference.steering(reference.LINE, [-20, 35]) @ reference.white(rng, 2, samples)
    return np.round(20 * x + 3 * reference.white(rng, 8, samples))


def sound(positions, angles, seconds=1.0, rate=16_000):
    """White sources in the far field, delayed exactly."""
    rng, count = np.random.default_rng(0), int(seconds * rate)
    heard = delayed(positions, angles, rng.normal(size=(len(angles), count)), rate)
    return 0.1 * heard + 0.01 * rng.normal(size=heard.shape)


def delayed(positions, angles, waves, rate):
    delays = np.angle(reference.steering(1e-3 * positions / 343, np.array(angles))) * 1e3
    shifts = np.exp(1j * delays[:, :, None] * np.fft.rfftfreq(len(waves[0]), 1 / rate))
    return np.fft.irfft((shifts * np.fft.rfft(waves)).sum(1))


def interleaved(x, dtype):
    return np.stack([x.T.real, x.T.imag], axis=-1).astype(dtype)


def write_matlab_73(path, x):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = np.rec.fromarrays([x.T.real, x.T.imag], names="real,imag")
        file.create_dataset("x", data=stored).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((8, 20), "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
        file["Fs"] = [[RATE]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_sigmf(stem, x, datatype, dtype):
    interleaved(x, dtype).tofile(f"{stem}.sigmf-data")
    fields = {"core:datatype": datatype, "core:num_channels": len(x), "core:sample_rate": RATE}
    meta = sigmf.SigMFFile(data_file=f"{stem}.sigmf-data", global_info=fields)
    meta.add_capture(0, {"core:frequency": CARRIER})
    meta.tofile(f"{stem}.sigmf-meta")
    return meta


def heimdall_frame(samples, frame_type=0, number=0, seconds=None, rate=1_200_000, is_synced=True):
    header = bytearray(1024)
    struct.pack_into("<II16sII", header, 0, 0x2BF7B95A, frame_type, b"kraken", 0, len(samples))
    struct.pack_into("<QQQI", header, 40, 433_000_000, 2_400_000, rate, samples.shape[1])
    time = 0 if seconds is None else round(1000 * (1.7e9 + seconds))
    struct.pack_into("<QII", header, 72, time, number, number)
    struct.pack_into("<II", header, 96, 3, 32)
    struct.pack_into("<II", header, 236, is_synced, is_synced)
    return bytes(header) + samples.astype("<c8").tobytes()


def write_baseband(folder, x):
    """Returns each format's list of files."""
    np.save(folder / "rows.npy", x)
    np.save(folder / "columns.npy", x.T.astype(">c8"))
    np.save(folder / "deep.npy", np.ascontiguousarray(x.T)[None])
    np.savez(folder / "plain.npz", x=x, positions=np.zeros((8, 3)), fs=RATE, fc=CARRIER)
    np.savez_compressed(folder / "packed.npz", x=x.T)
    scipy.io.savemat(
        folder / "five.mat", {"x": x, "fs": RATE, "note": "eight ch"}, do_compression=True
    )
    write_matlab_73(folder / "seven.mat", x)
    with h5py.File(folder / "nested.h5", "w") as file:
        file.create_dataset("run/iq", data=x.T, chunks=(64, 8), compression="gzip")
        file["run"].attrs["sample_rate"] = RATE
    write_sigmf(folder / "floats", x, "cf32_le", "<f4").archive(str(folder / "archive.sigmf"))
    write_sigmf(folder / "shorts", x, "ci16_be", ">i2")
    for suffix, dtype in (("cf32", "<f4"), ("ci16", "<i2"), ("ci8", "i1")):
        interleaved(x, dtype).tofile(folder / f"raw.{suffix}")
    np.savetxt(folder / "numpy.csv", x.T, delimiter=",")
    (folder / "matlab.txt").write_text(
        "\n".join("\t".join(f"{z.real:g}{z.imag:+g}i" for z in row) for row in x)
    )
    header = ",".join(f"ch{m}_{part}" for m in range(8) for part in "IQ")
    np.savetxt(
        folder / "pairs.csv",
        interleaved(x, float).reshape(-1, 16),
        "%g",
        ",",
        header=header,
        comments="",
    )
    files = {path.name: [path] for path in folder.iterdir()}
    files["one a channel"] = [folder / f"channel{m}.cf32" for m in range(8)]
    for path, row in zip(files["one a channel"], x, strict=True):
        row.astype("<c8").tofile(path)
    return files


def write_sound(folder, x):
    whole = np.round(x * 2**15).astype(np.int16)
    soundfile.write(folder / "sound.wav", whole.T, 16_000)
    soundfile.write(folder / "sound.flac", whole.T, 16_000)
    soundfile.write(folder / "sound24.wav", whole.T, 16_000, "PCM_24")
    scipy.io.savemat(folder / "sound.mat", {"audio": whole.T, "fs": 16_000})
    np.savez(folder / "sound.npz", audio=whole, sample_rate=16_000)
    return sorted(folder.glob("sound*"))


def traces(lateness=(0, 0, 0, 0, 0)):
    """A wave at 0.12 s/km from 305 degrees, on an array 20 km wide that samples at 20 Hz."""
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(2400, 1 / 20.0)
    spectrum = np.fft.rfft(rng.normal(size=2400)) * (frequencies < 4)
    leads = 0.12 * KILOMETRES @ [np.sin(np.deg2rad(305)), np.cos(np.deg2rad(305))]
    for index, (lead, late) in enumerate(zip(leads, lateness, strict=True)):
        wave = np.fft.irfft(spectrum * np.exp(2j * np.pi * frequencies * (lead + late)))
        codes = {"network": "XX", "station": f"S{index}", "channel": "BHZ"}
        header = codes | {"sampling_rate": 20.0, "starttime": START + late}
        yield obspy.Trace((wave + 0.2 * rng.normal(size=2400) + 500).astype("f4"), header)
