"""``station pulses``: the times and heights of pulses of a known shape."""

from pathlib import Path

from firmware_interface.model import format_si
from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options

_SORT = "table of pulses"


@reading_options
def command(
    file: Path = opt.FILE,
    shape: Path = opt.option("--shape", "WAVEFORM", "A file with one pulse, from time zero.", ...),
    output: Path = opt.output("PULSES.csv", "A row for each pulse."),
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
    with new_result(output, _SORT, force), progress_bar() as progress:
        given, capture = None if profile is None else Profile.load(profile), load(file, **reading)
        found = find_pulses(
            capture.events_for(given),
            capture.profile_for(given),
            load_second(shape).waveform(),
            first_edge=first_edge and first_edge.lower(),
            quiet=True,
            progress=progress,
        )
        found.save(output)
    print(printable(f"Wrote     {output}") + " (simulated)" * found.simulated)
    print(f"Pulses    {len(found):,}, of heights from about {found.least_height:.2g} up")
    if len(found):
        seconds, height = np.median(found.time_sigma), np.median(found.height_sigma)
        print(f"Good to   {format_si(float(seconds), 's', 2)} and {height:.2g} of height, usually")
    for message in found.warnings:
        warn(message)
