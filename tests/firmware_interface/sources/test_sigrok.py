"""``sigrok://``. The slow tests run the real sigrok-cli, on its demo device only."""

import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import station
from firmware_interface import Block, DeviceError, InputError
from firmware_interface.sources import open_source
from firmware_interface.sources.sigrok.formats import Binary, EdgeFinder, HexText
from tests.processes import station_process
from tests.waiting import wait_until

DEMO = "sigrok://demo?events=D0&rate=1M"


def pieces(data, seed=0):
    cuts = np.sort(np.random.default_rng(seed).integers(len(data), size=len(data) // 5))
    return [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)]


@pytest.mark.parametrize(("edges", "wanted"), [("both", 0), ("rising", 1), ("falling", -1)])
def test_edges_do_not_depend_on_where_the_bytes_are_cut(edges, wanted):
    samples = np.random.default_rng(1).integers(2**16, size=400).astype("<u2")
    expected = [
        (1000 + at, channel, 1 if wanted else step)
        for at in range(1, 400)
        for channel, bit in enumerate([9, 2])
        if (step := int(samples[at] >> bit & 1) - int(samples[at - 1] >> bit & 1))
        and step != -wanted
    ]
    reader, finder, actual = Binary(2, [9, 2]), EdgeFinder(1000, 1e-6, edges), []
    for piece in pieces(samples.tobytes()):
        if len((pins := reader.feed(piece).pins)[0]):
            events = finder.push(pins)
            actual += zip(events.ticks, events.channel, events.polarity, strict=True)
    assert actual == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_text_gives_logic_and_volts_in_step_and_no_padding(newline):
    volts = ["-10.0000 V DC", "0.0 mV DC", "250.5 mV DC", "3 µV", "1.5 V"] * 4
    lines = ["libsigrok 0.5.2", "Acquisition with 3/9 channels at 1 MHz"]
    lines += [f"A1: {value}" for value in volts[:3]] + ["D0:ff ff ", "D1:8f 01 "]
    lines += [f"A1: {value}" for value in volts[3:]] + ["D0:f0 ", "D1:f0 ", ""]
    reader = HexText(16, ["D1"], "A1")
    parts = [reader.feed(piece) for piece in pieces(newline.join(lines).encode())]
    assert "".join(str(bit) for part in parts for bit in part.pins[0]) == "1000111100000001"
    values = np.concatenate([part.volts for part in parts])
    assert values.tolist() == ([-10, 0, 0.2505, 3e-6, 1.5] * 4)[:16]
    with pytest.raises(ValueError):
        reader.feed(b"A1: 1.0 furlongs\n")


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("sigrok://", "Name the analyzer's driver"),
        ("sigrok://?events=D0", "Name the analyzer's driver"),
        ("sigrok://demo:logic_channels=3", "Name the analyzer's driver"),
        ("sigrok://--scan", "Name the analyzer's driver"),
        ("sigrok://demo?conn=1:2", "no connection"),
        ("sigrok://demo?rate=0.5", "no whole number"),
        ("sigrok://demo?edges=up", "unknown"),
        ("sigrok://demo?event=D0", "'events'"),
    ],
)
def test_a_wrong_address_is_refused_before_anything_is_run(monkeypatch, address, words):
    monkeypatch.setattr(subprocess, "Popen", None)
    with pytest.raises(InputError, match=words):
        open_source(address)


def test_a_missing_program_gets_its_installation(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(DeviceError, match="apt install sigrok-cli"):
        open_source(DEMO)


@pytest.fixture
def sigrok(require):
    require("sigrok-cli", "sigrok-cli", "--version")
    yield shutil.which("sigrok-cli")
    assert not children()


def children(process=None):
    return [child for child in psutil.Process(process).children() if child.name() == "sigrok-cli"]


@pytest.fixture
def fault(sigrok, tmp_path, monkeypatch):
    """Put a wrapper before the real program, and return a folder whose files switch faults on."""
    (wrapper := tmp_path / "sigrok-cli").write_text(
        f"""#!{sys.executable}
import os, sys
words = sys.argv[1:]
if os.path.exists("{tmp_path}/unplugged"):
    sys.exit("No devices found.")
if "--continuous" in words and os.path.exists("{tmp_path}/short"):
    os.remove("{tmp_path}/short")
    words[words.index("--continuous")] = "--samples=300000"
os.execv("{sigrok}", ["sigrok-cli", *words])
"""
    )
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "pins"),
    [("events=D0", ["D0"]), ("events=d5,D2", ["D5", "D2"]), ("events=D0&input=A0", ["D0"])],
)
def test_a_recording_equals_the_same_pattern_from_a_file(cli, sigrok, tmp_path, options, pins):
    run, file = tmp_path / "run.mcap", tmp_path / "same.sr"
    address = f"sigrok://demo?{options}&rate=1M"
    assert cli("acquire", address, "--seconds", 1, "-o", run).status == 0
    count = 100_000 if "input" in options else 1_000_000  # it saves analog samples very slowly
    device = f"demo:analog_channels={int('input' in options)}"
    words = ["-d", device, "-c", "samplerate=1m", f"--samples={count}", "-o", file]
    subprocess.run([sigrok, *words], check=True)
    live, saved = station.load(run), station.load(file)
    assert live.simulated and not live.recording.gaps
    for number, pin in enumerate(pins):
        live_events, saved_events = live.events_for(None, str(number)), saved.events_for(None, pin)
        live_events = live_events[: int(live_events.ticks.searchsorted(count))]
        assert len(live_events) > count / 10 and np.array_equal(
            live_events.ticks, saved_events.ticks
        )
        assert np.array_equal(live_events.polarity, saved_events.polarity)
    if "input" in options:
        assert np.array_equal(live.reference.time, np.arange(1_000_000) / 1e6)
        assert np.abs(live.reference.value[:count] - saved.waveform("A0").value).max() < 1e-4
    else:
        assert live.reference is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("sigrok://no-such-driver", "lists the drivers"),
        ("sigrok://demo?events=D9", "It has D0 D1"),
        ("sigrok://demo?events=A0", "analog channel"),
        ("sigrok://demo?input=D1", "no volts"),
        ("sigrok://demo?events=D1,D1", "twice"),
    ],
)
def test_what_the_analyzer_lacks_is_named(cli, sigrok, tmp_path, address, words):
    outcome = cli("acquire", address, "--seconds", 1, "-o", tmp_path / "run.mcap")
    assert outcome.status == 1 and words in outcome.err and not list(tmp_path.iterdir())


def read_until(source, blocks, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        blocks.append(source.read())


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["buffer overflow", "unplugged", "sigrok-cli died", "silence"])
def test_a_fault_is_one_gap_with_its_cause_and_the_run_goes_on(fault, cause):
    with open_source(DEMO) as source:
        if cause in ("buffer overflow", "unplugged"):
            (fault / "short").touch()
        source.start()
        blocks = [source.read()]
        if cause == "unplugged":
            (fault / "unplugged").touch()
            read_until(source, blocks, lambda: source.trouble == "unplugged")
            (fault / "unplugged").unlink()
        elif cause != "buffer overflow":
            (child,) = children()
            child.suspend() if cause == "silence" else child.kill()
        read_until(source, blocks, lambda: blocks[-1].events.gaps)
        events = Block.concatenate([*blocks, source.read(), source.stop()]).events
        assert not children()
    (gap,) = events.gaps
    assert (gap.cause, gap.lost) == (cause, None) and 0 < gap.index < len(events)
    assert (np.diff(events.ticks) > 0).all() and (np.diff([b.now for b in blocks]) >= 0).all()


@pytest.mark.slow
def test_a_run_that_ends_while_the_analyzer_is_away_ends_with_the_gap(fault):
    with open_source(DEMO) as source:
        (fault / "short").touch()
        source.start()
        (fault / "unplugged").touch()
        read_until(source, [], lambda: source.trouble == "unplugged")
        assert [gap.cause for gap in source.stop().events.gaps] == ["unplugged"]
        with pytest.raises(DeviceError, match="No devices found"):
            source.start()
        (fault / "unplugged").unlink()
        source.start()
        assert source.read().events.ticks[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_no_child_outlives_the_station(sigrok, tmp_path, ending):
    def streaming():
        try:
            return [child for child in children(process.pid) if "--continuous" in child.cmdline()]
        except psutil.Error:
            return []

    def is_gone():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    with station_process("acquire", "sigrok://demo?rate=24M", "-o", tmp_path / "r.mcap") as process:
        wait_until(streaming)
        (child,) = streaming()
        getattr(process, ending)()
        wait_until(is_gone, 10)
