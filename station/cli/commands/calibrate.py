"""``station calibrate``: find a board's true values."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from firmware_interface.support.replacing import note_result, require_replaceable, require_unread
from firmware_interface.support.storage import require_other
from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options
from station.cli.profile_output import require_replaceable_profile

if TYPE_CHECKING:
    from station.calibrate import Drift

_BOARD = re.compile(r"(?i)[a-z]{2,}://|.*::|com\d+$|/dev/(tty|cu\.|pts|serial)")
_REPORT = "calibration report"
_TABLE = "calibration table"
_LOG = "log of drift"


@reading_options
def command(
    source: str = opt.argument("FILE|BOARD", "Events, a DC table, kept measurements, or a board."),
    output: Path = opt.output("P.toml", "The calibrated profile."),
    profile: Path | None = opt.option("--profile", "NOMINAL", "The values to start from, if any."),
    model: str = opt.option(
        "--model", "auto|plain", "auto adds the terms that the data support.", default="auto"
    ),
    input: Path | None = opt.option(
        "--input", "WAVEFORM", "A file that holds the input, in volts."
    ),
    input_channel: str | None = opt.option(
        "--input-channel", "NAME", "Which waveform the input is; A-B is the difference of two."
    ),
    find_shift: bool = opt.flag("--find-shift", "The input has a time axis of its own."),
    input_delay: float | None = opt.number(
        "--input-delay", "S", "How late the waveform shows the input. [default: a recording's own]"
    ),
    follow: float | None = opt.duration(
        "--follow", "Follow the threshold and the leak of --profile through a run, in such steps."
    ),
    blind: bool = opt.flag("--blind", "The input is unknown."),
    dc: bool = opt.flag("--dc", "FILE has input_v and rate_hz columns."),
    generator: str | None = opt.option(
        "--generator", "ADDRESS", "A VISA resource, sim://, or board for its own stimulus."
    ),
    limit: float | None = opt.number(
        "--limit", "V", "The generator's highest voltage. [default: 1]"
    ),
    lowest: float | None = opt.number("--lowest", "V", "Its lowest. [default: minus the limit]"),
    seconds: float | None = opt.duration("--seconds", "How long each tone is measured."),
    settle: float | None = opt.duration("--settle", "The wait after each change of the generator."),
    profile_channel: int | None = opt.option(
        "--profile-channel", "N", "The profile's channel, if --channel is not its number."
    ),
    bandwidth: float | None = opt.BANDWIDTH,
    report: Path | None = opt.option("--report", "R.png", "A one-page picture: PNG, PDF or SVG."),
    table: Path | None = opt.option(
        "--table", "CHANNELS.csv", "The values, with a row for each channel of a chip."
    ),
    one_source: bool = opt.flag(
        "--one-source", "The channels always share their input, as a differential pair does."
    ),
    keep: bool = opt.flag("--keep", "Also keep it for the board, as the window does."),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Estimate a circuit's thresholds, leak and delays, with their uncertainties.

    With no profile, the kind and the values all come from the data. A FILE of events needs
    its input: a reference channel of its own, or --input. Without one, use --blind. A BOARD needs
    --generator, and its measurements are kept in a folder beside the output; give that folder
    in place of FILE to repeat the fit. Every channel is calibrated, unless --channel names some.

    \b
    Examples:
      station calibrate events.csv --profile nominal.toml --input scope.csv -o board.toml
      station calibrate aer.csv --input in.csv -o chip.toml --table channels.csv --report r.png
      station calibrate "sim://iaf?mismatch=0.2" --generator sim:// -o board.toml --report r.png
    """
    stimulus = {"limit": limit, "lowest": lowest, "seconds": seconds, "settle": settle}
    stimulus_given: dict[str, Any] = {k: v for k, v in stimulus.items() if v is not None}
    file = Path(source)
    folder = generator is None and file.is_dir()
    known = {"--input": input, "--input-channel": input_channel, "--find-shift": find_shift}
    known["--one-source"] = one_source
    known |= {"--input-delay": input_delay, "--follow": follow}  # type: ignore[dict-item]
    ways = {"--blind": blind, "--dc": dc, "--generator": generator is not None, "a folder": folder}
    _check_usage(source, known, ways, list(stimulus_given), reading)

    from firmware_interface.model import Profile
    from firmware_interface.support.writing.rows import suffix_of
    from station import calibrate, connect, files
    from station.calibrate import captures
    from station.calibrate.choice import Source
    from station.calibrate.generator import recordings_in
    from station.calibrate.store import BoardOrName, CalibrationStore, name_of_file

    log = None if follow is None else output.with_name(f"{output.stem}-drift.csv")
    for written in filter(None, (output, report, table, log)):
        require_other(written, file)
        require_unread(written, [input, profile], force)
    if report and report.resolve() == output.resolve():
        raise typer.BadParameter("--report and -o name one file. Give each its own.")
    require_replaceable_profile(output, force)
    if log is not None:
        require_replaceable(log, _LOG, force)
    if table is not None:
        suffix_of(table, [".csv"])
        if table.resolve() == output.resolve():
            raise typer.BadParameter("--table and -o name one file. Give each its own.")
        require_replaceable(table, _TABLE, force)
    if report is not None:
        from station.calibrate.report import write_report
        from station.files.output.figures import check_picture_name

        check_picture_name(report)
        require_replaceable(report, _REPORT, force)
    given = None if profile is None else Profile.load(profile)
    name = reading["channel"] or None

    def numbers() -> list[int] | None:
        return _numbers_in(name) if profile_channel is None else [profile_channel]

    if keep and follow is not None:
        raise typer.BadParameter("--keep does not go with --follow, whose profile is for one run.")
    owner: BoardOrName | None = None
    measurements = None
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bar())
        data: Source
        if generator is not None:
            owner = board = stack.enter_context(connect(source, profile=given))
            measurements = _unused_folder(output)
            data = calibrate.Driven(board, generator, keep=measurements, **stimulus_given)
            nominal, channel = board.profile, numbers()
        elif folder:
            data, owner = file, recordings_in(file)[0]
            nominal, channel = given or owner.profile, numbers()
        elif dc:
            nominal, channel = given, numbers()
            columns = files.read_columns(file, ["input_v", "rate_hz"], ["duty"])
            origin = calibrate.Origin(source=file.name)
            data = calibrate.DcReadings(
                columns["input_v"], columns["rate_hz"], columns.get("duty"), origin
            )
        else:
            capture = files.load(file, **reading)
            owner, nominal = capture.recording, given or capture.profile
            if follow is not None and log is not None:
                nominal = nominal and replace(nominal, bandwidth=bandwidth or nominal.bandwidth)
                drift = captures.drift_in(
                    capture, name, nominal, input, input_channel, follow, progress
                )
                stack.close()
                return _write_drift(drift, output, log)
            picked = captures.pick(capture, name, nominal, profile_channel)
            events, channel = picked.events, picked.channel
            if blind:
                data = calibrate.Observed(events, None, captures.origin_of(capture))
            else:
                waveform, origin = captures.input_of(
                    capture, input, input_channel, picked.are_several(nominal)
                )
                origin = replace(origin, names=picked.names)
                delay = captures.delay_of(capture, input, input_delay)
                data = calibrate.Observed(
                    events, waveform, origin, find_shift, **delay, one_source=one_source
                )
        result = calibrate.run_calibration(
            data,
            nominal,
            channel=channel,
            model=model.lower(),
            bandwidth=bandwidth,
            progress=progress,
        )
    result.profile.save(output)
    if report is not None:
        write_report(result, report)
        note_result(report, _REPORT)
    if table is not None:
        result.save(table)
        note_result(table, _TABLE)
    written_to: dict[str, object] = {
        "Profile": output,
        "Table": table,
        "Report": report,
        "Measurements": measurements,
    }
    if keep:
        kept = CalibrationStore().keep(owner or name_of_file(file), result.profile)
        written_to["Kept for"] = kept.board
    lines = [f"{label:14}{path}" for label, path in written_to.items() if path]
    print(printable("\n".join([str(result), "", *lines])))


def _write_drift(drift: "Drift", output: Path, log: Path) -> None:
    drift.profile.save(output)
    drift.save(log)
    note_result(log, _LOG)
    low, high = drift.threshold.min(), drift.threshold.max()
    moved = f"moved by {100 * (high / low - 1):.2g} % over {len(drift.time)} steps"
    lines = [
        f"Threshold     {moved if len(drift.time) > 1 else 'found in one step only'}",
        f"Leak          from {drift.leak.min():.4g} to {drift.leak.max():.4g} /s",
        f"Profile       {output}, for this run alone",
        f"Log           {log}",
    ]
    print(printable("\n".join(lines)))


def _numbers_in(channels: str | None) -> list[int] | None:
    if channels is None:
        return None
    words = [word.strip() for word in channels.split(",")]
    if not all(word.isdecimal() for word in words):
        raise typer.BadParameter(f"A board's channels have numbers, and {channels!r} is none.")
    return [int(word) for word in words]


def _unused_folder(profile: Path) -> Path:
    """A name beside ``profile`` for its measurements. Earlier ones are never overwritten."""
    folder, number = profile.with_name(f"{profile.stem}-measurements"), 1
    while folder.exists():
        number += 1
        folder = profile.with_name(f"{profile.stem}-measurements-{number}")
    return folder


def _check_usage(
    source: str, known: dict[str, Any], ways: dict[str, bool], stimulus: list[str], reading: Reading
) -> None:
    chosen = [name for name, value in known.items() if value][:1]
    chosen += [name for name, value in ways.items() if value]
    if len(chosen) > 1:
        raise typer.BadParameter(f"{chosen[0]} does not go with {chosen[1]}. Give one of them.")
    if not ways["--generator"]:
        if stimulus:
            raise typer.BadParameter(f"--{stimulus[0]} goes only with --generator.")
        if _BOARD.match(source) and not Path(source).is_file():
            raise typer.BadParameter(
                "A board needs --generator ADDRESS. "
                "To use its reference channel, record it with 'station acquire' first."
            )
    elif Path(source).is_file():
        raise typer.BadParameter(f"--generator needs a board, and {source} is a file.")
    unread = [name for name, value in reading.items() if value and name != "channel"]
    if unread and (ways["--generator"] or ways["--dc"] or ways["a folder"]):
        raise typer.BadParameter(
            f"--{unread[0].replace('_', '-')} goes only with a file of events."
        )
