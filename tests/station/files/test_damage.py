"""A damaged file gives a result or a clear error, and nothing else."""

import gc
import tracemalloc
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from station import InputError, Profile, StationWarning
from station.files import load, load_points, read_columns
from tests.captures import VCD, by, saleae, session
from tests.instruments import lecroy, spice, tdms, tektronix_wfm
from tests.station.files.test_headers import FILES
from tests.station.files.test_instruments import FORMS, MADE

TIMES = np.cumsum(np.random.default_rng(0).uniform(1e-4, 2e-4, 12))
SQUARE = np.tile([0.1, 0.1, 0.1, 3.2, 3.3, 3.2], 2)


def table(head, pattern):
    pairs = enumerate(zip(TIMES, SQUARE, strict=True))
    rows = (pattern.format(i=i, t=t, v=v, x=i % 2, s=(-1) ** i) for i, (t, v) in pairs)
    return "\n".join([head, *rows]).encode()


ARRAYS = {"time": TIMES, "value": np.c_[SQUARE, -SQUARE], "fs": 8e3, "spikes": TIMES[:5]}
SEEDS = {
    "events": table("time_s,polarity,channel,gap_before", "{t},{s},{x},0"),
    "bare": table("", "{t:.6f}"),
    "intervals": table("isi_us;polarity", "{i};{s}"),
    "scope": table("X,CH1,Start,Increment,\nSequence,Volt,-1e-3,2e-6,", "{i},{v},"),
    "beside": table('"Record Length",12,Points,0,1\nSource,CH1,,1e-5,1', ",,,{t},{v},"),
    "commas": table("Zeit;A\n(ms);(mV)\n", "{t:.5f};{v}").replace(b".", b","),
    "marked": table("Time [s]\tA", "{t:.6f}\t{x}").decode().encode("utf-8-sig"),
    "dates": table("Time [s],A", "2026-01-30T14:06:09.{i:09d}+00:00,{x}"),
    "counter": table("# TICC", "86400.{i:012d} ch{x}"),
    "sigrok": table("; libsigrok\n; Channels (1/8): A\n; Samplerate: 1 MHz\nTime,logic", "{i},{x}"),
    "spice": table(
        "Title: a\nPlotname: t\nVariables:\n\t0\ttime\ttime\n\t1\tv\tvoltage\nValues:",
        "{i}\t{t}\n\t{v}",
    ),
    "vcd": VCD.encode(),
    "npy": by(np.save, TIMES),
    "npz": by(np.savez, **ARRAYS),
    "mat": by(savemat, {**ARRAYS, "run": {"t": TIMES}, "cell": np.array([TIMES, 1], object)})[116:],
    "packed mat": by(savemat, ARRAYS, do_compression=True)[116:],
    "mat 4": by(savemat, ARRAYS, format="4"),
    "wav": by(wavfile.write, 8000, SQUARE.astype("f4")),
    "saleae": saleae(1, (0, TIMES[:5]), (1, TIMES[5:])),
    "session": session(b"\0\0\1\3" * 9, 2, 16, zipfile.ZIP_STORED),
}
for name in ("mat", "packed mat"):  # without the date, so that every run tries the same files
    SEEDS[name] = b"MATLAB 5.0 MAT-file".ljust(116) + SEEDS[name]
BINARIES = {
    name: FORMS[name][0]
    for name in ("isf", "wfm 3", "keysight", "rigol wfm", "lecroy", "tdms", "matlab", "xlsx")
}
BINARIES |= {
    "frames": tektronix_wfm(frames=2),
    "segments": lecroy(segments=2),
    "ngspice": spice(),
    "ltspice": spice("real fastaccess", ltspice="utf-16-le"),
    "fst": (MADE / "dump.fst").read_bytes(),
}
SEEDS |= {name: FILES[name][0].encode() for name in ("vcsv", "instek fast", "labview segments")}
INSERTS = [
    b"\n",
    b",",
    b";",
    b'"',
    b" ",
    b"-",
    b"\0",
    b"\xff" * 4,
    b"e308",
    b"nan",
    b"inf",
    b"9" * 25,
]
OPTIONS = [{}, {}, {}, {"unit": "us"}, {"sample_rate": 1e3}, {"intervals": True}, {"level": 1}]
PROFILES = [
    Profile.from_dict({"kind": kind, "threshold": 1e-4, **more})
    for kind, more in (("iaf", {"bias": 1}), ("bipolar", {}))
]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, size = int(rng.integers(len(data) + 1)), int(rng.integers(1, 30))
        match rng.integers(6):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = data[at : at + size]
            case 3:
                data[at:at] = INSERTS[rng.integers(len(INSERTS))]
            case _:
                data[at : at + 1] = rng.bytes(1)
    return bytes(data)


def read_in_every_way(path, options):
    with suppress(InputError):
        load_points(path)
    with suppress(InputError):
        read_columns(path, ["time_s"])
    capture = load(path, **options)
    for channel in capture.channels:
        assert not channel.count or -np.inf < channel.first_s <= channel.last_s < np.inf
        for profile in (None, *PROFILES):
            with suppress(InputError):
                ticks = capture.events_for(profile, channel.name).ticks
                assert np.all(ticks[1:] >= ticks[:-1])
    assert capture.reference is None or np.all(np.diff(capture.reference.time) >= 0)


@pytest.mark.parametrize("name", SEEDS)
def test_mutated_files_give_a_result_or_a_clear_error(saved, name):
    rng = np.random.default_rng(list(SEEDS).index(name))
    assert load(saved(SEEDS[name]), intervals=name == "intervals").channels
    for _ in range(40):
        path = saved(mutated(SEEDS[name], rng))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", StationWarning)
            try:
                read_in_every_way(path, OPTIONS[rng.integers(len(OPTIONS))])
            except InputError as error:
                assert len(str(error)) < len(str(path)) + 400


@pytest.fixture(scope="module", autouse=True)
def closed_files():
    """RigolWFM leaves some damaged files open, and a later test must not be warned of them."""
    yield
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        gc.collect()


@pytest.mark.filterwarnings("ignore::station.StationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("name", BINARIES)
def test_changed_bytes_give_a_result_or_a_clear_error_in_little_memory(saved, name):
    rng = np.random.default_rng(list(BINARIES).index(name))
    assert load(saved(BINARIES[name])).channels
    tracemalloc.start()
    try:
        for _ in range(40):
            data = np.frombuffer(BINARIES[name], np.uint8).copy()
            data[rng.integers(len(data), size=4)] = rng.choice([0, 127, 255, rng.integers(256)], 4)
            with suppress(InputError):
                for channel in load(saved(data.tobytes())).channels:
                    assert not channel.count or -np.inf < channel.first_s <= channel.last_s < np.inf
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", BINARIES)
def test_a_file_that_is_cut_short_is_refused_or_warned_of(saved, name):
    data = BINARIES[name]
    checksum = 8 if name in ("wfm 3", "frames") else 0
    for size in np.linspace(12, len(data) - checksum - 1, 12).astype(int):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                load(saved(data[:size]))
            except InputError as error:
                assert "\\x" not in str(error)
            else:
                assert any("cut short" in str(warning.message) for warning in caught), size


def test_a_tdms_that_claims_countless_scales_is_refused(opened):
    properties = {"wf_increment": 1e-3, "NI_Number_Of_Scales": 2_000_000_000}
    with pytest.raises(InputError, match="NI_Number_Of_Scales"):
        opened(tdms(("g", "a", SQUARE, properties)))
