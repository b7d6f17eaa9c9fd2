"""``station pulses``: the times and heights of pulses of a known shape."""

from pathlib import Path

from firmware_interface.model import format_si
from firmware_interface.model.units import significant
from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options
from station.cli.summaries import simulated_mark

_RESULT_SORT = "table of pulses"


@reading_options
def command(
    file: Path = opt.FILE,
    shape: Path = opt.option(
        "--shape",
        "WAVEFORM",
        "A file with the waveform of one pulse, from time zero on. The times found are those of "
        "that zero.",
        ...,
    ),
    output: Path = opt.output("PULSES.csv", "The table to write, with a row for each pulse."),
    profile: Path | None = opt.PROFILE,
    first_edge: str | None = opt.FIRST_EDGE,
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Find the time and the height of each pulse of a known shape, with their error bars.

    Their number, the baseline and the noise are found from the events.

    \b
    Example:
      station pulses edges.csv --profile board.toml --shape pulse.csv -o pulses.csv
    """
    import numpy as np

    from firmware_interface.model import Profile
    from firmware_interface.support.errors import warn
    from firmware_interface.support.replacing import new_result, require_unread
    from firmware_interface.support.storage import require_other
    from firmware_interface.support.writing.rows import suffix_of
    from station.files import load, load_second
    from station.reconstruction.pulses import find_pulses

    suffix_of(output, [".csv"])
    require_other(output, file)
    require_unread(output, [shape, profile], force)
    with new_result(output, _RESULT_SORT, force), progress_bar() as progress:
        board_profile = None if profile is None else Profile.load(profile)
        capture = load(file, **reading)
        pulses = find_pulses(
            capture.events_for(board_profile),
            capture.profile_for(board_profile),
            load_second(shape).waveform(),
            first_edge=first_edge and first_edge.lower(),
            quiet=True,
            progress=progress,
        )
        pulses.save(output)
    print(printable(f"Wrote     {output}") + simulated_mark(pulses.simulated))
    least_height = significant(pulses.least_height)
    print(f"Pulses    {len(pulses):,}, of heights from about {least_height} up")
    if len(pulses):
        time_error = format_si(float(np.median(pulses.time_sigma)), "s", 2)
        height_error = significant(float(np.median(pulses.height_sigma)))
        print(f"Good to   {time_error} in time and {height_error} in height (median error bars)")
    for message in pulses.warnings:
        warn(message)
