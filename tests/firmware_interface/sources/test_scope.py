"""``scope://`` through real PyVISA, against oscilloscopes in software."""

import gc
import time
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pytest

import station
from firmware_interface import Block, DeviceError, InputError
from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.sources import open_source
from firmware_interface.sources.scope.records import ScopeRecord
from firmware_interface.sources.scope.wiring import read_address
from firmware_interface.support.errors import StationWarning
from tests.software_oscilloscope import FAMILIES, Keysight, Rigol, Siglent, SiglentHd, Tektronix
from tests.software_usb import TmcDevice, usb_bus
from tests.waiting import wait_until

pytestmark = pytest.mark.filterwarnings("error::firmware_interface.support.errors.StationWarning")

PAUSE = "between records"
BOTH = "events=CH2&input=CH1"
SMALL = {"points": 30_000, "step": 1e-7}


@pytest.fixture(autouse=True)
def short_drain(monkeypatch):
    """No old reply waits on these links, so skip the 50 ms wait for one before each ``*IDN?``."""
    monkeypatch.setattr("firmware_interface.instruments.instrument._DRAIN_MS", 1)


def edges_of(record, seconds=0.03, interval=1e-5):
    """Return a record's edge times. They differ by record, so one that is read twice shows."""
    steps = np.random.default_rng(record).uniform(0.7, 1.3, round(2 * seconds / interval))
    edges = interval * np.cumsum(steps)
    return edges[edges < seconds - interval]


def pin(record, time, interval=1e-5, rise=4e-7):
    edges = edges_of(record, len(time) * time[1], interval)
    corners = np.column_stack([edges - rise / 2, edges + rise / 2]).ravel()
    return np.interp(time, corners, 3.2 * ((np.arange(len(corners)) + 1) // 2 % 2))


def tone(record, time, peak=0.8):
    return 0.2 + peak * np.sin(2e3 * np.pi * time + record)


SIGNALS = {1: tone, 2: pin}
ONE_OF_EACH_PROTOCOL = [Rigol, Keysight, Siglent, SiglentHd, Tektronix]


@contextmanager
def connected(device, link="socket", options=BOTH):
    """Serve the device on a ``socket`` or on ``usb``, and yield its ``scope://`` address."""
    if link == "socket":
        with device.served() as resource:
            yield f"scope://{resource}?{options}"
    else:
        with usb_bus(plug := TmcDevice(device.respond)):
            plug.is_present = lambda: device.plugged
            yield f"scope://{plug.address}?{options}"


def read_until(source, blocks, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        blocks.append(source.read())


def first_record(device, options=BOTH, profile=None):
    with (
        connected(device, options=options) as address,
        open_source(address, profile=profile) as scope,
    ):
        scope.start()
        return scope.stop()


def assert_is_record(block, number, device):
    start, expected = block.reference.time[0], edges_of(number, device.points * device.step)
    assert len(block.reference) == device.points and block.reference.valid.all()
    assert np.allclose(np.diff(block.reference.time), device.step, rtol=1e-6, atol=0)
    assert np.abs(block.reference.value - device.volts(number, 1)).max() < 1e-6
    assert np.abs(block.reference.value - tone(number, block.reference.time - start)).max() < 0.006
    assert np.abs(block.events.times - start - expected).max() < 0.1 * device.step
    assert np.array_equal(block.events.polarity, (-1) ** np.arange(len(expected)))


@pytest.mark.parametrize("link", ["socket", "usb"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_whole_records_and_is_left_as_it_was(family, link):
    # More than a page where there are pages, on one of the links.
    device = family(SIGNALS, 260_000 if link == "usb" and family in FAMILIES[:5] else 30_000)
    before, blocks = dict(device.settings), []
    with connected(device, link) as address, open_source(address) as source:
        source.start()
        read_until(source, blocks, lambda: source.records.count == 2)
        blocks.append(source.stop())
    first, second = (block for block in blocks if block.reference)
    assert_is_record(first, 0, device)
    assert_is_record(second, 1, device)
    assert first.reference.time[0] == 0 and second.reference.time[0] > first.now
    assert Block.concatenate(blocks).events.gaps == (station.Gap(len(first.events), None, PAUSE),)
    assert (device.settings, device.running, device.errors) == (before, True, [])
    assert source.identity.serial == device.identity.split(",")[2]
    assert not source.identity.simulated


def test_replies_without_headers_and_units_are_read_too():
    device = Siglent(SIGNALS, **SMALL)
    device.headers = False
    assert_is_record(first_record(device), 0, device)


def test_one_that_was_stopped_stays_so_even_if_the_script_forgets_to_close_it():
    device = Tektronix(SIGNALS, **SMALL)
    device.running, before = False, dict(device.settings)
    with connected(device) as address:
        open_source(address).start()
        gc.collect()
    assert (device.settings, device.running) == (before, False)


def test_a_setting_that_the_model_lacks_is_done_without():
    device = Tektronix(SIGNALS, **SMALL)
    device.state_of = lambda n: (True,) * 4
    del device.settings["CH1:INVert"]
    assert_is_record(first_record(device, f"{BOTH}&timeout=0.3"), 0, device)


def test_the_edges_are_those_of_the_same_record_as_a_file(tmp_path):
    noise = np.random.default_rng(1).normal(0, 0.15, SMALL["points"])
    # The middle lies between two codes. On one, a file's last digit would say which side it is.
    device = Keysight({1: tone, 2: lambda *at: 1.0125 * pin(*at, rise=1e-6) + noise}, **SMALL)
    live = first_record(device).events
    columns = np.arange(device.points) * device.step, device.volts(0, 2)
    np.savetxt(
        path := tmp_path / "scope.csv", np.transpose(columns), "%.12g", ",", header="time,CH2"
    )
    saved = station.load(path).events
    assert np.abs(live.times - saved.times).max() < 1e-12
    assert np.array_equal(live.polarity, saved.polarity)


@pytest.mark.parametrize("family", FAMILIES[:7])
def test_clipped_samples_are_not_valid(family):
    device = family({1: lambda *at: tone(*at, peak=2.0), 2: pin}, **SMALL)
    with pytest.warns(StationWarning, match="CH1 is clipped .* volts per division"):
        reference = first_record(device).reference
    error = np.abs(reference.value - tone(0, reference.time, 2.0))
    assert error[reference.valid].max() < 0.006 and reference.valid[error.argmax()].item() is False
    assert reference.valid[np.abs(reference.value - 0.1) < 1].all()


def test_a_hole_is_a_gap_and_no_edge():
    device = Keysight(SIGNALS, **SMALL)
    device.holes = slice(10_000, 12_000)
    with pytest.warns(StationWarning, match="clipped"):
        block = first_record(device)
    expected = edges_of(0, 0.003)
    assert np.allclose(block.events.times, expected[np.abs(expected - 1.1e-3) > 1e-4], atol=1e-8)
    assert [gap.index for gap in block.events.gaps] == [np.count_nonzero(expected < 1e-3)]
    assert not block.reference.valid[device.holes].any()


def test_an_idle_pin_gives_no_events_however_it_flickers():
    for size in (0.015, 0.05):
        noise = np.random.default_rng(2).normal(0.02, size, SMALL["points"])
        assert not len(first_record(Rigol({1: tone, 2: lambda *_, x=noise: x}, **SMALL)).events)


def test_pins_become_channels_and_a_difference_has_signs():
    def pulses(record, time):
        return 3.0 * (time % 1e-5 > 9e-6) * ((time // 1e-5 % 3 == 0) == (record == "up"))

    signals = {2: lambda _, time: pulses("up", time), 3: lambda _, time: pulses("down", time)}
    with warnings.catch_warnings(action="ignore"):  # the record is short
        apart = first_record(Keysight(signals, **SMALL), "events=CH3,ch2&edges=rising").events
    bipolar = station.Profile.from_dict({"kind": "bipolar", "threshold": 1e-6})
    signed = first_record(Keysight(signals, **SMALL), "events=CH2,CH3", bipolar).events
    unnamed = first_record(Keysight(signals, **SMALL), "events=CH2-CH3").events
    assert np.array_equal(unnamed.ticks, signed.ticks)
    is_up = np.arange(300) % 3 == 0
    assert np.array_equal(apart.channel, is_up) and (apart.polarity == 1).all()
    assert np.array_equal(signed.polarity, 2 * is_up - 1)
    assert np.abs(signed.times - (9e-6 + 1e-5 * np.arange(300))).max() < 1.1e-7


@pytest.mark.parametrize(
    ("interval", "words"),
    [
        (2e-6, "rate of 10 MS/s is low .* 500 µs a division, .* 1 million"),
        (1e-4, "3 ms is too short .* (20|50) ms a division"),
    ],
)
def test_a_poor_rate_or_length_is_named_with_what_to_set(interval, words):
    device = Rigol({2: lambda *at: pin(*at, interval=interval)}, **SMALL)
    with pytest.warns(StationWarning, match=words):
        assert len(first_record(device, "events=CH2").events) == len(edges_of(0, 0.003, interval))


def test_a_rate_at_which_pulses_can_be_missed_is_refused():
    device = Rigol({2: lambda _, time: 3.0 * (time % 1.013e-5 < 0.6e-7)}, **SMALL)
    with pytest.raises(DeviceError, match=r"sample rate of 10 MS/s is too low.* 100 MS/s"):
        first_record(device, "events=CH2")
    fast = station.Profile.from_dict({"kind": "asdm", "threshold": 1e-7, "bias": 2})
    with pytest.raises(DeviceError, match="too low for the profile's 10 MHz"):
        first_record(Rigol(SIGNALS, **SMALL), profile=fast)


@pytest.mark.parametrize("family", ONE_OF_EACH_PROTOCOL)
def test_a_trigger_that_does_not_come_is_forced_or_named(family):
    device = family(SIGNALS, **SMALL)
    device.trigger, before = "forced", dict(device.settings)
    assert_is_record(first_record(device), 0, device)
    with pytest.raises(DeviceError, match=r"no trigger in .* leave out trigger=normal"):
        first_record(device, f"{BOTH}&trigger=normal&wait=0.1")
    assert (len(device.records), device.settings, device.errors) == (1, before, [])


@pytest.mark.parametrize("fault", ["fewer", "cut"])
@pytest.mark.parametrize("family", ONE_OF_EACH_PROTOCOL)
def test_a_short_block_is_read_again_and_never_passed_on(family, fault):
    device = family(SIGNALS, **SMALL)
    link = "usb" if fault == "cut" else "socket"
    with connected(device, link) as address, open_source(address) as source:
        device.spoil = [fault]
        source.start()
        assert_is_record(source.stop(), 0, device)
        device.spoil = [fault] * 2
        with pytest.raises(DeviceError, match=r"15,000 of 30,000 points|broke off"):
            source.start()


@pytest.mark.parametrize(
    ("link", "fault", "mended", "cause", "warning"),
    [
        ("usb", {"plugged": False}, {"plugged": True}, "unplugged", "cannot be reached"),
        (
            "socket",
            {"plugged": False},
            {"plugged": True},
            "silence|unplugged",
            "did not answer|cannot be reached",
        ),
        ("socket", {"trigger": "never"}, {"trigger": "comes"}, "no trigger", "got no trigger"),
        ("socket", {"spoil": ["cut"] * 99}, {"spoil": []}, "damaged data", "broke off"),
    ],
)
def test_a_fault_is_a_gap_with_its_cause_and_the_run_goes_on(link, fault, mended, cause, warning):
    device, blocks = Keysight(SIGNALS, **SMALL), []
    before = dict(device.settings)
    with (
        connected(device, link, f"{BOTH}&timeout=0.5&wait=0.3") as address,
        open_source(address) as source,
        pytest.warns(StationWarning, match=warning),
    ):
        source.start()
        vars(device).update(fault)
        read_until(source, blocks, lambda: source.trouble)
        vars(device).update(mended, settings=dict(before))  # as after a power cut
        read_until(source, blocks, lambda: source.records.count == 2)
        blocks.append(source.stop())
    first, second = (block for block in blocks if block.reference)
    assert_is_record(first, 0, device)
    assert_is_record(second, len(device.records) - 1, device)
    (gap,) = second.events.gaps
    assert gap.index == 0 and gap.cause in cause.split("|") and device.settings == before
    assert (np.diff([block.now for block in blocks]) >= 0).all()


@pytest.mark.filterwarnings("default::firmware_interface.support.errors.StationWarning")
def test_an_unplug_ends_a_recording_with_a_message_and_all_that_came(cli, tmp_path):
    def pin_then_unplug(record, time):
        device.plugged = record < 2
        return pin(record, time)

    device = Keysight({1: tone, 2: pin_then_unplug}, **SMALL)
    with connected(device, "usb") as address:
        outcome = cli("acquire", address, "--seconds", 2, "-o", tmp_path / "run.mcap")
    assert outcome.status == 1 and "(unplugged)" in outcome.err and "put back" in outcome.err
    run = station.load(tmp_path / "run.mcap")
    with pytest.warns(StationWarning, match="incomplete"):
        assert len(run.events) == len(edges_of(0, 0.003)) + len(edges_of(1, 0.003))
    assert len(run.reference) == 2 * device.points and run.recording.gaps[-1].cause == "unplugged"


def test_a_long_wait_for_the_first_trigger_can_be_given_up_or_seen_through(monkeypatch):
    monkeypatch.setattr("firmware_interface.sources.scope.source._START_TIMEOUT", 0.05)
    device, blocks = Keysight(SIGNALS, **SMALL), []
    device.trigger = "forced"
    with (
        connected(device, options=f"{BOTH}&trigger=normal&wait=600") as address,
        open_source(address) as source,
    ):
        source.start()
        assert source.stop().size == 0
        source.start()
        device.trigger = "comes"
        read_until(source, blocks, lambda: source.records)
    assert_is_record(blocks[-1], 0, device)
    assert blocks[-1].reference.time[0] == 0


def test_another_instrument_in_its_place_ends_the_run_and_is_not_touched():
    device = Keysight(SIGNALS, **SMALL)
    with connected(device) as address, pytest.warns(StationWarning, match="Another instrument"):
        with open_source(address) as source, pytest.raises(DeviceError, match="now calls itself"):
            device.identity = device.identity.replace("0001", "0002")
            source.start()
        assert device.settings[":ACQuire:TYPE"] == "NORM"


@pytest.mark.parametrize("family", [Rigol, Siglent])
def test_a_channel_that_it_lacks_is_named(family):
    with pytest.raises(InputError, match="no channel CH3"):
        first_record(family(SIGNALS, channels=2), "events=CH3&timeout=0.3")


def test_a_model_that_is_not_known_is_refused_unless_its_dialect_is_named():
    device = Rigol(SIGNALS, identity="Acme,Scope 1,7,1.0", **SMALL)
    with pytest.raises(DeviceError, match=r"not a known oscilloscope.*dialect=NAME"):
        first_record(device)
    assert_is_record(first_record(device, f"{BOTH}&dialect=Rigol"), 0, device)


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("", "Name the oscilloscope"),
        ("USB0::1::2::S::INSTR", "channel of the pin"),
        ("bench?events=CH2", "not a VISA resource"),
        ("USB0::1::2::S::INSTR?events=D0", "no analog channel"),
        ("USB0::1::2::S::INSTR?events=CH1&input=CH1", "twice"),
        ("USB0::1::2::S::INSTR?events=CH1&edges=up", "unknown"),
        ("USB0::1::2::S::INSTR?event=CH1", "'events'"),
        ("USB0::1::2::S::INSTR?events=CH1&dialect=rigel", "'rigol'"),
        ("USB0::1::2::S::INSTR?events=CH1&wait=-1", "wait"),
    ],
)
def test_a_wrong_address_is_refused(rest, words):
    with usb_bus(), pytest.raises(InputError, match=words):
        open_source(f"scope://{rest}")


@pytest.mark.parametrize(
    ("rise", "noise"), [(1e-9, 0.02), (6e-8, 0.02), (4e-7, 0.03), (1.5e-6, 0.04)]
)
def test_it_knows_how_well_it_places_an_edge(rise, noise):
    def noisy(record, time):
        return pin(record, time, rise=rise) + np.random.default_rng(0).normal(0, noise, len(time))

    device = Keysight({1: tone, 2: noisy}, **SMALL)
    with connected(device) as address, open_source(address) as scope:
        scope.start()
        errors = scope.stop().events.times - edges_of(0, 3e-3)
        assert 0.8 < scope.records.resolution / 12**0.5 / errors.std() < 2


@pytest.mark.parametrize("family", [Keysight, Tektronix])
def test_a_status_that_lags_behind_the_arming_is_not_taken_for_a_finished_record(family):
    device = family(SIGNALS, **SMALL)
    device.stale_polls = 2
    assert_is_record(first_record(device), 0, device)


def test_a_pin_that_lies_off_the_screen_is_named():
    device = Rigol(SIGNALS, **SMALL)
    device.centre[2] = -9.0
    with pytest.warns(StationWarning, match="CH2 is clipped.*centre it"):
        assert not len(first_record(device).events)


def test_pulses_of_both_signs_are_found_where_the_rest_flickers_between_two_codes(tmp_path):
    def pulses(record, time):
        sign = np.where(time // 1e-5 % 2, 1, -1)
        flicker = np.random.default_rng(0).normal(0.02, 0.012, len(time))
        return 1.6 + 2.4 * sign * (time % 1e-5 > 9.45e-6) + flicker

    device = Rigol({2: pulses}, **SMALL)
    live = first_record(device, "events=CH2").events
    assert np.array_equal(live.polarity, np.resize([-1, 1], 300))
    time = np.arange(device.points) * device.step
    np.savez(tmp_path / "scope.npz", time=time, CH1=tone(0, time), CH2=device.volts(0, 2))
    bipolar = station.Profile.from_dict({"kind": "bipolar", "threshold": 1e-6})
    saved = station.load(tmp_path / "scope.npz").events_for(bipolar)
    assert np.array_equal(saved.polarity, live.polarity)


def test_finding_the_edges_takes_little_more_memory_than_the_reference_itself():
    places = np.arange(points := 1_000_000)
    codes = {1: 100 + places % 50, 2: 100 + 80 * (places // 500 % 2)}
    channels = {n: ChannelRecord(x.astype("u1"), 0, 256, 0.04, 0, 1e-8) for n, x in codes.items()}
    wiring = read_address(f"scope://USB0::1::2::S::INSTR?{BOTH}", None)
    tracemalloc.start()
    try:
        block = Block.concatenate([ScopeRecord.of(channels, wiring).block(1.0)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(block.events) == 1999 and peak < 30 * points  # the reference has 17 bytes a point


def test_info_counts_the_pauses_between_records_apart_from_losses(cli, tmp_path):
    with connected(Keysight(SIGNALS, **SMALL)) as address, open_source(address) as source:
        acquisition = station.Acquisition(source)
        acquisition.record(tmp_path / "run.mcap")
        with acquisition:
            wait_until(lambda: acquisition.counters.pauses > 1)
    lines = cli("info", tmp_path / "run.mcap").out.splitlines()
    assert "Lost     none within records" in lines and not any("lost:" in x for x in lines)
    assert any(line.startswith(f"Pauses   {acquisition.counters.pauses} between") for line in lines)
