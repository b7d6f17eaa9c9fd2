"""The demo where no window can open."""

import time
from pathlib import Path

from firmware_interface.support.errors import StationError
from station.live.export import write_picture
from station.live.frame import ScreenFrame
from station.live.session import Session

# The board is so near its nominal values that the curves lie on each other, and yet far enough
# from them that a calibration raises the SNR.
BOARD = "sim://asdm?mismatch=0.005"
SECONDS = 3.0
_TIMEOUT = 300.0  # s; a first start compiles


def run_unseen(session: Session, seconds: float, picture: Path) -> str:
    """Watch so many seconds of the board, save the last screen, and return its `summary`."""
    deadline = time.monotonic() + seconds + _TIMEOUT
    while not (
        session.desk.scope.frame.centre >= seconds and session.desk.scope.frame.limit_quality.snr
    ):
        for message in session.log.take():
            if message.level == "error":
                raise StationError(message.text)
        if time.monotonic() > deadline:
            raise StationError("The simulated board gave no picture. Run again with --verbose.")
        time.sleep(0.02)
    frame = session.desk.scope.frame
    text = summary(session, frame)
    session.disconnect()
    write_picture(frame, picture)
    return text


def summary(session: Session, frame: ScreenFrame) -> str:
    """Return a few lines with the board's event rate and the SNRs; nothing if no board is shown."""
    board = session.board
    if not (board and frame.scene and session.desk.source is board):
        return ""
    counters, iterate_name = board.counters, frame.scene.view.iterate_name
    rate = counters.events / (counters.now or 1)
    snrs = [
        f"{quality.snr:.1f} dB ({estimate})"
        for quality, estimate in (
            (frame.limit_quality, "limit"),
            (frame.iterate_quality, iterate_name),
        )
        if quality.snr is not None
    ]
    lines = [
        f"Board    {board.name}",
        f"Events   {counters.events:,} in {counters.now:.1f} s ({rate:,.0f} events/s), "
        f"{counters.losses}",
    ]
    if snrs:
        lines.append(f"SNR      {', '.join(snrs)}")
    return "\n".join(lines)
