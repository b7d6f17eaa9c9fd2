"""``station export``: a file's events as a plain table."""

from pathlib import Path

from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options


@reading_options
def command(
    file: Path = opt.FILE,
    output: Path = opt.output("EVENTS.csv", "The table to write: .csv, .npz or .mat."),
    profile: Path | None = opt.PROFILE,
    waveform: bool = opt.flag("--waveform", "Write samples and not events; also as .wav."),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Write a file's events as time_s, with polarity, channel and gap_before where they apply.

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
    model = None if profile is None else Profile.load(profile)
    capture = files.load(file, **reading)
    if waveform:
        every = [own.name for own in capture.channels if own.kind == "waveform"]
        samples = capture.waveform(reading["channel"] or every or None)
        sigma = samples.sigma is not None and output.suffix.lower() != ".wav"
        files.write_waveform(output, samples, simulated=capture.simulated, sigma=sigma)
        written = f"{len(samples):,} samples"
    else:
        with progress_bar() as progress:
            written = f"{capture.export(output, model, progress=progress):,} events"
    note_result(output, sort)
    print(printable(f"Wrote {written}{' (simulated)' * capture.simulated} to {output}"))
