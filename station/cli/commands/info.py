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

_LISTED = 20  # gaps or notes


@reading_options
def command(
    file: Path = opt.FILE,
    as_json: bool = opt.JSON,
    plot: Path | None = opt.option("--plot", "P.png", "Draw every channel: .png, .pdf or .svg."),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """List a file's channels; for a recording also its board, gaps, notes and how it ended.

    It says what the file was taken for, and where its time base and its scale came from.
    Every edge counts, rising and falling, and every sample that has a value.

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
    print(json.dumps(_facts(capture)) if as_json else "\n".join(_lines(capture)))


def _facts(capture: "Capture") -> dict[str, Any]:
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
    rows = [("File", f"{capture.path} ({capture.format}{', simulated' * capture.simulated})")]
    if capture.recording:
        rows += _run(capture.recording)
    else:
        rows += [row for row in (("Time", capture.time_base), ("Scale", capture.scale)) if row[1]]
    table = [("Channel", "Kind", "Count", "First (s)", "Last (s)", "Rate")]
    table += map(_channel, capture.channels)
    if capture.recording and capture.recording.identity.segmented:
        table = [(*row[:-1], "") for row in table]  # a rate across the pauses would mislead
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    channels = (
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>>", widths, strict=True)
        )
        for row in table
    )
    return [*(f"{name:<9}{_one_line(text)}" for name, text in rows), "", *map(str.rstrip, channels)]


def _channel(channel: "Channel") -> tuple[str, str, str, str, str, str]:
    first, last = channel.first_s, channel.last_s
    start = (_one_line(channel.name), channel.kind, f"{channel.count:,}")
    if first is None or last is None:
        return *start, "", "", ""
    rate = format_si((channel.count - 1) / (last - first), "Hz") if last > first else ""
    return *start, f"{first:.10g}", f"{last:.10g}", rate


def _run(recording: "Recording") -> list[tuple[str, str]]:
    from firmware_interface.protocol import Cause

    profile, ending = recording.profile, recording.ending
    kinds = ", ".join(encoder.kind for encoder in profile.channels) if profile else "none"
    if profile and profile.bandwidth:
        kinds += f", bandwidth {format_si(profile.bandwidth, 'Hz')}"
    state = f"incomplete: {recording.problem}" if recording.problem else "complete"
    if recording.complete and ending and ending.status == "stopped":
        state += f", stopped by {ending.reason}"
    faults = [gap for gap in recording.gaps if gap.cause != Cause.PAUSE]
    pauses = len(recording.gaps) - len(faults)
    gaps = [
        f"at {gap.time:.9g} s, {'an unknown number' if gap.lost is None else f'{gap.lost:,}'} "
        f"lost: {gap.cause}"
        for gap in faults
    ]
    notes = [f"at {note.time:.6g} s: {note.text}" for note in recording.notes]
    unknown = any(gap.lost is None for gap in faults)
    lost = f"{'at least ' * unknown}{recording.lost:,} events; gaps: {len(gaps):,}"
    if unknown and not recording.lost:
        lost = f"an unknown number of events; gaps: {len(gaps):,}"
    elif not faults:
        lost = "none within records" if pauses else "none"
    between = f"{pauses:,} between the oscilloscope's records, in which nothing was seen"
    return [
        ("Board", recording.identity.label),
        ("Profile", kinds),
        ("Started", f"{recording.started:%Y-%m-%d %H:%M:%S} UTC"),
        ("Run", f"{recording.duration:.6g} s, {state}"),
        ("Lost", lost),
        *_first("Pauses", [between] if pauses else []),
        *_first("Gap", gaps),
        *_first("Note", notes),
    ]


def _first(name: str, entries: list[str]) -> list[tuple[str, str]]:
    more = [("", f"and {len(entries) - _LISTED:,} more")] * (len(entries) > _LISTED)
    return [(name, entry) for entry in entries[:_LISTED]] + more


def _one_line(text: str) -> str:
    return printable(text).replace("\n", " ")
