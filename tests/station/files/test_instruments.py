"""One small signal in each instrument's binary format, in the forms that the format allows."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import RigolWFM
from matplotlib.image import imread
from numpy.testing import assert_allclose

from station import InputError, StationWarning
from station.files import load
from tests.instruments import (
    CODES,
    TIME,
    VOLTS,
    isf,
    keysight,
    lecroy,
    matlab_73,
    rigol,
    sheet,
    spice,
    tdms,
    tektronix_wfm,
    xlsx,
)

MADE = Path(__file__).parent / "made"
DUMP = MADE / "dump.vcd"  # vcd2fst made dump.fst from it
STEP = {"wf_increment": 2e-6, "wf_start_offset": -6e-6}
FORMS = {
    "isf": (isf(), ["Ch1"]),
    "isf short keys": (isf("<i2", short=True) + b"\n", ["Ch1"]),
    "isf unsigned": (isf("u1"), ["Ch1"]),
    "isf last code is a line end": (isf("i1"), ["Ch1"]),
    "isf floats": (isf(">f4"), ["Ch1"]),
    "isf and envelope": (isf() + isf(form="ENV"), ["Ch1"]),
    "isf of two": (isf() + b";" + isf(name="Ch2"), ["Ch1", "Ch2"]),
    "isf as text": (isf().partition(b"#")[0] + ",".join(map(str, CODES)).encode(), ["Ch1"]),
    "wfm 1": (tektronix_wfm(1, ">"), ["CH1"]),
    "wfm 2": (tektronix_wfm(2), ["CH1"]),
    "wfm 3": (tektronix_wfm(3), ["CH1"]),
    "keysight": (keysight((b"2", 0, {1: VOLTS}), (b"4", 0, {1: VOLTS})), ["2", "4"]),
    "keysight long": (keysight((b"Channel 1", 0, {1: VOLTS}), mark=b"AG03"), ["Channel 1"]),
    "keysight peaks": (keysight((b"1", 0, {3: VOLTS, 2: VOLTS})), ["1 min", "1 max"]),
    "rigol bin": (keysight((b"CH1", 0, {1: VOLTS}), mark=b"RG01"), ["CH1"]),
    "rigol wfm": (rigol(), ["CH1"]),
    "lecroy": (b"#9000000374" + lecroy(), ["C2"]),
    "lecroy bytes": (lecroy(">", 1), ["C2"]),
    "lecroy of three": (
        lecroy(count=0) + lecroy(source=2) + b"\n#3374" + lecroy(source=3),
        ["C3", "C4"],
    ),
    "tdms": (tdms(("g", "a", VOLTS, STEP)), ["a"]),
    "tdms in mV": (tdms(("g", "a", VOLTS * 1e3, {**STEP, "unit_string": "mV"})), ["a"]),
    "tdms groups": (tdms(("g", "a", VOLTS, STEP), ("h", "a", VOLTS, STEP)), ["g/a", "h/a"]),
    "tdms times": (tdms(("g", "Time (ms)", TIME * 1e3, {}), ("g", "a", VOLTS, {})), ["a"]),
    "matlab": (matlab_73(t=TIME, v=VOLTS), ["v"]),
    "matlab structure": (
        matlab_73(out__time=TIME, out__signals__values=VOLTS),
        ["out.signals.values"],
    ),
    "xlsx": (xlsx(a={}, b=sheet(["Time (us)", "A"], TIME * 1e6, VOLTS, top=3, left="C")), ["A"]),
    "xlsx counter": (xlsx(a=sheet(["", "time", "A"], range(12), TIME, VOLTS)), ["A"]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_signal_in_seconds_and_volts(opened, form):
    data, names = FORMS[form]
    capture = opened(data)
    assert [channel.name for channel in capture.channels] == names
    assert capture.time_base and capture.scale
    for name in names:
        assert_allclose(capture.waveform(name).time, TIME, atol=1e-12)
        assert_allclose(capture.waveform(name).value, VOLTS, atol=1e-6)


@pytest.mark.parametrize("form", ["wfm 2", "wfm 3", "lecroy", "lecroy bytes", "rigol wfm"])
def test_the_librarys_own_arithmetic_finds_the_same_in_these_files(saved, form):
    channel = RigolWFM.Wfm.from_file(str(saved(FORMS[form][0]))).channels[0]
    assert_allclose(channel.times, TIME, atol=1e-12)
    assert_allclose(channel.volts, VOLTS, atol=1e-6)
    if form == "rigol wfm":
        channel.waveform.close()


OPERATING_POINT = spice(first="v(in)")
SWEEP = spice("complex", first="frequency")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("data", "start"),
    [
        (spice(), 0),
        (spice(stated=0), 0),
        (spice(binary=False), 0),
        (SWEEP + spice() + OPERATING_POINT, 0),
        (spice(binary=False, first="v(in)") + spice(binary=False), 0),
        (spice("real forward", ltspice="utf-16-le"), 1e-3),
        (spice("real forward", ltspice="ascii"), 1e-3),
        (spice("real forward double", ltspice="utf-16-le"), 1e-3),
        (spice("real forward fastaccess", ltspice="utf-16-le"), 1e-3),
        (spice("real forward stepped", ltspice="utf-16-le"), 1e-3),
        (spice("real forward", binary=False, ltspice="utf-16-le"), 1e-3),
    ],
    ids=range(11),
)
def test_spices_raw_files_in_all_their_forms(opened, data, start):
    capture = opened(data)
    both = capture.waveform("v(a),v(b)")
    assert capture.simulated
    assert_allclose(both.time, start + TIME - TIME[0], atol=1e-15)
    assert_allclose(both.value, np.c_[VOLTS, -VOLTS], atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        lecroy(segments=2),
        tektronix_wfm(frames=2),
        tektronix_wfm(1, ">", frames=2),
        keysight((b"1", 1, {1: VOLTS}), (b"1", 2, {1: VOLTS})),
    ],
    ids=["lecroy", "tektronix", "tektronix 1", "keysight"],
)
def test_segments_keep_their_times_and_the_pause_is_a_gap(opened, data):
    with pytest.warns(StationWarning, match="2 segments"):
        capture = opened(data, level=0.5, hysteresis=0.1)
    assert_allclose(capture.waveform().time, np.r_[TIME, TIME + 1 / 8], atol=1e-12)
    assert capture.events.polarity.tolist() == [1, -1, 1, -1, 1] * 2
    assert np.flatnonzero(capture.events.gap_before).tolist() == [5]


def test_a_digital_buffer_is_pins(opened):
    capture = opened(keysight((b"POD1", 0, {6: 4 * (CODES > 0)})))
    assert [channel.name for channel in capture.channels if channel.count] == ["POD1.D2"]
    assert_allclose(capture.events.times, TIME[[2, 5, 7, 10, 11]], atol=1e-15)


def test_simulinks_array_has_seconds_in_its_first_row(opened):
    trace = opened(matlab_73(out=np.array([np.arange(12.0), VOLTS]))).waveform("out")
    assert (trace.time.tolist(), trace.value.tolist()) == (list(range(12)), VOLTS.tolist())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (isf(x_unit="Hz"), "'Hz'.*no signal against time"),
        (tektronix_wfm(x_unit=b"Hz"), "'Hz'.*no signal against time"),
        (keysight((b"FFT", 0, {1: VOLTS}), x_unit=6), "'Hz'.*no signal against time"),
        (lecroy(x_unit=b"Hz"), "'Hz'.*no signal against time"),
        (tdms(("g", "a", VOLTS, {**STEP, "wf_xunit_string": "Hz"})), "no signal against time"),
        (SWEEP, "'frequency'.*no signal against time"),
        (spice("real stepped", ltspice="utf-16-le", time=np.arange(12.0) % 6), "several runs"),
        (isf(form="ENV"), "envelope"),
        (lecroy(count=0), "no samples"),
        (tdms(("g", "a", VOLTS, {})), "--sample-rate"),
        (matlab_73(data=np.arange(6, dtype="u4")), "'data'.*timeseries"),
        (xlsx(a=sheet([""], VOLTS)), "sheet 'a'.*--sample-rate"),
        (xlsx(a={"A1": 1, "XFD1048576": 2}), "cells.*limit"),
        (np.random.default_rng(0).integers(120, 200, 5000, "u1").tobytes(), "binary.*LeCroy TRC"),
        (b"SPBV01" + bytes(90) + b"abcdefgh" * 4000, "binary.*LeCroy TRC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_holds_no_signal_against_time_is_refused_by_name(opened, data, message):
    with pytest.raises(InputError, match=message):
        opened(data)


def changes(capture):
    """Return all that each channel holds, as lists that can be compared."""
    by_name = {}
    for channel in capture.channels:
        if channel.kind == "waveform":
            trace = capture.waveform(channel.name)
            arrays = [trace.time, trace.value]
        elif channel.count:
            events = capture.as_saved(channel.name)
            arrays = [events.times, events.polarity, events.gap_before]
        else:
            arrays = []
        by_name[channel.name] = [array.tolist() for array in arrays]
    return by_name


def test_an_fst_reads_as_the_vcd_that_it_was_made_from():
    assert changes(load(MADE / "dump.fst")) == changes(load(DUMP))


@pytest.mark.slow
@pytest.mark.parametrize("packing", ["--fourpack", "--fastpack", "--zlibpack", "--compress"])
def test_a_long_fst_in_each_of_gtkwaves_packings(saved, tmp_path, packing):
    if not shutil.which("vcd2fst"):
        pytest.skip("needs GTKWave's vcd2fst")
    rng = np.random.default_rng(0)
    steps = np.tile(rng.integers(1, 300, 9_000), 12)
    rows = (
        f"#{tick}\n{i % 2}!\n{i % 2}1\n"
        + (f"r{i % 77 / 8} $\n" if i % 3 == 0 else "")
        + ("x!\n" if i % 999 == 0 else "")
        for i, tick in enumerate(100 + np.cumsum(steps))
    )
    source = saved(DUMP.read_text() + "".join(rows), "long.vcd")
    subprocess.run(["vcd2fst", packing, source, tmp_path / "long.fst"], check=True)
    assert changes(load(tmp_path / "long.fst")) == changes(load(source))


def test_info_says_what_it_took_a_file_for_and_draws_it(saved, cli, tmp_path):
    path = saved(isf() + isf(name="$Ch2"))
    result = cli("info", path, "--plot", tmp_path / "a.png")
    for words in ("Tektronix ISF", "2 µs a sample from -6 µs, by the header", "code × 0.02 +0.5"):
        assert words in result.out
    assert json.loads(cli("info", path, "--json").out)["scale"].endswith("in V")
    is_blue = np.all(np.abs(imread(tmp_path / "a.png")[..., :3] - [0, 0.447, 0.698]) < 0.05, axis=2)
    assert all(half.sum() > 500 for half in np.array_split(is_blue, 2))
    assert cli("info", DUMP, "--plot", tmp_path / "b.svg").status == 0
    assert "top.out" in (tmp_path / "b.svg").read_text()
    assert "picture's name" in cli("info", path, "--plot", tmp_path / "a.csv").err


def test_a_library_is_imported_only_when_its_file_comes(saved):
    heavy = "{'RigolWFM', 'h5py', 'nptdms', 'python_calamine', 'matplotlib'}"
    script = f"import station, sys; station.load(sys.argv[1]); print({heavy} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", script, saved(isf())], capture_output=True)
    assert run.stdout.strip() == b"set()"
