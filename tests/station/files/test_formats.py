"""Binary formats and VCD. Where a library writes the format, it makes the file."""

import io
import pickle
import struct
import tracemalloc
import wave
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat, wavfile

from station import InputError, StationWarning
from tests.captures import VCD, by, saleae, session

TIMES = np.array([0.125, 0.25, 0.5, 1.75, 2.0])
SIGNS = np.array([1, -1, 1, -1, 1])
SAVERS = {
    "npz": lambda arrays: by(np.savez, **arrays),
    "packed npz": lambda arrays: by(np.savez_compressed, **arrays),
    "mat": lambda arrays: by(savemat, arrays),
    "packed mat": lambda arrays: by(savemat, arrays, do_compression=True, oned_as="column"),
    "mat 4": lambda arrays: by(
        savemat, {k: np.array(v, float) for k, v in arrays.items()}, format="4"
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_named_arrays(opened, save):
    events = opened(save({"polarity": SIGNS, "time_ms": TIMES * 1000})).events
    assert (events.times.tolist(), events.polarity.tolist()) == (TIMES.tolist(), SIGNS.tolist())
    assert opened(save({"tk": TIMES, "delta": 0.1})).events.times.tolist() == TIMES.tolist()
    assert_allclose(
        opened(save({"ticks": [3, 5, 9], "tick": 1e-6})).events.times, [3e-6, 5e-6, 9e-6]
    )

    capture = opened(save({"left": TIMES, "right": TIMES[:3] + 1}), channel="RIGHT")
    assert capture.events.times.tolist() == [1.125, 1.25, 1.5]

    trace = opened(save({"A": [0.5, -1, 2], "Tstart": -1.0, "Tinterval": 0.25})).waveform()
    assert (trace.time.tolist(), trace.value.tolist()) == ([-1, -0.75, -0.5], [0.5, -1, 2])
    both = opened(save({"t": TIMES, "x": np.array([SIGNS * 0.5, TIMES])})).waveform("x[0],x[1]")
    assert both.value.T.tolist() == [(SIGNS * 0.5).tolist(), TIMES.tolist()]

    with pytest.raises(InputError, match="matrix of 0 and 1"):
        opened(save({"train": np.eye(4, 9)}))


def test_matlabs_structures_and_cells(opened):
    cells = np.array([TIMES, TIMES[:2]], object)
    capture = opened(by(savemat, {"run": {"spikes": TIMES, "who": "me"}, "trials": cells}))
    counts = {channel.name: channel.count for channel in capture.channels}
    assert counts == {"run.spikes": 5, "trials{1}": 5, "trials{2}": 2}
    with pytest.raises(InputError, match="damaged"):
        opened(b"MATLAB 7.3 MAT-file".ljust(600))


def test_an_array_that_is_no_channel_says_why_when_it_is_named(opened):
    data = by(np.savez, spikes=TIMES, noise=np.sin(np.arange(50)))
    with pytest.warns(StationWarning, match="'noise'"):
        assert len(opened(data).events) == 5
    with pytest.raises(InputError, match="--sample-rate"):
        opened(data, channel="noise").events_for()


def test_single_arrays(opened):
    assert opened(by(np.save, TIMES.astype(">f4"))).events.times.tolist() == TIMES.tolist()
    assert opened(by(np.save, np.c_[TIMES, SIGNS])).events.polarity.tolist() == SIGNS.tolist()
    table = np.rec.fromarrays([TIMES, SIGNS], names="time_s,polarity")
    assert opened(by(np.save, table)).events.polarity.tolist() == SIGNS.tolist()
    late = 2**60 + np.arange(3)
    assert opened(by(np.save, late), unit="ns").events.ticks.tolist() == late.tolist()


def test_no_pickle_is_loaded(opened, monkeypatch):
    objects = np.array([{"a": 1}, None])
    files = by(np.save, objects), by(np.savez, time_s=objects), pickle.dumps(TIMES)
    monkeypatch.setattr(pickle, "load", pytest.fail)
    for data in files:
        with pytest.raises(InputError, match="pickle"):
            opened(data)


def test_counts_that_a_header_claims_are_checked_before_memory_is_taken(opened):
    array = by(np.save, TIMES).replace(b"(5,), }" + b" " * 12, b"(9999999999999,), }")
    digital = b"<SALEAE>" + struct.pack("<iiIddQ", 0, 0, 0, 0, 1, 2**60)
    chunks = b"<SALEAE>" + struct.pack("<iiQ", 1, 0, 2**60)
    archive = bytearray(by(np.savez_compressed, time_s=TIMES))
    struct.pack_into("<I", archive, archive.index(b"PK\1\2") + 24, 4_000_000_000)
    for data in (array, digital, chunks, bytes(archive)):
        with pytest.raises(InputError, match=r"limit|claims"):
            opened(data)


@pytest.mark.parametrize("version", [0, 1])
def test_saleaes_binary_export(opened, version):
    events = opened(saleae(version, (1, TIMES - 1))).events
    assert events.times.tolist() == (TIMES - 1).tolist()
    assert events.polarity.tolist() == (-SIGNS).tolist()

    head = (
        struct.pack("<QdddqQ", 1, -1, 0, 8, 2, 3) if version else struct.pack("<dQQQ", -1, 8, 2, 3)
    )
    data = b"<SALEAE>" + struct.pack("<ii", version, 1) + head + struct.pack("<3f", 0.5, 1, 3)
    trace = opened(data).waveform()
    assert (trace.time.tolist(), trace.value.tolist()) == ([-1, -0.75, -0.5], [0.5, 1, 3])


def test_between_saleaes_chunks_is_a_gap(opened):
    events = opened(saleae(1, (0, TIMES[:3]), (0, TIMES[3:]))).events
    assert events.polarity.tolist() == [1, -1, 1, 1, -1]
    assert events.gap_before.tolist() == [False, False, False, True, False]


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_session_in_many_chunks(opened, width):
    samples = np.random.default_rng(1).integers(0, 256, (500, width), np.uint8)
    capture = opened(session(samples.tobytes(), width, chunk=37))
    levels = np.unpackbits(samples, axis=1, bitorder="little").astype(int)
    for bit in (0, 5, 8 * width - 1):
        changes = np.diff(levels[:, bit])
        events = capture.events_for(channel=f"D{bit}")
        assert events.ticks.tolist() == (np.flatnonzero(changes) + 1).tolist()
        assert events.polarity.tolist() == changes[changes != 0].tolist()
        assert events.tick == 1 / 2.5e6


def test_a_long_session_is_never_in_memory_whole(opened):
    data = session((b"\0" * 999_999 + b"\1") * 60, 1, chunk=10**9)
    tracemalloc.start()
    count = len(opened(data).events)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 119
    assert peak < 20e6


def test_a_session_that_lacks_a_chunk_and_other_archives_are_refused(opened):
    with pytest.raises(InputError, match="logic-1-2 is missing"):
        opened(session(b"\0\1" * 9, 1, chunk=6).replace(b"logic-1-2", b"logic-1-7"))
    for member, advice in (
        ("meta.json", "Logic 2"),
        ("[Content_Types].xml", "CSV"),
        ("a", "Unpack"),
    ):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr(member, "")
        with pytest.raises(InputError, match=advice):
            opened(file.getvalue())


def test_a_value_change_dump(opened):
    capture = opened(VCD)
    counts = {channel.name: channel.count for channel in capture.channels}
    assert counts == {"top.out": 4, "top.core.q[0]": 4, "top.idle": 0, "top.vin": 2}
    events = capture.events
    assert (events.ticks.tolist(), events.tick) == ([10, 20, 50, 60], 1e-10)
    assert events.polarity.tolist() == [1, -1, -1, 1]
    assert events.gap_before.tolist() == [False, False, True, False]
    assert capture.reference.value.tolist() == [0.5, -1.25]
    with pytest.raises(InputError, match="bus"):
        capture.events_for(channel="count")


def test_a_dump_with_a_fault_names_it(opened):
    with pytest.raises(InputError, match="'#5' in line 23"):
        opened(VCD.replace("#50", "#5"))
    untimed = VCD.replace("100\n ps", "")
    with pytest.raises(InputError, match="--unit"):
        opened(untimed)
    assert opened(untimed, unit="ns").events.tick == 1e-9


@pytest.mark.parametrize("kind", ["u1", "i2", "i4", "f4", "f8"])
def test_wav_full_scale_is_one_volt(opened, kind):
    volts = np.array([[0, 0.5], [-1, 0.25], [-0.5, 0]])
    scale = 1 if kind[0] == "f" else 2 ** (8 * int(kind[1]) - 1)
    data = by(wavfile.write, 8000, (volts * scale + 128 * (kind == "u1")).astype(kind))
    both = opened(data).waveform([0, 1])
    assert (both.value.tolist(), both.time.tolist()) == (volts.tolist(), [0, 1 / 8000, 2 / 8000])


def test_an_option_that_would_do_nothing_is_refused(opened):
    with pytest.raises(InputError, match="--unit is not for a sigrok session"):
        opened(session(b"\0\1", 1, chunk=6), unit="ms")


def test_wav_of_24_bits_and_cut_short(opened):
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 3, 8000, 0, "NONE", ""))
        sound.writeframes(b"\0\0\x40\xff\xff\xff\0\0\0")
    with pytest.warns(StationWarning, match="cut short"):
        assert opened(file.getvalue()[:-2]).waveform().value.tolist() == [0.5, -(2.0**-23)]


def test_what_follows_an_rf64s_samples_is_no_samples(opened):
    samples = np.array([0, 16384, -16384, 8192], "<i2").tobytes()
    data = (
        struct.pack("<4sI4s", b"RF64", 0xFFFFFFFF, b"WAVE")
        + struct.pack("<4sIQQQI", b"ds64", 28, 100, len(samples), 4, 0)
        + struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 16000, 2, 16)
        + struct.pack("<4sI", b"data", 0xFFFFFFFF)
        + samples
        + struct.pack("<4sI12s", b"iXML", 12, b"<BWFXML/>")
    )
    assert opened(data).waveform().value.tolist() == [0, 0.5, -0.5, 0.25]
