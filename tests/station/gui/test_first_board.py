"""From a circuit that nobody described to a calibrated picture, with no file written by hand."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import numba
import numpy as np
import pytest

from firmware_interface import Identity, Reference
from firmware_interface.protocol import Sender
from station import Events, Profile
from tests import zoo
from tests.truth import snr_db

pytestmark = pytest.mark.slow

LOOP, STEP, PERIOD = 1.0, 1_000_000, 2500  # s, and ticks
# Whole hertz, so that the input repeats with the loop.
TONES = np.array([[0.3, 331, 0.4], [0.25, 1187, 2.0], [0.25, 2389, 4.1], [0.15, 3701, 1.3]])
CHIP_TONES = (11, 37, 59, 83)  # Hz
CHIP_INPUT = "%2B".join(f"sine:{hertz}:0.15" for hertz in CHIP_TONES)


def edges_of(name, seconds):
    rng = np.random.default_rng(19)
    circuit = zoo.CIRCUITS[name](lambda value, spread: value * (1 + spread * rng.uniform(-1, 1)))
    law = numba.njit(zoo.LAW)(circuit.law)
    return zoo.integrate(law, np.array(circuit.phases), TONES, seconds).T


@contextmanager
def served(name):
    """A board on a loopback port that announces neither a profile nor a kind.

    It plays one second of the circuit again and again, and reports the seam as a gap.
    """
    times, signs = edges_of(name, LOOP)
    ticks, loop = (times / zoo.TICK).round().astype(np.int64), round(LOOP / zoo.TICK)
    reference = Reference(period=PERIOD, format="f32")
    identity = Identity(timer_hz=1 / zoo.TICK, name=name, serial="1", reference=reference)
    stopped = threading.Event()

    def frames(sender, now):
        part = slice(*np.searchsorted(ticks, [now % loop, now % loop + STEP]))
        if now and not now % loop:
            sender.lose(1)
        events = Events(ticks[part] + now - now % loop, zoo.TICK, signs[part].astype(np.int8))
        volts = zoo.evaluate(TONES, np.arange(now, now + STEP, PERIOD) * zoo.TICK)
        data = sender.events(events) + sender.reference(now, volts[:, None])
        return data + sender.heartbeat(now + STEP)

    def talk(host):
        sender, now, began = Sender(identity), 0, 0.0
        while not stopped.is_set():
            host.settimeout(0.005)
            with suppress(TimeoutError):
                if not (commands := host.recv(4096)):
                    return
                starts = sender.starts
                host.sendall(sender.obey(commands))
                if sender.starts != starts:
                    now, began = 0, time.monotonic()
            host.settimeout(10)
            while sender.running and (now + STEP) * zoo.TICK < time.monotonic() - began:
                host.sendall(frames(sender, now))
                now += STEP

    def serve():
        while not stopped.is_set():
            with suppress(OSError), listener.accept()[0] as host:
                talk(host)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.05)
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            stopped.set()
            thread.join()


def drawn_snr(user):
    """Of the blue curve's own points, against the input that the circuit was given."""
    frame = user.frame(lambda frame: frame.limit_quality.snr and not (frame.gaps or frame.invalid))
    x, y = user.window.page.plots.signal.traces[1].getData()
    return snr_db(zoo.evaluate(TONES, frame.centre + x), y)


def test_a_board_with_no_profile_is_calibrated_in_two_clicks_and_stays_so(sitting):
    with served("gmc") as address:
        with sitting() as user:
            window = user.window
            user.connect(address)
            user.wait(lambda: "(iaf)" in window.page.guide.text.text())
            assert len(user.frame(lambda frame: frame.events).events[0]) > 50
            user.click(window.page.guide.routine_buttons["input"])
            assert user.session.board.profile, window.log.toPlainText()
            assert drawn_snr(user) > 60
            assert "Correcting it gains" in window.page.calibration.terms.text()
            assert "curve" in window.page.calibration.terms.text()
            assert all(
                len(chart.items[0][1].data) > 500
                for chart in window.page.calibration.charts.values()
            )
        with sitting() as user:
            user.connect(address)
            assert drawn_snr(user) > 60 and not user.window.page.guide.isVisible()
            assert user.window.page.legend.trust.title.text() == "Calibrated"


def test_an_oscilloscopes_file_is_calibrated_in_three_clicks_and_stays_so(sitting, tmp_path):
    """Two channels at 10 MS/s: the encoder's pulses of 2 µs, and its input at 12 bits."""
    times, _ = edges_of("gmc", 0.03)
    time = np.arange(300_000) * 1e-7
    since = time - times[np.maximum(np.searchsorted(times, time + 2e-7) - 1, 0)]
    pin = 3.3 * np.clip(np.minimum(since + 1.5e-7, 2.15e-6 - since) / 3e-7, 0, 1)
    volts = np.round(zoo.evaluate(TONES, time) * 2048) / 2048
    path = tmp_path / "scope.csv"
    rows = np.column_stack([time, pin, volts])
    np.savetxt(path, rows, "%.7f,%.3f,%.5f", header="TIME,CH1,CH2", comments="")
    with sitting() as user:
        user.with_file(path, lambda: user.click("open"))  # and one on the file's name
        user.wait(lambda: "(iaf)" in user.window.page.guide.text.text())
        user.click(user.window.page.guide.routine_buttons["input"])
        assert user.session.desk.playback.profile, user.window.log.toPlainText()
        assert drawn_snr(user) > 55
    with sitting() as user:
        user.with_file(path, lambda: user.click("open"))
        assert drawn_snr(user) > 55
        assert user.window.page.legend.trust.title.text() == "Calibrated"


def test_a_boards_own_stimulus_is_offered_and_waits_for_start(user):
    user.connect("sim://pico?mismatch=0.1")
    window, panel = user.window, user.window.page.calibration
    board = user.session.board
    board.profile = board.connection.profile = None
    user.wait(lambda: "looks like" in window.page.guide.text.text())
    user.click(window.page.guide.routine_buttons["stimulus"])
    assert panel.range.isVisible() and user.session.desk.calibration is None
    user.choose(panel.model, "plain")
    user.click(panel.start)
    assert board.profile, window.log.toPlainText()
    assert board.profile.encoder.bias == pytest.approx(board.bench.true.encoder.bias, rel=0.02)
    assert board.bench.generator.output is None


def test_one_of_several_channels_is_calibrated_and_the_others_get_no_invented_values(
    user, tmp_path
):
    channels = [{"kind": kind, "threshold": 5e-5, "bias": 2} for kind in ("iaf", "asdm")]
    Profile.from_dict({"bandwidth": 4000, "channel": channels}).save(tmp_path / "two.toml")
    user.session.connect("sim://", tmp_path / "two.toml")
    page, board = user.window.page, user.session.board
    board.profile = None
    user.wait(lambda: "looks like" in page.guide.text.text() and board.rate)
    panel = user.panel("Calibrate")
    page.channels.pick(1, beside=False)
    user.choose(panel.channel, "chosen")
    user.choose(panel.model, "plain")
    user.click(panel.start)
    assert board.profile, user.window.log.toPlainText()
    assert board.profile.channels[1].kind == "asdm" and not board.profile.has_values(0)
    assert board.profile.channels[1].threshold == pytest.approx(5e-5, rel=0.01)
    page.channels.pick(0, beside=False)
    frame = user.frame(lambda frame: frame.scene.profile and frame.scene.shown[0] == 0)
    assert (
        not np.isfinite(frame.signals[0].limit.y).any()
        and page.legend.trust.good_to.text() == "it has no values"
    )


def test_64_channels_with_no_profile_and_one_dead_are_calibrated_in_three_clicks(user):
    user.connect("sim://iaf?channels=64&mismatch=0.1&dead=17&bandwidth=100&input=" + CHIP_INPUT)
    page, desk = user.window.page, user.session.desk
    desk.board.profile = None  # as a board that announces none
    user.wait(lambda: "Silent: channel 17" in page.channels.summary.text() and desk.board.rate)
    user.click(page.channels.calibrate, settle=False)
    user.qtbot.waitUntil(lambda: desk.calibration.done, timeout=600_000)
    user.settle()
    if desk.profile is None:  # a channel had a warning
        user.click(page.calibration.apply)
    user.panel("View")
    user.click(page.channels.all)
    frame = user.frame(lambda frame: len(frame.signals) == 64 and frame.limit_quality.snr)
    for signal, trace in zip(frame.signals, page.plots.signal.traces[1::2], strict=True):
        x, y = trace.getData()
        if signal.number == 17:
            assert not np.isfinite(y).any()
        else:
            time = (frame.centre + x)[x < frame.scene.final_until - frame.centre]
            true = sum(0.15 * np.sin(2 * np.pi * hertz * time) for hertz in CHIP_TONES)
            assert snr_db(true, y[: len(time)]) > 60, signal.name
    user.wait(lambda: "Calibrated: 63 of 64. Dead: channel 17." in page.channels.summary.text())
    assert [n for n in range(64) if page.channels.map.table.gives_no_signal(n)] == [17]
    assert page.legend.trust.title.text() == "Calibrated"
