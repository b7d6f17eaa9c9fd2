"""Running a plan: open the bench, record the points that are left, write table and report."""

from __future__ import annotations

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

# The sorts of result that a run writes. A file is replaced only by a result of the same sort.
_TABLE = "table of a run"
_REPORT = "report of a run"


@long_job
def run_plan(
    plan: StrPath | Mapping[str, Any],
    output: StrPath | None = None,
    *,
    compare: StrPath | None = None,
    force: bool = False,
    progress: Progress = quietly,
    on_row: Callable[[Row], object] | None = None,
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
        force: Use a folder even if it holds other files, and replace the run's files even if they
            were edited. A folder with the run of another plan is still refused.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.
        on_row: Called with each row of the table as soon as it is known.
        connection: The plan's board, if it is open already. It is left open.
        instruments: By a condition's name, an object with ``set(value)`` and ``off()``. It may
            have ``read()``, which returns named readings. An instrument whose name is not that of
            a condition is only read.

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
    with _cancel_on_stop_signal(progress) as report, folder.locked():
        pending = folder.pending(checked)
        if pending:
            rows = _record_and_measure(checked, folder, pending, report, on_row, connection)
        else:
            _require_same_board_if_present(checked, folder, connection)
            rows = {}
        for point in checked.points:
            if point.number not in rows:
                reading = partial(report, 1.0, "Reading the points that were recorded before")
                rows[point.number] = _measure_point(checked, folder, point, on_row, reading)
        report(1.0, "Writing the table and the report")
        ordered = tuple(row for point in checked.points for row in rows[point.number])
        return _write_results(checked, folder, ordered, len(rows) - len(pending), earlier)


def _require_same_board_if_present(
    plan: Plan, folder: Folder, connection: Connection | None
) -> None:
    """Refuse to pass off a finished run as that of another board, if a board is connected.

    A finished run needs no hardware, so a board that does not answer is no error.
    """
    if connection:
        folder.require_same_board(plan, connection.identity)
    elif not is_simulated(plan.board):
        with suppress(DeviceError), connect(plan.board, profile=plan.profile) as opened:
            folder.require_same_board(plan, opened.identity)


@contextmanager
def _cancel_on_stop_signal(progress: Progress) -> Iterator[Progress]:
    """Hold back Ctrl-C and SIGTERM until the instruments are off and the recording is closed.

    Yield a progress callback that raises `Cancelled` once such a signal has come. The signal is
    raised again when the block has ended.
    """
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


def _record_and_measure(
    plan: Plan,
    folder: Folder,
    points: Sequence[Point],
    progress: Progress,
    on_row: Callable[[Row], object] | None,
    open_connection: Connection | None,
) -> dict[int, list[Row]]:
    """Record these points, and return their rows by the point's number."""
    # The generator is innermost and so goes off first: no input is driven into a dead chip.
    with (
        open_instruments(plan.controls, plan.conditions) as instruments,
        nullcontext(open_connection)
        if open_connection
        else connect(plan.board, profile=plan.profile) as connection,
        open_generator(plan.generator, connection.board) as generator,
    ):
        if any(point.second_frequency for point in points):
            require_two_tones(generator)
        folder.begin(plan, connection.identity)
        recorder = PointRecorder(plan, folder, connection, generator, instruments, progress)
        return {
            point.number: _measure_point(plan, folder, point, on_row, recorder.report)
            for point in recorder.record(points)
        }


def _measure_point(
    plan: Plan,
    folder: Folder,
    point: Point,
    on_row: Callable[[Row], object] | None,
    report: Callable[[], None],
) -> list[Row]:
    """Measure a point's recording. Between two channels, ``report`` may cancel that."""
    name = folder.recording_name(point)
    rows = []
    for row in measure(plan, point, Recording(folder.path / name), name):
        if on_row is not None:
            on_row(row)
        rows.append(row)
        report()
    return rows


def _write_results(
    plan: Plan, folder: Folder, rows: tuple[Row, ...], reused: int, earlier: Results | None
) -> Results:
    """Write the table and the report, and mark the run as finished."""
    from station.plans.report import write_report  # it imports Matplotlib

    state = folder.state()
    assert state is not None
    results = Results(
        folder.path, state.board, state.started, rows, reused, earlier, plan.bandwidth
    )
    with _warn_if_saved_elsewhere():
        results.save(folder.table)
        note_result(folder.table, _TABLE)
    with _warn_if_saved_elsewhere():
        write_report(results, plan, folder.report)
        note_result(folder.report, _REPORT)
    folder.save(replace(state, rows=rows))
    return results


@contextmanager
def _warn_if_saved_elsewhere() -> Iterator[None]:
    """Go on with a warning if a file was held open, and so was saved under another name."""
    try:
        yield
    except SavedElsewhere as error:
        warn(str(error))
