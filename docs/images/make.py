"""Make the manual's screenshots again: ``xvfb-run python docs/images/make.py``.

Each function below sets one window up for a picture. They run in order, and each starts from the
state that the one before has left.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import station
from station.files import write_table
from station.gui.app import application, opened
from station.gui.window import Window, save_image
from station.live import demo
from station.live.session import Session

HERE = Path(__file__).parent
CHIP = "sim://iaf?clock=virtual&channels=64&mismatch=0.1&dead=17&tick=50n"
TIMEOUT = 300  # s for one wait; a first start compiles


def wait(condition: Callable[[], object] = lambda: True, then: float = 1.5) -> None:
    """Run the window until the condition holds, and ``then`` seconds more for its panels."""
    deadline = time.monotonic() + TIMEOUT
    end = None
    while end is None or time.monotonic() < end:
        if time.monotonic() > deadline:
            raise SystemExit(f"The window was not ready for its picture in {TIMEOUT} s.")
        application().processEvents()
        time.sleep(0.005)
        if end is None and condition():
            end = time.monotonic() + then


def first_light(window: Window) -> None:
    """Show the demo's board before any calibration."""
    window.session.connect(demo.BOARD)
    window.session.desk.scope.adjust(iterations=1)
    wait(lambda: window.frame.iterate_quality.snr and window.frame.centre > 1, then=3)


def learn(window: Window) -> None:
    """Calibrate, and show a first iterate of half a step, which stands apart from the limit."""
    desk = window.session.desk
    window.commands["calibrate"].trigger()
    wait(lambda: desk.profile.calibration, then=0)
    window.page.reveal("Iterations")
    desk.scope.adjust(relaxation=0.5)
    desk.show_iterate(1)
    wait(lambda: 0.5 in desk.convergence.curves)


def calibrated(window: Window) -> None:
    """Show the generator's tone, with its spectrum and the cursors."""
    desk = window.session.desk
    desk.scope.adjust(relaxation=1.0, iterations=3)
    desk.scope.run()
    window.page.reveal("Spectrum")
    window.page.generator.output.click()
    window.commands["cursors"].trigger()
    wait(lambda: desk.analysis.tone)


def one_tone(window: Window) -> None:
    """Calibrate on that tone alone."""
    window.commands["cursors"].trigger()
    window.commands["calibrate"].trigger()
    wait(lambda: window.session.desk.profile.calibration.get("one_tone"), then=3)


def chip(window: Window) -> None:
    """Calibrate a recording of 64 channels, and show its worst channel and another."""
    session = window.session
    with station.connect(CHIP) as board:
        board.acquire(0.03, path := session.bench.folder / "chip.mcap")
    session.disconnect()
    session.open(path)
    window.commands["calibrate"].trigger()
    wait(lambda: session.desk.calibration.done)
    if not session.desk.profile.calibration:
        window.page.calibration.apply.click()
    session.dismiss_alert()
    window.page.reveal("View")
    wait(lambda: session.desk.census.table and session.desk.profile.calibration, then=3)
    wait(lambda: session.desk.census.table.worst is not None)
    window.page.channels.worst.click()
    window.page.channels.pick(1, beside=True)
    wait()


def unknown(window: Window) -> None:
    """Open an oscilloscope's file of a simulated neuron's pin and its input, with no profile."""
    with station.connect("sim://iaf?clock=virtual&curve2=0.05") as board:
        run = board.acquire(0.02)
    times = np.arange(2e-4, 0.0198, 2e-7)
    since_event = times - run.events.times[np.searchsorted(run.events.times, times) - 1]
    columns = {"time_s": times, "CH1": 3.3 * (since_event < 3e-6), "CH2": run.reference.at(times)}
    write_table(path := window.session.bench.folder / "scope.csv", columns, simulated=True)
    window.session.disconnect()
    window.session.open(path)
    wait(lambda: window.session.desk.analysis.kind)


def replay(window: Window) -> None:
    """Record three mixed channels through an overflow, and show the recording at its gap."""
    session = window.session
    session.connect("sim://mixed")
    session.board.note("two sources mixed into three channels")
    path = session.desk.record()
    wait(then=1)
    session.board.bench.inject("overflow", 0.01)
    wait(lambda: session.board.counters.lost, then=1)
    session.disconnect()
    session.open(path.rename(path.with_name("mixed.mcap")))
    wait(lambda: session.desk.playback.losses, then=0)
    session.desk.scope.adjust(duration=0.01, iterations=10)
    session.desk.scope.seek(session.desk.playback.store.between(0, 9).gaps[0][0] - 0.003)
    window.page.reveal("Trends")
    window.arrangement.fold("Spectrum")
    wait(lambda: window.frame.gaps and session.desk.overview.done == 1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["STATION_HOME"] = folder  # the user's own calibrations stay out of it
        take_pictures(Path(folder))


def take_pictures(folder: Path) -> None:
    with Session() as session, opened(session) as window:
        session.bench.folder = folder
        window.show()
        for name, set_up in (
            ("window", first_light),
            ("learn", learn),
            ("calibrated", calibrated),
            ("one-tone", one_tone),
            ("chip", chip),
            ("unknown", unknown),
            ("replay", replay),
        ):
            set_up(window)
            save_image(window.picture(), HERE / f"{name}.png")


if __name__ == "__main__":
    main()
