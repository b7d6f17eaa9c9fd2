"""Running a plan: open the bench, record the points that are left, write table and report."""

import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from firmware_interface.instruments.generators import open_generator, require_two_tones
from firmware_interface.instruments.shutdown import on_stop_signal
from firmware_interface.support.errors import Cancelled, DeviceError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_earlier_result
from firmware_interface.support.storage import SavedElsewhere, StrPath
from station.acquisition import Connection, connect
from station.plans.folder import Folder, next_folder
from station.plans.instruments import open_instruments
from station.plans.measuring import measure
from station.plans.plan import Plan, is_simulated, read_plan
from station.plans.recorder import PointRecorder
from station.plans.results import Results
from station.plans.rows import Row
from station.plans.sweeps import Point
from station.recording import Recording

_TABLE, _REPORT = "table of a run", "report of a run"  # their sorts, for the rule on replacing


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
    instruments: Mapping[str, Any] | None = None,
) -> Results:
    """Measure a plan's points, or those that an interrupted run of it has left.

    The generator and the instruments are switched off however the run ends. A missed limit raises
    nothing: see `Results.passed`.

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
        instruments: By a condition's name, an object with ``set(value)`` and ``off()``, and
            perhaps ``read()``, which returns named readings. One that is no condition is only read.

    Returns:
        The table's ``rows``, the verdict ``passed`` and the run's ``folder``.

    Raises:
        InputError: The plan is not valid, or the folder holds something else.
        DeviceError: The board or an instrument failed. The finished points are kept.

    Example:
        >>> import station
        >>> plan = {"board": "sim://asdm", "generator": "sim://", "settle": 0, "seconds": 0.05}
        >>> results = station.run_plan(plan | {"amplitude": [0.5, 1.0], "frequency": 997})
        >>> results["amplitude_v"].tolist(), results.passed
        ([0.5, 1.0], True)
    """
    checked = read_plan(plan, instruments)
    folder, earlier = next_folder(checked) if output is None else (Folder(Path(output)), None)
    if compare is not None:
        earlier = Folder(Path(compare)).results()
    folder.require_same_plan(checked, force)
    if not force:
        require_earlier_result(folder.table, _TABLE)
        require_earlier_result(folder.report, _REPORT)
    with _stoppable(progress) as report, folder.claimed():
        pending = folder.pending(checked)
        if not pending and connection:
            folder.require_same_board(checked, connection.identity)
        elif not pending and not is_simulated(checked.board):
            # A finished run needs no hardware, but must not pass for that of another board.
            with suppress(DeviceError), connect(checked.board, profile=checked.profile) as found:
                folder.require_same_board(checked, found.identity)
        rows = _record(checked, folder, pending, report, on_row, connection) if pending else {}
        for point in checked.points:
            if point.number not in rows:
                reading = partial(report, 1.0, "Reading the points that were recorded before")
                rows[point.number] = _rows(checked, folder, point, on_row, reading)
        report(1.0, "Writing the table and the report")
        ordered = tuple(row for point in checked.points for row in rows[point.number])
        return _conclude(checked, folder, ordered, len(rows) - len(pending), earlier)


@contextmanager
def _stoppable(progress: Progress) -> Iterator[Progress]:
    """Hold back Ctrl-C and SIGTERM until the instruments are off and the recording closed."""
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
    """Record these points, and return their rows by the point's number."""
    # The generator is innermost and so goes off first: no input is driven into a dead chip.
    with (
        open_instruments(plan.controls, plan.conditions) as instruments,
        nullcontext(given) if given else connect(plan.board, profile=plan.profile) as connection,
        open_generator(plan.generator, connection.board) as generator,
    ):
        if any(point.second_frequency for point in points):
            require_two_tones(generator)
        folder.begin(plan, connection.identity)
        recorder = PointRecorder(plan, folder, connection, generator, instruments, progress)
        return {
            point.number: _rows(plan, folder, point, on_row, recorder.report)
            for point in recorder.record(points)
        }


def _rows(
    plan: Plan,
    folder: Folder,
    point: Point,
    on_row: Callable[[Row], object],
    report: Callable[[], None],
) -> list[Row]:
    """Measure a point's recording. Between two channels, ``report`` may cancel that."""
    name, rows = folder.name_of(point), []
    for row in measure(plan, point, Recording(folder.path / name), name):
        on_row(row)
        rows.append(row)
        report()
    return rows


def _conclude(
    plan: Plan, folder: Folder, rows: tuple[Row, ...], reused: int, earlier: Results | None
) -> Results:
    """Write the table and the report, and mark the run as finished."""
    from station.plans.report import write_report  # it imports Matplotlib

    state = folder.state()
    assert state is not None
    results = Results(
        folder.path, state.board, state.started, rows, reused, earlier, plan.bandwidth
    )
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
