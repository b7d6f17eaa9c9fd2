"""Making a datasheet: calibrate, write a plan, run it, and write the page.

Each stage leaves its result in the folder, so that an interrupted datasheet goes on from there.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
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
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath, read_settings
from station.acquisition import Connection, connect
from station.acquisition.records import records_of
from station.calibrate import Driven, run_calibration
from station.calibrate.board import on_the_board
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

RUN = "run"  # the folder of the plan's run, within the datasheet's

_STATE = "datasheet.json"
_PLAN = "plan.toml"
_PROFILE = "profile.toml"
# How far the progress is when each stage is over.
_CALIBRATED = 0.2
_MEASURED = 0.9


@dataclass(frozen=True)
class _Order:
    """What decides a datasheet's calibration and sweeps. Only the same order can resume it.

    Attributes:
        board: The address of a simulated board, which is that board. A real one's may change.
        profile: The text of the user's own.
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
    """What the folder remembers once the board is calibrated and the plan is written."""

    order: _Order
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

    The generator and the instruments are switched off however this ends. The same call resumes.

    Args:
        board: Its address.
        generator: A VISA resource, ``sim://``, ``board``, or an object as for `run_plan`.
        output: The datasheet's folder.
        limit: The highest voltage to put out, which the full-scale tone reaches.
        lowest: The lowest; ``-limit`` if left out. It must be given if there are conditions, since
            a chip on one supply may not take a negative input.
        profile: Nominal values to start from. A kind that cannot be calibrated needs them.
        bandwidth: In Hz; the profile's or the board's, or else what suits the event rate.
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
    given = dict(instruments or {})
    objects = {name: own for name, own in given.items() if not isinstance(own, str | Mapping)}
    bench: dict[str, Any] = {
        "board": board,
        "generator": checked_generator({"generator": generator}, board),
        "generator_thd_db": generator_thd_db,
        "generator_noise_v": generator_noise_v,
        "conditions": dict(conditions or {}),
        "instruments": {name: own for name, own in given.items() if name not in objects},
    }
    bench = {key: value for key, value in bench.items() if value not in (None, {})}
    generator_purity(bench, generator)  # it refuses wrong values
    (condition, *others), controls = read_conditions(bench, objects)
    if others:
        raise InputError("A datasheet is for one value of each condition. Sweep them in a plan.")
    order = _Order(
        board if is_simulated(board) else None,
        *_checked_volts(lowest, limit, has_conditions=bool(condition)),
        nominal.to_toml() if nominal else None,
        bandwidth and require_positive("bandwidth", bandwidth),
        None
        if channel is None
        else sorted(map(int, [channel] if isinstance(channel, int) else channel)),
        dict(condition),
        seconds,
        settle,
    )
    require_times(seconds, settle)
    folder = OutputFolder(Path(output), force)
    prepared = _earlier_work(folder, order, force)
    folder.require_free(FILES)

    with ExitStack() as stack:
        if prepared is None or not _is_recorded(folder, bench, objects):
            # They stay on from the calibration to the last point, so that the chip keeps its state.
            opened = stack.enter_context(open_instruments(controls, [condition]))
            connection = connection or stack.enter_context(connect(board, profile=nominal))
            _require_same_board(prepared, connection, folder)
            wait_out(opened.set(condition), lambda _, activity: progress(0.0, activity))
            objects = {name: control.source for name, control in opened.controls.items()}
            prepared = prepared or _prepare(
                folder, order, bench, connection, nominal, _stage(progress, 0, _CALIBRATED)
            )
        results = run_plan(
            _plan_in(folder, bench),
            folder.path / RUN,
            force=force,
            progress=_stage(progress, _CALIBRATED, _MEASURED),
            connection=connection,
            instruments=objects,
        )
    progress(_MEASURED, "Working out the figures")
    sheet = write_sheet(
        folder,
        figures_of_run(results.folder)[0],
        prepared.calibration,
        title or results.board,
        _name_of(generator),
        _stage(progress, _MEASURED, 1),
    )
    return replace(sheet, reused=results.reused == count_points(results.rows))


def _checked_volts(lowest: float | None, limit: float, has_conditions: bool) -> tuple[float, float]:
    if lowest is None and has_conditions:
        raise InputError(
            f"The input would go down to {-limit:g} V, which may harm a chip on one supply. "
            "Give the lowest input too, as in --lowest 0."
        )
    lowest = -limit if lowest is None else lowest
    Range.allowed(None, limit, lowest)  # it refuses a range with no room
    require_plausible(max(abs(lowest), abs(limit)))
    return float(lowest), float(limit)


def _stage(progress: Progress, start: float, stop: float) -> Callable[[float, str], None]:
    return lambda fraction, activity: progress(start + (stop - start) * fraction, activity)


def _name_of(generator: str | Generator) -> str:
    return generator if isinstance(generator, str) else type(generator).__name__


def _earlier_work(folder: OutputFolder, order: _Order, force: bool) -> _Prepared | None:
    """Return what an earlier call has prepared here, and refuse a folder with anything else."""
    file = folder.path / _STATE
    if not file.is_file():
        # A calibration that was cut short may have left these, which the next one replaces.
        own = {_PLAN, _PROFILE, "calibration.pdf", "calibration.csv"}
        folder.require_free(own)
        if not force and any(path.name not in own for path in folder.path.glob("[!.]*")):
            raise InputError(
                f"{folder.path} holds something else. Name a new or empty folder, or give --force."
            )
        return None
    try:
        keys = json.loads(file.read_bytes())
        calibration = CalibrationSummary(**keys["calibration"])
        prepared = _Prepared(_Order(**keys["order"]), keys["board"], calibration)
    except MALFORMED as error:
        raise InputError(f"{file} is damaged ({error!s:.80}). Use another folder.") from error
    if changed := [key for key, value in vars(order).items() if vars(prepared.order)[key] != value]:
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
    """Whether every point is there, so that no instrument need be switched on."""
    return not Folder(folder.path / RUN).pending(read_plan(_plan_in(folder, bench), objects))


def _plan_in(folder: OutputFolder, bench: dict[str, Any]) -> dict[str, Any]:
    """Return the folder's plan, on the bench of this call."""
    keys = parse_toml(read_settings(folder.path / _PLAN, "plan"), "settle = 0.1") | bench
    keys["profile"] = folder.path / _PROFILE
    # The instruments are open already, and have their current limits.
    for name, table in keys.pop("instruments", {}).items():
        if isinstance(table, Mapping):
            kept = {key: value for key, value in table.items() if key != "current_limit"}
            keys.setdefault("instruments", {})[name] = kept | {"settle": 0}
    return keys


def _prepare(
    folder: OutputFolder,
    order: _Order,
    bench: dict[str, Any],
    connection: Connection,
    nominal: Profile | None,
    progress: Progress,
) -> _Prepared:
    """Calibrate the board and choose the sweeps, and store both."""
    folder.path.mkdir(parents=True, exist_ok=True)  # if that cannot be, no time is spent
    with open_generator(bench["generator"], connection.board) as generator:
        start = nominal or connection.profile
        profile, summary = _calibrate(folder, order, connection, generator, start, progress)
        bandwidth = profile.require_bandwidth()
        working = [n for n in range(len(profile.channels)) if n not in profile.failures]
        if not profile.mixing:
            working = [n for n in order.channels or working if n in working]
        calibrated = choosing.calibrated_range(profile, working)
        volts = choosing.InputRange.of(order.lowest, order.limit, calibrated)
        smallest = choosing.smallest_tone(generator, volts, bandwidth)
        encoder = profile.channels[working[0]]
        with_two_tones = choosing.takes_two_tones(generator, volts, bandwidth)
        longest = records_of(connection).seconds if connection.identity.segmented else math.inf
        sweeps = choosing.choose_sweeps(
            encoder, bandwidth, volts, smallest, with_two_tones, order.seconds, longest
        )
    plan = bench | {
        "generator": _name_of(bench["generator"]),
        "profile": _PROFILE,
        "channel": (order.channels or "all") if profile.mixing else working,
        "full_scale": volts.full_scale,
        "settle": choosing.settling_time(encoder) if order.settle is None else order.settle,
        "sweep": sweeps,
    }
    prepared = _Prepared(order, connection.identity.label, summary)
    folder.write_text(_PROFILE, profile.to_toml())
    folder.write_text(_PLAN, tomlkit.dumps(plan))
    folder.write_json(_STATE, {"format": 1, **asdict(prepared)})
    return prepared


def _calibrate(
    folder: OutputFolder,
    order: _Order,
    connection: Connection,
    generator: Generator,
    nominal: Profile | None,
    progress: Progress,
) -> tuple[Profile, CalibrationSummary]:
    """Return the whole board's profile. A kind that cannot be calibrated keeps its own."""
    if nominal and not all(encoder.fitted for encoder in nominal.channels):
        note = "This kind of encoder cannot be calibrated, so the profile's values were used."
        profile = replace(nominal, bandwidth=nominal.require_bandwidth(order.bandwidth))
        return profile, CalibrationSummary([], [note], [])
    found = run_calibration(
        Driven(connection, generator, order.limit, order.lowest, settle=order.settle),
        nominal and _starting_point(nominal, (order.lowest + order.limit) / 2),
        channel=None if nominal and nominal.mixing else order.channels,
        bandwidth=order.bandwidth,
        progress=lambda fraction, _: progress(fraction, "Calibrating"),
    )
    progress(1.0, "Calibrating")  # one that was cut short must not be kept
    for name in ("calibration.pdf", "calibration.csv"):
        folder.write(name, found.save)
    profile, count = found.profile, connection.identity.channels
    if order.channels and len(profile.channels) < count:
        profile = on_the_board(profile, order.channels, count)
    return profile, CalibrationSummary(found.rows, found.notes, found.warnings)


def _starting_point(nominal: Profile, centre: float) -> Profile:
    """Return the textbook's circuits about the common mode, so that all the range is fitted."""
    channels = tuple(
        replace(own.textbook(), input_centre=centre) if nominal.has_values(number) else own
        for number, own in enumerate(nominal.channels)
    )
    return replace(nominal.uncalibrated(), channels=channels)
