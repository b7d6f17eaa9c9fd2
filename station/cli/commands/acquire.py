"""``station acquire``: record a board."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from firmware_interface.model import format_si, require_positive
from firmware_interface.support.errors import DeviceError, warn
from firmware_interface.support.replacing import require_unread
from station.cli import options as opt
from station.cli.console import printable, progress_bar, tell
from station.cli.summaries import simulated_mark

if TYPE_CHECKING:
    from station.acquisition import Acquisition


def command(
    board: str = opt.BOARD,
    output: Path = opt.output(
        "RUN.mcap", "The recording to write. An existing file needs --force."
    ),
    seconds: float | None = opt.SECONDS,
    profile: Path | None = opt.PROFILE,
    kept: bool = opt.flag(
        "--kept",
        "Use the calibration that is kept for this board. 'station calibrations' lists those.",
    ),
    note: list[str] | None = opt.option(
        "--note", "TEXT", "A remark to store in the recording. May be repeated."
    ),
    force: bool = opt.FORCE,
) -> None:
    """Record a board's events until the time is up, or until Ctrl-C.

    The recording carries the profile, if you give one or the board announces one.

    \b
    Example:
      station acquire sim://asdm -o run.mcap --seconds 2 --note "first light"
    """
    from station.acquisition import Acquisition, connect
    from station.recording.writer import new_recording

    if kept and profile:
        raise typer.BadParameter("--kept does not go with --profile. Give one of them.")
    require_unread(output, [profile], force)
    if seconds is not None:
        require_positive("duration", seconds)
    with new_recording(output, force) as path, connect(board, profile=profile) as connection:
        if kept:
            from station.calibrate.store import CalibrationStore

            connection.profile = CalibrationStore().profile(connection)
        acquisition = Acquisition(connection.board, profile=connection.profile, seconds=seconds)
        acquisition.record(path, notes=note or ())
        if seconds is None:
            tell(f"Recording {connection.identity.label} to {output}. Ctrl-C ends it.")
        with progress_bar() as progress:
            acquisition.run(progress)
    _summarise(acquisition, output)


def _summarise(acquisition: "Acquisition", output: Path) -> None:
    """Print what was recorded. Then raise if the run failed, or warn if events are missing."""
    identity = acquisition.board.identity
    records = acquisition.board.records  # an oscilloscope's; None for a board that streams
    counters, ending = acquisition.counters, acquisition.ending
    rate = records.event_rate if records else counters.events / (counters.now or math.inf)
    stopped = f", stopped by {ending.reason}" if ending and ending.status == "stopped" else ""
    lines = [
        f"Board      {identity.label}{simulated_mark(identity.simulated)}",
        f"Events     {counters.events:,} in {counters.now:.6g} s ({rate:,.0f} a second), "
        f"{counters.losses}",
    ]
    if records:
        length, speed = format_si(records.seconds, "s", 3), format_si(records.sample_rate, "S/s", 3)
        lines.append(f"Records    {records.count:,} of {length} at {speed}, with gaps between")
    lines.append(f"Recording  {output} ({format_si(output.stat().st_size, 'B', 3)}){stopped}")
    print(printable("\n".join(lines)))
    if ending and ending.status == "failed":
        raise DeviceError(
            f"The run is incomplete: {ending.reason}. Check the board's cable and power; "
            f"{output} has all that came until then."
        )
    if counters.gaps:
        warn(f"Events are missing: {counters.losses}. 'station info {output}' has the causes.")
    elif not counters.events:
        warn("The board sent no events. Check its input and the wire to its capture pin.")
