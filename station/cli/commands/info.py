"""``station info``: what a file holds."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firmware_interface.model import format_si
from firmware_interface.support.replacing import new_result
from firmware_interface.support.storage import require_other
from station.cli import options as opt
from station.cli.console import printable
from station.cli.file_options import Reading, reading_options

if TYPE_CHECKING:
    from station.files import Capture, Channel
    from station.recording import Recording

_MAX_LISTED = 20  # gaps or notes


@reading_options
def command(
    file: Path = opt.FILE,
    as_json: bool = opt.JSON,
    plot: Path | None = opt.option(
        "--plot", "P.png", "Also draw every channel, as .png, .pdf or .svg."
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """List a file's channels; for a recording also its board, gaps, notes and how it ended.

    It says which format the file was read as, and where its time base and its scale came from.
    A channel's count includes both rising and falling edges.

    \b
    Example:
      station info run.mcap
      station info scope.wfm --plot scope.png
    """
    from station.files import load

    if plot:
        from station.files import overview  # Matplotlib is slow to import
        from station.files.output.figures import check_picture_name

        require_other(plot, file)
        check_picture_name(plot)
    with new_result(plot, "plot of a file", force):
        capture = load(file, **reading)
        if plot:
            overview.write_overview(capture, plot)
    print(json.dumps(_as_json(capture)) if as_json else "\n".join(_lines(capture)))


def _as_json(capture: "Capture") -> dict[str, Any]:
    facts = {
        "format": capture.format,
        "simulated": capture.simulated,
        "time_base": capture.time_base,
        "scale": capture.scale,
        "channels": [asdict(channel) for channel in capture.channels],
    }
    if recording := capture.recording:
        facts |= {
            "lost": recording.lost,
            "gaps": len(recording.gaps),
            "complete": recording.complete,
        }
    return facts


def _lines(capture: "Capture") -> list[str]:
    """Return a labelled line for each fact about the file, and then the table of its channels."""
    kind = f"{capture.format}, simulated" if capture.simulated else capture.format
    rows = [("File", f"{capture.path} ({kind})")]
    if capture.recording:
        rows += _recording_rows(capture.recording)
    else:
        sources = [("Time", capture.time_base), ("Scale", capture.scale)]
        rows += [(label, text) for label, text in sources if text]
    return [*(f"{label:<9}{_one_line(text)}" for label, text in rows), "", *_channel_table(capture)]


def _channel_table(capture: "Capture") -> list[str]:
    table = [("Channel", "Kind", "Count", "First (s)", "Last (s)", "Rate")]
    table += map(_channel_cells, capture.channels)
    if capture.recording and capture.recording.identity.segmented:
        table = [(*row[:-1], "") for row in table]  # a rate across the pauses would mislead
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    alignments = "<<>>>>"  # words to the left, and numbers to the right
    lines = []
    for row in table:
        cells = zip(row, alignments, widths, strict=True)
        lines.append("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
    return lines


def _channel_cells(channel: "Channel") -> tuple[str, str, str, str, str, str]:
    first, last = channel.first_s, channel.last_s
    start = (_one_line(channel.name), channel.kind, f"{channel.count:,}")
    if first is None or last is None:
        return *start, "", "", ""
    rate = format_si((channel.count - 1) / (last - first), "Hz") if last > first else ""
    return *start, f"{first:.10g}", f"{last:.10g}", rate


def _recording_rows(recording: "Recording") -> list[tuple[str, str]]:
    """Return (label, text) for a recording's board, how its run went, its losses and its notes."""
    profile, ending = recording.profile, recording.ending
    kinds = ", ".join(encoder.kind for encoder in profile.channels) if profile else "none"
    if profile and profile.bandwidth:
        kinds += f", bandwidth {format_si(profile.bandwidth, 'Hz')}"
    state = f"incomplete: {recording.problem}" if recording.problem else "complete"
    if recording.complete and ending and ending.status == "stopped":
        state += f", stopped by {ending.reason}"
    notes = [f"at {note.time:.6g} s: {note.text}" for note in recording.notes]
    return [
        ("Board", recording.identity.label),
        ("Profile", kinds),
        ("Started", f"{recording.started:%Y-%m-%d %H:%M:%S} UTC"),
        ("Run", f"{recording.duration:.6g} s, {state}"),
        *_loss_rows(recording),
        *_labelled_rows("Note", notes),
    ]


def _loss_rows(recording: "Recording") -> list[tuple[str, str]]:
    """Return (label, text) for the total loss, an oscilloscope's pauses, and each other gap."""
    from firmware_interface.protocol import Cause

    faults = [gap for gap in recording.gaps if gap.cause != Cause.PAUSE]
    pause_count = len(recording.gaps) - len(faults)
    if not faults:
        total = "none within records" if pause_count else "none"
    elif all(gap.lost is not None for gap in faults):
        total = f"{recording.lost:,} events; gaps: {len(faults):,}"
    elif recording.lost:
        total = f"at least {recording.lost:,} events; gaps: {len(faults):,}"
    else:
        total = f"an unknown number of events; gaps: {len(faults):,}"
    rows = [("Lost", total)]
    if pause_count:
        pauses = f"{pause_count:,} between the oscilloscope's records, in which nothing was seen"
        rows.append(("Pauses", pauses))
    gaps = []
    for gap in faults:
        lost = "an unknown number" if gap.lost is None else f"{gap.lost:,}"
        gaps.append(f"at {gap.time:.9g} s, {lost} lost: {gap.cause}")
    return rows + _labelled_rows("Gap", gaps)


def _labelled_rows(label: str, entries: list[str]) -> list[tuple[str, str]]:
    """Return (label, entry) for the first entries, and a row that counts any others."""
    rows = [(label, entry) for entry in entries[:_MAX_LISTED]]
    if len(entries) > _MAX_LISTED:
        rows.append(("", f"and {len(entries) - _MAX_LISTED:,} more"))
    return rows


def _one_line(text: str) -> str:
    return printable(text).replace("\n", " ")
