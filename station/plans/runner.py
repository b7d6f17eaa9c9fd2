"""Running a plan: calibrate, record each point that is still to do, then table and report."""

import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.instruments.shutdown import on_stop_signal
from firmware_interface.model import Profile
from firmware_interface.support.errors import Cancelled, DeviceError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_earlier_result
from firmware_interface.support.storage import SavedElsewhere, StrPath
from station.acquisition import Acquisition, Connection, connect
from station.plans.folder import Folder, next_folder
from station.plans.measuring import measure
from station.plans.plan import Plan, is_simulated, read_plan
from station.plans.results import Results, Row
from station.plans.sweeps import Point
from station.recording import Recording

_POLL = 0.05  # s
# Guesses in seconds, which only weigh the steps against each other for the time left.
_CALIBRATING, _POINT_OVERHEAD = 5.0, 0.1

_TABLE, _REPORT = "table of a run", "report of a run"  # their sorts, for the rule on replacing

_Step = Callable[[float], None]  # takes the seconds done of one step


@long_job
def run_plan(
    plan: StrPath | Mapping[str, Any],
    output: StrPath | None = None,
    *,
    compare: StrPath | None = None,
    force: bool = False,
    progress: Progress = quietly,
    on_row: Callable[[Row], object] = lambda _: None,
    connection: Connection | None = None,
) -> Results:
    """Measure a plan's points, or those that an interrupted run of it has left.

    The generator is switched off however the run ends. A missed limit raises nothing: see
    `Results.passed`.

    Args:
        plan: A TOML file, or a mapping with the same keys. In a mapping, ``profile`` may also be
            a `Profile`, and ``generator`` an object with the methods sine, dc and off.
        output: The run's folder. Without it, runs are numbered within ``PLAN-runs`` beside the
            plan (``runs`` for a mapping), and each is compared with the one before.
        compare: The folder of a finished run to compare this one with.
        force: Also use a folder that holds other files, and replace those of the run's names,
            such as a table that was edited. One with the run of another plan is still refused.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.
        on_row: Called with each row of the table as soon as it is known.
        connection: The plan's board, if it is open already. It is left open.

    Returns:
        The table's ``rows``, the verdict ``passed`` and the run's ``folder``.

    Raises:
        InputError: The plan is not valid, or the folder holds something else.
        DeviceError: The board or the generator failed. The finished points are kept.

    Example:
        >>> import station
        >>> plan = {"board": "sim://asdm", "generator": "sim://", "settle": 0, "seconds": 0.05}
        >>> results = station.run_plan(plan | {"amplitude": [0.5, 1.0], "frequency": 997})
        >>> results["amplitude_v"].tolist(), results.passed
        ([0.5, 1.0], True)
    """
    checked = read_plan(plan)
    folder, earlier = next_folder(checked) if output is None else (Folder(Path(output)), None)
    if compare is not None:
        earlier = Folder(Path(compare)).results()
    folder.require_same_plan(checked, force)
    if not force:
        require_earlier_result(folder.table, _TABLE)
        require_earlier_result(folder.report, _REPORT)
    with _stoppable(progress) as report, folder.claimed():
        pending = folder.pending(checked.points)
        if not pending and connection:
            folder.require_same_board(checked, connection.identity)
        elif not pending and not is_simulated(checked.board):
            # A finished run needs no hardware, but must not pass for that of another board.
            with suppress(DeviceError), connect(checked.board, profile=checked.profile) as found:
                folder.require_same_board(checked, found.identity)
        rows = _record(checked, folder, pending, report, on_row, connection) if pending else {}
        for point in checked.points:
            if point.number not in rows:
                report(1.0, "Reading the points that were recorded before")
                rows[point.number] = _rows(checked, folder, point, on_row)
        report(1.0, "Writing the table and the report")
        ordered = tuple(row for point in checked.points for row in rows[point.number])
        return _conclude(checked, folder, ordered, len(rows) - len(pending), earlier)


@contextmanager
def _stoppable(progress: Progress) -> Iterator[Progress]:
    """Hold back Ctrl-C and SIGTERM until the generator is off and the recording closed."""
    caught: list[signal.Signals] = []

    def report(fraction: float, activity: str) -> None:
        progress(fraction, activity)
        if caught:
            raise Cancelled(f"The run was stopped by {caught[0].name}. Start it again to go on.")

    try:
        with on_stop_signal(caught.append):
            yield report
    except Cancelled:
        if caught:
            signal.raise_signal(caught[0])
        raise
    if caught:
        signal.raise_signal(caught[0])


def _record(
    plan: Plan,
    folder: Folder,
    points: Sequence[Point],
    progress: Progress,
    on_row: Callable[[Row], object],
    given: Connection | None,
) -> dict[int, list[Row]]:
    rows = {}
    with (
        nullcontext(given) if given else connect(plan.board, profile=plan.profile) as connection,
        open_generator(plan.generator, connection.board) as generator,
    ):
        folder.begin(plan, connection.identity)
        calibrating = _CALIBRATING * (plan.calibration is not None and not folder.profile.exists())
        done, total = calibrating, calibrating + sum(map(_duration, points))
        profile = _profile(
            plan,
            folder,
            connection,
            generator,
            lambda fraction, _: progress(fraction * calibrating / total, "Calibrating"),
        )
        for point in points:
            activity = f"Point {point.number} of {len(plan.points)}: {point}"

            def step(seconds: float, before: float = done, activity: str = activity) -> None:
                progress((before + seconds) / total, activity)

            step(0)
            if bench := connection.board.bench:
                bench.reseed(point.number)  # so that a resumed simulation draws the same
            generator.sine(point.frequency, point.amplitude, point.offset)
            _settle(point.settle, step)
            _record_point(connection, profile, point, folder, step)
            rows[point.number] = _rows(plan, folder, point, on_row)
            done += _duration(point)
    return rows


def _duration(point: Point) -> float:
    return point.settle + point.seconds + _POINT_OVERHEAD


def _profile(
    plan: Plan, folder: Folder, connection: Connection, generator: Generator, progress: Progress
) -> Profile:
    """The run's profile. Once it is saved, a resumed run calibrates no more."""
    profile = replace(plan.profile, bandwidth=plan.bandwidth)
    if plan.calibration is None:
        folder.keep_profile(profile)
        return profile
    if not folder.profile.exists():
        from station.calibrate import Driven, run_calibration
        from station.calibrate.report import write_report

        lowest, limit = plan.calibration
        driven = Driven(connection, generator, limit, lowest)
        found = run_calibration(driven, profile, channel=plan.channels, progress=progress)
        progress(1.0, "")  # a calibration that was cut short must not be kept
        write_report(found, folder.calibration_report)
        found.profile.save(folder.profile)
    return Profile.load(folder.profile)


def _settle(seconds: float, step: _Step) -> None:
    began = time.monotonic()
    while (waited := time.monotonic() - began) < seconds:
        step(waited)
        time.sleep(min(seconds - waited, _POLL))


def _record_point(
    connection: Connection, profile: Profile, point: Point, folder: Folder, step: _Step
) -> None:
    acquisition = Acquisition(connection.board, profile=profile, seconds=point.seconds)
    acquisition.record(folder.path_for(point), settings=folder.settings_for(point))
    if caught := acquisition.run(lambda share, _: step(point.settle + share * point.seconds)):
        signal.raise_signal(caught)
    step(point.settle + point.seconds)
    if acquisition.ending and acquisition.ending.status != "finished":
        raise DeviceError(
            f"Point {point.number} broke off: {acquisition.ending.reason}. "
            "Check its cable and power, then start the plan again to go on from there."
        )


def _rows(plan: Plan, folder: Folder, point: Point, on_row: Callable[[Row], object]) -> list[Row]:
    name, rows = folder.name_of(point), []
    for row in measure(plan, point, Recording(folder.path / name), name):
        on_row(row)
        rows.append(row)
    return rows


def _conclude(
    plan: Plan, folder: Folder, rows: tuple[Row, ...], reused: int, earlier: Results | None
) -> Results:
    from station.plans.report import write_report

    state = folder.state()
    assert state is not None
    results = Results(folder.path, state.board, state.started, rows, reused, earlier)
    with _wherever_it_is_saved():
        results.save(folder.table)
        note_result(folder.table, _TABLE)
    with _wherever_it_is_saved():
        write_report(results, plan, folder.report)
        note_result(folder.report, _REPORT)
    folder.save(replace(state, rows=rows))
    return results


@contextmanager
def _wherever_it_is_saved() -> Iterator[None]:
    try:
        yield
    except SavedElsewhere as error:
        warn(str(error))
