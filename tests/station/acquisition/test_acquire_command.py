import os
import signal

import numpy as np
import pytest

import station
from station.recording import Ending, Recording
from tests.processes import station_process
from tests.waiting import wait_until

BOARD = "sim://asdm?bandwidth=2k"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def has_events(path):
    return path.exists() and path.stat().st_size > 5000


def assert_is_the_start_of_a_clean_run(recording):
    with station.connect(f"{BOARD}&clock=virtual") as board:
        clean = board.acquire(recording.stop).events
    assert len(clean) and np.array_equal(recording.between().events.ticks, clean.ticks)


def test_the_summary_names_the_simulation_and_the_losses(cli, tmp_path):
    path, board = tmp_path / "run.mcap", f"{BOARD}&clock=virtual&overflow=0.1&outage=0.1"
    done = cli("acquire", board, "-o", path, "--seconds", "500m", "--note", "a", "--note", "b")
    recording = Recording(path)
    assert done.status == 0 and "(simulated)" in done.out
    assert f"{recording.counts[0]:,} in 0.5 s" in done.out
    assert f"{recording.lost:,} lost in 1 gap" in done.out and "missing" in done.err
    assert [note.text for note in recording.notes] == ["a", "b"]


def test_a_board_that_is_gone_at_the_end_fails_the_command(cli, tmp_path):
    board = f"{BOARD}&clock=virtual&unplug=0.1&outage=999"
    done = cli("acquire", board, "-o", tmp_path / "run.mcap", "--seconds", 1)
    assert done.status == 1 and "did not come back" in done.err
    assert Recording(tmp_path / "run.mcap").counts[0] > 1000


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["no-such-port", "-o", "new.mcap"], "no-such-port"),
        (["no-such-port", "-o", "old.mcap"], "old.mcap exists"),
        ([BOARD, "-o", "nowhere/new.mcap"], "folder"),
        ([BOARD, "-o", "new.mcap", "--seconds", "0"], "above zero"),
        ([BOARD, "-o", "new.mcap", "--profile", "none.toml"], "none.toml"),
        ([BOARD, "-o", "new.mcap", "--note", "x" * 10_001], "10,000"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_no_file(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.mcap").write_text("old")
    done = cli("acquire", *words)
    assert done.status == 1 and cause in done.err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.mcap", "old")]


@posix
@pytest.mark.parametrize("name", [pytest.param("SIGINT", marks=pytest.mark.slow), "SIGTERM"])
def test_a_signal_drains_and_closes(tmp_path, name):
    path = tmp_path / "run.mcap"
    with station_process("acquire", BOARD, "-o", path) as process:
        wait_until(lambda: has_events(path))
        process.send_signal(getattr(signal, name))
        out, _ = process.communicate(timeout=60)
    recording = Recording(path)
    assert process.returncode == 0 and f"{recording.counts[0]:,} in" in out
    assert (recording.complete, recording.ending) == (True, Ending("stopped", name))
    assert_is_the_start_of_a_clean_run(recording)


def test_ctrl_c_reaches_a_script_once_its_recording_is_closed(tmp_path):
    def press_twice(fraction, activity):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), station.connect(BOARD) as board:
            board.acquire(999, tmp_path / "run.mcap", progress=press_twice)
    finally:
        signal.signal(signal.SIGINT, before)
    assert Recording(tmp_path / "run.mcap").complete


def test_after_a_kill_all_that_was_synced_opens(tmp_path):
    path = tmp_path / "run.mcap"
    with station_process("acquire", BOARD, "-o", path):
        wait_until(lambda: has_events(path))
    recording = Recording(path)
    assert (recording.complete, recording.ending) == (False, None)
    assert_is_the_start_of_a_clean_run(recording)


@posix
def test_a_full_disk_ends_the_run_with_a_message_and_keeps_the_rest(cli, tmp_path, monkeypatch):
    import resource

    for constant in ("MAX_ITEMS", "_MAX_WAITING"):  # small chunks, so that several fit
        monkeypatch.setattr(f"station.recording.writer.{constant}", 10_000)
    path, board = tmp_path / "run.mcap", f"{BOARD}&clock=virtual"
    station.connect(board).close()  # so that the compiler's cache is written while there is room
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, before[1]))
    try:
        done = cli("acquire", board, "-o", path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert done.status == 1 and "Make room" in done.err and "Traceback" not in done.err
    assert not Recording(path).complete
    assert_is_the_start_of_a_clean_run(Recording(path))
