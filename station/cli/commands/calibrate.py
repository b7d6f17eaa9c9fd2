"""``station calibrate``: find a board's true values."""

import re
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from firmware_interface.model.units import significant
from firmware_interface.support.replacing import note_result, require_replaceable, require_unread
from firmware_interface.support.storage import require_other
from station.cli import options as opt
from station.cli.console import printable, progress_bar
from station.cli.file_options import Reading, reading_options
from station.cli.profile_output import require_replaceable_profile

if TYPE_CHECKING:
    from firmware_interface.model import Profile
    from station.calibrate import Calibration, ChipCalibration, DcReadings, Drift, Observed
    from station.calibrate.captures import Picked
    from station.files import Capture

_BOARD_ADDRESS = re.compile(r"(?i)[a-z]{2,}://|.*::|com\d+$|/dev/(tty|cu\.|pts|serial)")
# The sort of each output. A file is replaced without --force only if it was noted as the same sort.
_REPORT_SORT = "calibration report"
_TABLE_SORT = "calibration table"
_LOG_SORT = "log of drift"


@reading_options
def command(
    source: str = opt.argument(
        "FILE|BOARD",
        "A file of events, a table for --dc, a folder of earlier measurements, or a board's "
        "address.",
    ),
    output: Path = opt.output("P.toml", "The calibrated profile to write."),
    profile: Path | None = opt.NOMINAL_PROFILE,
    model: str = opt.option(
        "--model",
        "auto|plain",
        "plain fits the textbook circuit. auto adds further terms, such as a curved input, where "
        "the data support them.",
        default="auto",
    ),
    input: Path | None = opt.option(
        "--input", "WAVEFORM", "A file that holds the input, in volts."
    ),
    input_channel: str | None = opt.option(
        "--input-channel",
        "NAME",
        "The name of the waveform that is the input. A-B is the difference of two.",
    ),
    find_shift: bool = opt.flag(
        "--find-shift",
        "Find the shift in time between the input and the events, if they were captured with "
        "different clocks.",
    ),
    input_delay: float | None = opt.number(
        "--input-delay",
        "S",
        "The delay with which the waveform shows the true input. [default: what a recording "
        "states]",
    ),
    follow: float | None = opt.duration(
        "--follow",
        "Track the drift of the threshold and the leak through a long run, in steps of this "
        "length. It starts from --profile, and writes P-drift.csv too.",
    ),
    blind: bool = opt.flag(
        "--blind",
        "Calibrate from the events alone, without knowing the input. This cannot find the gain or "
        "the offset.",
    ),
    dc: bool = opt.flag(
        "--dc",
        "FILE is a table of DC inputs and event rates, with the columns input_v and rate_hz.",
    ),
    generator: str | None = opt.generator(default=None),
    limit: float | None = opt.number(
        "--limit", "V", "The generator's highest voltage. [default: 1]"
    ),
    lowest: float | None = opt.number(
        "--lowest", "V", "The generator's lowest voltage. [default: minus the limit]"
    ),
    seconds: float | None = opt.duration("--seconds", "How long each tone is measured."),
    settle: float | None = opt.SETTLE,
    profile_channel: int | None = opt.option(
        "--profile-channel",
        "N",
        "The number of the profile's channel to calibrate, if --channel does not give it.",
    ),
    bandwidth: float | None = opt.BANDWIDTH,
    report: Path | None = opt.option(
        "--report", "R.png", "Also write a one-page report, as PNG, PDF or SVG."
    ),
    table: Path | None = opt.option(
        "--table", "CHANNELS.csv", "Also write the values as a table, with a row for each channel."
    ),
    one_source: bool = opt.flag(
        "--one-source",
        "All channels always see the same source, as the two of a differential pair do.",
    ),
    keep: bool = opt.flag(
        "--keep",
        "Also keep the calibration for this board, for the window and for 'station acquire "
        "--kept'.",
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Estimate a circuit's thresholds, leak and delays, with their uncertainties.

    With no --profile, the circuit's kind and its values all come from the data. Every channel is
    calibrated, unless --channel names some.

    A FILE of events needs the input that caused them: a reference channel in the same file, or
    --input. If the input is unknown, use --blind.

    A BOARD needs --generator. Its measurements are kept in a folder beside the output. Give that
    folder in place of FILE to repeat the fit.

    \b
    Examples:
      station calibrate events.csv --profile nominal.toml --input scope.csv -o board.toml
      station calibrate aer.csv --input in.csv -o chip.toml --table channels.csv --report r.png
      station calibrate "sim://iaf?mismatch=0.2" --generator sim:// -o board.toml --report r.png
    """
    file = Path(source)
    is_folder = generator is None and file.is_dir()
    stimulus: dict[str, Any] = {
        "limit": limit,
        "lowest": lowest,
        "seconds": seconds,
        "settle": settle,
    }
    stimulus = {name: value for name, value in stimulus.items() if value is not None}
    known_input = _KnownInput(input, input_channel, find_shift, one_source, input_delay, follow)
    other_routes = {
        "--blind": blind,
        "--dc": dc,
        "--generator": generator is not None,
        "a folder": is_folder,
    }
    _check_usage(source, known_input, other_routes, list(stimulus), reading)

    from firmware_interface.model import Profile
    from station import calibrate, connect, files
    from station.calibrate import captures
    from station.calibrate.choice import CalibrationSource
    from station.calibrate.generator import recordings_in
    from station.calibrate.store import BoardOrName, CalibrationStore, name_of_file

    drift_log = None if follow is None else output.with_name(f"{output.stem}-drift.csv")
    outputs = _Outputs(output, report, table, drift_log)
    outputs.require_writable(file, [input, profile], force)
    nominal = None if profile is None else Profile.load(profile)
    choice = reading["channel"] or None
    if keep and follow is not None:
        raise typer.BadParameter("--keep does not go with --follow, whose profile is for one run.")

    board: BoardOrName | None = None  # for which --keep keeps the result
    measurements = None
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bar())
        data: CalibrationSource
        if generator is not None:
            board = connection = stack.enter_context(connect(source, profile=nominal))
            measurements = _unused_folder(output)
            data = calibrate.Driven(connection, generator, keep=measurements, **stimulus)
            nominal = connection.profile
            channels = _channel_numbers(choice, profile_channel)
        elif is_folder:
            data = file
            board = recordings_in(file)[0]
            nominal = nominal or board.profile
            channels = _channel_numbers(choice, profile_channel)
        elif dc:
            channels = _channel_numbers(choice, profile_channel)
            data = _read_dc_table(file)
        else:
            capture = files.load(file, **reading)
            board = capture.recording
            nominal = nominal or capture.profile
            if follow is not None:
                if nominal and bandwidth:
                    nominal = replace(nominal, bandwidth=bandwidth)
                drift = captures.drift_in(
                    capture, choice, nominal, input, input_channel, follow, progress
                )
                stack.close()  # the bar must be gone before the summary is printed
                return outputs.write_drift(drift)
            picked = captures.pick(capture, choice, nominal, profile_channel)
            channels = picked.channel
            if blind:
                data = calibrate.Observed(picked.events, None, captures.origin_of(capture))
            else:
                data = known_input.beside(capture, picked, nominal)
        result = calibrate.run_calibration(
            data,
            nominal,
            channel=channels,
            model=model.lower(),
            bandwidth=bandwidth,
            progress=progress,
        )

    outputs.write(result)
    written: dict[str, object] = {
        "Profile": output,
        "Table": table,
        "Report": report,
        "Measurements": measurements,
    }
    if keep:
        kept = CalibrationStore().keep(board or name_of_file(file), result.profile)
        written["Kept for"] = kept.board
    lines = [f"{label:14}{path}" for label, path in written.items() if path]
    print(printable("\n".join([str(result), "", *lines])))


@dataclass(frozen=True)
class _KnownInput:
    """The options for a file of events whose input is known, each named as its option is."""

    input: Path | None
    input_channel: str | None
    find_shift: bool
    one_source: bool
    input_delay: float | None
    follow: float | None

    def beside(self, capture: "Capture", picked: "Picked", nominal: "Profile | None") -> "Observed":
        """Return the picked events together with their input."""
        from station.calibrate import Observed, captures

        waveform, origin = captures.input_of(
            capture, self.input, self.input_channel, picked.are_several(nominal)
        )
        origin = replace(origin, names=picked.names)
        delay = captures.delay_of(capture, self.input, self.input_delay)
        return Observed(
            picked.events, waveform, origin, self.find_shift, **delay, one_source=self.one_source
        )


@dataclass(frozen=True)
class _Outputs:
    """The files to write."""

    profile: Path
    report: Path | None
    table: Path | None
    drift_log: Path | None

    def require_writable(self, source: Path, inputs: list[Path | None], force: bool) -> None:
        """Refuse, before the long work, any output that cannot or may not be written."""
        from firmware_interface.support.writing.rows import suffix_of

        for path in filter(None, (self.profile, self.report, self.table, self.drift_log)):
            require_other(path, source)
            require_unread(path, inputs, force)
        if self.report and self.report.resolve() == self.profile.resolve():
            raise typer.BadParameter("--report and -o name one file. Give each its own.")
        require_replaceable_profile(self.profile, force)
        if self.drift_log:
            require_replaceable(self.drift_log, _LOG_SORT, force)
        if self.table:
            suffix_of(self.table, [".csv"])
            if self.table.resolve() == self.profile.resolve():
                raise typer.BadParameter("--table and -o name one file. Give each its own.")
            require_replaceable(self.table, _TABLE_SORT, force)
        if self.report:
            from station.files.output.figures import check_picture_name

            check_picture_name(self.report)
            require_replaceable(self.report, _REPORT_SORT, force)

    def write(self, result: "Calibration | ChipCalibration") -> None:
        result.profile.save(self.profile)
        if self.report:
            from station.calibrate.report import write_report

            write_report(result, self.report)
            note_result(self.report, _REPORT_SORT)
        if self.table:
            result.save(self.table)
            note_result(self.table, _TABLE_SORT)

    def write_drift(self, drift: "Drift") -> None:
        """Write the profile and the log of --follow, and print a summary."""
        assert self.drift_log is not None
        drift.profile.save(self.profile)
        drift.save(self.drift_log)
        note_result(self.drift_log, _LOG_SORT)
        percent = 100 * (drift.threshold.max() / drift.threshold.min() - 1)
        moved = f"moved by {significant(percent)} % over {len(drift.time)} steps"
        min_leak, max_leak = significant(drift.leak.min(), 4), significant(drift.leak.max(), 4)
        lines = [
            f"Threshold     {moved if len(drift.time) > 1 else 'found in one step only'}",
            f"Leak          from {min_leak} to {max_leak} /s",
            f"Profile       {self.profile}, for this run alone",
            f"Log           {self.drift_log}",
        ]
        print(printable("\n".join(lines)))


def _read_dc_table(file: Path) -> "DcReadings":
    from station.calibrate import DcReadings, Origin
    from station.files import read_columns

    columns = read_columns(file, ["input_v", "rate_hz"], ["duty"])
    origin = Origin(source=file.name)
    return DcReadings(columns["input_v"], columns["rate_hz"], columns.get("duty"), origin)


def _channel_numbers(choice: str | None, profile_channel: int | None) -> list[int] | None:
    """Return the channels that --profile-channel or else --channel names; None for all."""
    if profile_channel is not None:
        return [profile_channel]
    if choice is None:
        return None
    words = [word.strip() for word in choice.split(",")]
    if not all(word.isdecimal() for word in words):
        raise typer.BadParameter(f"A board's channels have numbers, and {choice!r} is not one.")
    return [int(word) for word in words]


def _unused_folder(profile: Path) -> Path:
    """Return a new name beside ``profile`` for its measurements, so that earlier ones are kept."""
    folder, number = profile.with_name(f"{profile.stem}-measurements"), 1
    while folder.exists():
        number += 1
        folder = profile.with_name(f"{profile.stem}-measurements-{number}")
    return folder


def _check_usage(
    source: str,
    known_input: _KnownInput,
    other_routes: dict[str, bool],
    stimulus: list[str],
    reading: Reading,
) -> None:
    """Refuse options that belong to different ways of calibrating.

    One way is a file with a known input. ``other_routes`` says which of the others were asked for,
    and ``stimulus`` names the options that were given for a generator.
    """
    input_options = [_option(name) for name, value in asdict(known_input).items() if value]
    routes = input_options[:1] + [name for name, is_chosen in other_routes.items() if is_chosen]
    if len(routes) > 1:
        raise typer.BadParameter(f"{routes[0]} does not go with {routes[1]}. Give one of them.")
    if other_routes["--generator"]:
        if Path(source).is_file():
            raise typer.BadParameter(f"--generator needs a board, and {source} is a file.")
    elif stimulus:
        raise typer.BadParameter(f"{_option(stimulus[0])} goes only with --generator.")
    elif _BOARD_ADDRESS.match(source) and not Path(source).is_file():
        raise typer.BadParameter(
            "A board needs --generator ADDRESS. "
            "To use its reference channel, record it with 'station acquire' first."
        )
    file_options = [name for name, value in reading.items() if value and name != "channel"]
    if file_options and any(other_routes[name] for name in ("--generator", "--dc", "a folder")):
        raise typer.BadParameter(f"{_option(file_options[0])} goes only with a file of events.")


def _option(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")
