import numpy as np
import pytest

import station.files
from station import InputError, StationError
from station.live import export
from station.live.bench import unused_path
from station.live.log import Log
from station.live.threads import Pace, Repeater
from tests.station.live.frames import wait_for_frame
from tests.waiting import wait_until


def write_pins(path, known):
    """A logic analyzer's file with a clock beside the encoder."""
    rows = [
        f"{time:.12f},{index // 50 % 2},{int(sign > 0)}"
        for index, (time, sign) in enumerate(zip(known.times, known.signs, strict=True))
    ]
    path.write_text("\n".join(["Time [s],clock,pin", "0,0,0", *rows]))


def test_a_capture_with_several_channels_opens_and_one_can_be_picked(session, known, tmp_path):
    write_pins(tmp_path / "pins.csv", known)
    session.open(tmp_path / "pins.csv")
    assert "several channels" in session.log.take()[0].text
    assert session.desk.playback.event_names == ["clock", "pin"]
    assert "no profile" in wait_for_frame(session).notice
    session.desk.pick("pin", None)
    session.desk.use_profile(known.profile)
    session.desk.scope.seek(0.15)
    frame = wait_for_frame(
        session, lambda frame: frame.centre == 0.15 and frame.limit_quality.residual
    )
    curve = frame.signals[0].limit
    assert curve.y == pytest.approx(known.tones(0.15 + curve.x), abs=1e-6)
    with pytest.raises(InputError, match="being shown"):
        export.write_events(frame, tmp_path / "pins.csv")


def test_a_file_plays_to_its_end_and_then_from_its_start(session, known, tmp_path):
    station.files.write_events(tmp_path / "events.csv", known.events)
    session.open(tmp_path / "events.csv")
    session.desk.playback.speed = 100
    session.desk.scope.run()
    wait_until(lambda: not session.desk.scope.running)
    assert session.desk.scope.centre > 0.26
    session.desk.playback.speed = 1e-6
    session.desk.scope.run()
    assert wait_for_frame(session, lambda frame: frame.centre < 0.02)


def test_every_shared_capture_opens_or_is_refused_with_a_reason(session, shared_data):
    opened = 0
    for path in sorted((shared_data / "captures").glob("*/*")):
        if path.stat().st_size < 150_000:
            try:
                session.open(path)
            except InputError as error:
                assert path.name in str(error)
                continue
            frame = wait_for_frame(
                session, lambda frame, name=path.name: frame.scene.dataset.name == name
            )
            drawn = [*frame.events, frame.rate, *(signal.input for signal in frame.signals)]
            assert any(np.isfinite(curve.y).any() for curve in drawn), path
            assert frame.limit_quality.snr is None
            opened += 1
    assert opened >= 10


@pytest.mark.parametrize("address", ["sim://nothing", "sim://iaf?bandwith=500", "no-such-port"])
def test_a_failed_connection_leaves_the_running_board_alone(session, address):
    session.connect("sim://iaf?bandwidth=500")
    desk = session.desk
    with pytest.raises(StationError):
        session.connect(address)
    assert session.desk is desk and not desk.is_closed
    events_so_far = desk.board.counters.events
    wait_until(lambda: desk.board.counters.events > events_so_far)


def test_a_device_is_closed_before_it_is_opened_again(session, monkeypatch):
    running_at_each_opening = []

    def connect_to_a_port(address, profile):
        running_at_each_opening.append(session.board and session.board.address)
        return station.connect("sim://iaf?bandwidth=500")

    monkeypatch.setattr("station.live.session.connect", connect_to_a_port)
    for address in ("COM3", "text://com3?baud=9600", "COM4"):
        session.connect(address)
        session.board.address, session.board.bench = address, None  # as a real board has them
    assert running_at_each_opening == [None, None, "text://com3?baud=9600"]


def test_names_are_never_taken_twice(tmp_path):
    for name in ("run.mcap", "run-2.mcap"):
        (tmp_path / name).touch()
    assert unused_path(tmp_path / "run.mcap").name == "run-3.mcap"


def test_a_failing_step_is_told_once_and_repeated():
    log, calls = Log(), []
    repeater = Repeater("test", log, lambda: calls.append(1) or 1 / 0, Pace(0.001))
    wait_until(lambda: len(calls) > 3)
    repeater.stop()
    (message,) = log.take()
    assert "ZeroDivisionError" in message.text and "Traceback" in message.detail
