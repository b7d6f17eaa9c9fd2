"""``station export``: a file's events as a plain table."""

from pathlib import Path

from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options
from station.cli.summaries import simulated_mark


@reading_options
def command(
    file: Path = opt.FILE,
    output: Path = opt.output("EVENTS.csv", "The table to write: .csv, .npz or .mat."),
    profile: Path | None = opt.PROFILE,
    waveform: bool = opt.flag(
        "--waveform",
        "Write the file's sampled signals, and not its events. The output may then be a .wav too.",
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Write a file's events, or its samples, as a plain table.

    Events have the column time_s, and polarity, channel and gap_before where those apply.
    Every edge is written, unless --edge picks one or --profile says which ones count.

    \b
    Example:
      station export capture.sr --channel 4 -o events.csv
    """
    from firmware_interface.model import Profile
    from firmware_interface.support.replacing import (
        note_result,
        require_replaceable,
        require_unread,
    )
    from firmware_interface.support.storage import require_other
    from station import files

    require_other(output, file)
    require_unread(output, [profile], force)
    sort = "export of samples" if waveform else "export of events"
    require_replaceable(output, sort, force)
    board_profile = None if profile is None else Profile.load(profile)
    capture = files.load(file, **reading)
    if waveform:
        all_traces = [channel.name for channel in capture.channels if channel.kind == "waveform"]
        samples = capture.waveform(reading["channel"] or all_traces or None)
        sigma = samples.sigma is not None and output.suffix.lower() != ".wav"
        files.write_waveform(output, samples, simulated=capture.simulated, sigma=sigma)
        written = f"{len(samples):,} samples"
    else:
        with progress_bar() as progress:
            written = f"{capture.export(output, board_profile, progress=progress):,} events"
    note_result(output, sort)
    print(printable(f"Wrote {written}{simulated_mark(capture.simulated)} to {output}"))
