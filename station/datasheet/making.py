"""Making a datasheet: calibrate, write a plan, run it, and write the page.

Each stage leaves its result in the folder, so that an interrupted datasheet goes on from there.

Throughout, ``bench`` holds the plan's keys that describe the bench of this call: the board, the
generator, the conditions and the instruments. They take the place of those in the stored plan,
since an address may change between two calls.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import tomlkit

from calibration.schedule import Range
from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.model import Profile, require_positive
from firmware_interface.model.keys import parse_toml
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, progress_between, quietly
from firmware_interface.support.storage import StrPath, read_settings
from station.acquisition import Connection, connect
from station.acquisition.records import last_record_of
from station.calibrate import Driven, run_calibration
from station.calibrate.board import as_board_profile
from station.calibrate.driving import require_times
from station.datasheet import choosing
from station.datasheet.chip import figures_of_run
from station.datasheet.outputs import OutputFolder
from station.datasheet.sheet import FILES, CalibrationSummary, Datasheet, write_sheet
from station.plans import run_plan
from station.plans.conditions import read_conditions
from station.plans.folder import Folder
from station.plans.instruments import open_instruments
from station.plans.plan import checked_generator, generator_purity, is_simulated, read_plan
from station.plans.recorder import wait_out
from station.plans.rows import count_points
from station.plans.values import require_plausible
from station.recording.chunks import MALFORMED

RUN_FOLDER = "run"  # the folder of the plan's run, within the datasheet's

_STATE_FILE = "datasheet.json"
_PLAN_FILE = "plan.toml"
_PROFILE_FILE = "profile.toml"
# The fraction of the progress at the end of each stage.
_PROGRESS_CALIBRATED = 0.2
_PROGRESS_MEASURED = 0.9


@dataclass(frozen=True)
class _Request:
    """The arguments that decide a datasheet's calibration and sweeps.

    Only a call with an equal request resumes a datasheet. The fields' names are stored as keys.

    Attributes:
        board: The address of a simulated board, which defines that board. It is None for a real
            board, whose address may change.
        profile: The user's nominal profile as TOML, if one was given.
    """

    board: str | None
    lowest: float
    limit: float
    profile: str | None
    bandwidth: float | None
    channels: list[int] | None
    conditions: dict[str, float]
    seconds: float | None
    settle: float | None


@dataclass(frozen=True)
class _Prepared:
    """What datasheet.json holds once the board is calibrated and the plan is written.

    Attributes:
        order: The request that the datasheet was begun with. The file's key has this name.
        board: The board's name and serial number.
    """

    order: _Request
    board: str
    calibration: CalibrationSummary


@long_job
def make_datasheet(
    board: str,
    generator: str | Generator,
    output: StrPath,
    *,
    limit: float,
    lowest: float | None = None,
    profile: Profile | StrPath | None = None,
    bandwidth: float | None = None,
    channel: int | Sequence[int] | None = None,
    conditions: Mapping[str, float] | None = None,
    instruments: Mapping[str, Any] | None = None,
    seconds: float | None = None,
    settle: float | None = None,
    generator_thd_db: float | None = None,
    generator_noise_v: float | None = None,
    title: str | None = None,
    force: bool = False,
    progress: Progress = quietly,
    connection: Connection | None = None,
) -> Datasheet:
    """Calibrate a board, measure its figures, and write them as a page with plots.

    The generator and the instruments are switched off however this ends. After an interruption,
    the same call goes on from where it stopped.

    Args:
        board: Its address.
        generator: A VISA resource, ``sim://``, ``board``, or an object as for `run_plan`.
        output: The datasheet's folder.
        limit: The highest voltage to put out, which the full-scale tone reaches.
        lowest: The lowest voltage; ``-limit`` if left out. It must be given if there are
            conditions, since a negative input may harm a chip on one supply.
        profile: Nominal values to start from. A kind that cannot be calibrated needs them.
        bandwidth: In Hz. If left out, it is the profile's or the board's, or else is chosen to
            suit the event rate.
        channel: A channel's number, or several; all if left out.
        conditions: One value for each instrument that is to be set, such as ``{"vdd": 1.8}``.
        instruments: By name, a supply's address, a plan's table for it, or an object.
        seconds: The length of each point of the amplitude's sweep. The others keep in proportion.
        settle: The seconds to wait after each change of the generator.
        generator_thd_db: The generator's own distortion, if it is known.
        generator_noise_v: Its own rms noise in the band, if that is known.
        title: The page's heading; the board's name if left out.
        force: Also use a folder that holds other files, and replace results that were edited.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.
        connection: The board, if it is open already. It is left open.

    Returns:
        The figures, as ``raw`` and ``corrected``, and the path of the ``page``.

    Raises:
        InputError: An argument is wrong, the folder holds something else, or calibration fails.
        DeviceError: The board or an instrument failed. What was finished is kept.

    Example:
        >>> import station
        >>> sheet = station.make_datasheet("sim://iaf", "sim://", "out", limit=1)  # doctest: +SKIP
        >>> sheet.raw["thd_db"], sheet.page  # doctest: +SKIP
        >>> station.make_datasheet("sim://iaf", "sim://", "out", limit=0.5, lowest=0.5)
        Traceback (most recent call last):
        firmware_interface.support.errors.InputError: The generator may go from 0.5 to 0.5 V, ...
    """
    nominal = profile if profile is None or isinstance(profile, Profile) else Profile.load(profile)
    described, objects = _split_instruments(instruments or {})
    bench: dict[str, Any] = {
        "board": board,
        "generator": checked_generator({"generator": generator}, board),
        "generator_thd_db": generator_thd_db,
        "generator_noise_v": generator_noise_v,
        "conditions": dict(conditions or {}),
        "instruments": described,
    }
    bench = {key: value for key, value in bench.items() if value not in (None, {})}
    generator_purity(bench, generator)  # called only to refuse wrong values early
    combinations, controls = read_conditions(bench, objects)
    if len(combinations) > 1:
        raise InputError("A datasheet is for one value of each condition. Sweep them in a plan.")
    condition = combinations[0]
    lowest, limit = _checked_volts(lowest, limit, has_conditions=bool(condition))
    request = _Request(
        board=board if is_simulated(board) else None,
        lowest=lowest,
        limit=limit,
        profile=nominal.to_toml() if nominal else None,
        bandwidth=bandwidth and require_positive("bandwidth", bandwidth),
        channels=_channel_list(channel),
        conditions=dict(condition),
        seconds=seconds,
        settle=settle,
    )
    require_times(seconds, settle)
    folder = OutputFolder(Path(output), force)
    prepared = _earlier_work(folder, request, force)
    folder.require_free(FILES)

    with ExitStack() as stack:
        if prepared is None or not _is_recorded(folder, bench, objects):
            # The instruments stay on from the calibration to the last point, so that the chip keeps
            # its state. The plan therefore gets them as open objects.
            opened = stack.enter_context(open_instruments(controls, [condition]))
            connection = connection or stack.enter_context(connect(board, profile=nominal))
            _require_same_board(prepared, connection, folder)
            wait_out(opened.set(condition), lambda _, activity: progress(0.0, activity))
            objects = {name: control.source for name, control in opened.controls.items()}
            if prepared is None:
                calibrating = progress_between(progress, 0, _PROGRESS_CALIBRATED)
                prepared = _prepare(folder, request, bench, connection, nominal, calibrating)
        results = run_plan(
            _stored_plan(folder, bench),
            folder.path / RUN_FOLDER,
            force=force,
            progress=progress_between(progress, _PROGRESS_CALIBRATED, _PROGRESS_MEASURED),
            connection=connection,
            instruments=objects,
        )
    progress(_PROGRESS_MEASURED, "Working out the figures")
    sheet = write_sheet(
        folder,
        figures_of_run(results.folder)[0],
        prepared.calibration,
        title or results.board,
        _name_of(generator),
        progress_between(progress, _PROGRESS_MEASURED, 1),
    )
    return replace(sheet, reused=results.reused == count_points(results.rows))


def _split_instruments(instruments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the instruments that a plan's file can hold (addresses and tables), and the rest."""
    described, objects = {}, {}
    for name, instrument in dict(instruments).items():
        if isinstance(instrument, str | Mapping):
            described[name] = instrument
        else:
            objects[name] = instrument
    return described, objects


def _channel_list(channel: int | Sequence[int] | None) -> list[int] | None:
    if channel is None:
        return None
    return sorted(map(int, [channel] if isinstance(channel, int) else channel))


def _checked_volts(lowest: float | None, limit: float, has_conditions: bool) -> tuple[float, float]:
    """Return the lowest and the highest voltage to put out."""
    if lowest is None and has_conditions:
        raise InputError(
            f"The input would go down to {-limit:g} V, which may harm a chip on one supply. "
            "Give the lowest input too, as in --lowest 0."
        )
    lowest = -limit if lowest is None else lowest
    Range.allowed(None, limit, lowest)  # it refuses a range with no room
    require_plausible(max(abs(lowest), abs(limit)))
    return float(lowest), float(limit)


def _name_of(generator: str | Generator) -> str:
    return generator if isinstance(generator, str) else type(generator).__name__


def _earlier_work(folder: OutputFolder, request: _Request, force: bool) -> _Prepared | None:
    """Return what an earlier call has prepared here, and refuse a folder with anything else."""
    file = folder.path / _STATE_FILE
    if not file.is_file():
        # A calibration that was cut short may have left these, which the next one replaces.
        leftovers = {_PLAN_FILE, _PROFILE_FILE, "calibration.pdf", "calibration.csv"}
        folder.require_free(leftovers)
        if not force and any(path.name not in leftovers for path in folder.path.glob("[!.]*")):
            raise InputError(
                f"{folder.path} holds something else. Name a new or empty folder, or give --force."
            )
        return None
    try:
        keys = json.loads(file.read_bytes())
        calibration = CalibrationSummary(**keys["calibration"])
        prepared = _Prepared(_Request(**keys["order"]), keys["board"], calibration)
    except MALFORMED as error:
        raise InputError(f"{file} is damaged ({error!s:.80}). Use another folder.") from error
    stored = asdict(prepared.order)
    if changed := [key for key, value in asdict(request).items() if stored[key] != value]:
        raise InputError(
            f"{folder.path} holds a datasheet that differs in {', '.join(changed)}. "
            "Use another folder, or undo the change."
        )
    return prepared


def _require_same_board(
    prepared: _Prepared | None, connection: Connection, folder: OutputFolder
) -> None:
    if prepared and prepared.board != connection.identity.label:
        raise InputError(
            f"The datasheet in {folder.path} began on {prepared.board}, but this board is "
            f"{connection.identity.label}. Connect that one, or name a new folder."
        )


def _is_recorded(folder: OutputFolder, bench: dict[str, Any], objects: dict[str, Any]) -> bool:
    """Return whether every point is recorded, so that no instrument need be switched on."""
    return not Folder(folder.path / RUN_FOLDER).pending(
        read_plan(_stored_plan(folder, bench), objects)
    )


def _stored_plan(folder: OutputFolder, bench: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of the folder's plan, with the bench of this call in place of its own."""
    text = read_settings(folder.path / _PLAN_FILE, "plan")
    example = "settle = 0.1"  # for the message if the file is not valid TOML
    keys = parse_toml(text, example) | bench
    keys["profile"] = folder.path / _PROFILE_FILE
    # The instruments are open and settled already, and have their current limits.
    for name, table in keys.pop("instruments", {}).items():
        if isinstance(table, Mapping):
            kept = {key: value for key, value in table.items() if key != "current_limit"}
            keys.setdefault("instruments", {})[name] = kept | {"settle": 0}
    return keys


def _prepare(
    folder: OutputFolder,
    request: _Request,
    bench: dict[str, Any],
    connection: Connection,
    nominal: Profile | None,
    progress: Progress,
) -> _Prepared:
    """Calibrate the board and choose the sweeps, and store both."""
    folder.path.mkdir(parents=True, exist_ok=True)  # fail now rather than after calibrating
    with open_generator(bench["generator"], connection.board) as generator:
        start = nominal or connection.profile
        profile, summary = _calibrate(folder, request, connection, generator, start, progress)
        bandwidth = profile.require_bandwidth()
        working = _working_channels(profile, request.channels)
        calibrated = choosing.calibrated_range(profile, working)
        volts = choosing.InputRange.of(request.lowest, request.limit, calibrated)
        smallest = choosing.smallest_tone(generator, volts, bandwidth)
        encoder = profile.channels[working[0]]
        with_two_tones = choosing.takes_two_tones(generator, volts, bandwidth)
        record_seconds = (
            last_record_of(connection).seconds if connection.identity.segmented else math.inf
        )
        sweeps = choosing.choose_sweeps(
            encoder, bandwidth, volts, smallest, with_two_tones, request.seconds, record_seconds
        )
    plan = bench | {
        "generator": _name_of(bench["generator"]),
        "profile": _PROFILE_FILE,
        "channel": (request.channels or "all") if profile.mixing else working,
        "full_scale": volts.full_scale,
        "settle": choosing.settling_time(encoder) if request.settle is None else request.settle,
        "sweep": sweeps,
    }
    prepared = _Prepared(request, connection.identity.label, summary)
    folder.write_text(_PROFILE_FILE, profile.to_toml())
    folder.write_text(_PLAN_FILE, tomlkit.dumps(plan))
    folder.write_json(_STATE_FILE, {"format": 1, **asdict(prepared)})
    return prepared


def _working_channels(profile: Profile, requested: list[int] | None) -> list[int]:
    """Return the requested channels whose calibration did not fail.

    With a mixing matrix the request names sources, so all channels are needed.
    """
    working = [number for number in range(len(profile.channels)) if number not in profile.failures]
    if profile.mixing or not requested:
        return working
    return [number for number in requested if number in working]


def _calibrate(
    folder: OutputFolder,
    request: _Request,
    connection: Connection,
    generator: Generator,
    nominal: Profile | None,
    progress: Progress,
) -> tuple[Profile, CalibrationSummary]:
    """Calibrate the board, and return its whole profile and what the page says about that.

    For a kind of encoder that cannot be calibrated, the nominal profile is returned.
    """
    if nominal and not all(encoder.fitted for encoder in nominal.channels):
        note = "This kind of encoder cannot be calibrated, so the profile's values were used."
        profile = replace(nominal, bandwidth=nominal.require_bandwidth(request.bandwidth))
        return profile, CalibrationSummary(rows=[], notes=[note], warnings=[])
    result = run_calibration(
        Driven(connection, generator, request.limit, request.lowest, settle=request.settle),
        nominal and _starting_point(nominal, (request.lowest + request.limit) / 2),
        channel=None if nominal and nominal.mixing else request.channels,
        bandwidth=request.bandwidth,
        progress=lambda fraction, _: progress(fraction, "Calibrating"),
    )
    progress(1.0, "Calibrating")  # this raises if cancelled, so no partial result is kept
    for name in ("calibration.pdf", "calibration.csv"):
        folder.write(name, result.save)
    profile = result.profile
    channel_count = connection.identity.channels
    if request.channels and len(profile.channels) < channel_count:
        profile = as_board_profile(profile, request.channels, channel_count)
    return profile, CalibrationSummary(result.rows, result.notes, result.warnings)


def _starting_point(nominal: Profile, centre: float) -> Profile:
    """Return the nominal circuits without their correction terms, centred on the common mode.

    Starting from these, the calibration fits the whole range of the input.
    """
    channels = tuple(
        replace(encoder.textbook(), input_centre=centre) if nominal.has_values(number) else encoder
        for number, encoder in enumerate(nominal.channels)
    )
    return replace(nominal.uncalibrated(), channels=channels)
