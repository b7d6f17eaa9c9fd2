"""The table that a run gives, and its verdict."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_interface.model import as_records
from firmware_interface.support import display
from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.storage import StrPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# The columns that can have a limit.
FIGURES = (
    *("sinad_db", "enob", "snr_db", "thd_db", "sfdr_db", "gain_db"),
    *("event_rate_hz", "lost", "gaps"),
)


@dataclass(frozen=True, kw_only=True)
class Row:
    """One channel at one point. A figure that could not be measured is NaN, and ``note`` says why.

    Attributes:
        point: Its number, from 1.
        sweep: The name of its sweep.
        amplitude_v, frequency_hz, offset_v, repeat: What was asked for; the amplitude is the peak.
        channel: The channel that was measured, or with a mixing matrix the source.
        sinad_db, enob, snr_db, thd_db, sfdr_db: As in `station.metrics.ToneFigures`.
        gain_db: The reconstructed amplitude against the generator's setting.
        event_rate_hz: Events a second.
        lost: Events, as far as known. A gap whose size is unknown counts only in ``gaps``.
        verdict: ``pass`` or ``fail``; empty if the point has no limits.
        missed: The limits that it misses, in words.
        recording: Its file, within the run's folder.
    """

    point: int
    sweep: str
    amplitude_v: float
    frequency_hz: float
    offset_v: float
    repeat: int
    channel: int = 0
    sinad_db: float = math.nan
    enob: float = math.nan
    snr_db: float = math.nan
    thd_db: float = math.nan
    sfdr_db: float = math.nan
    gain_db: float = math.nan
    event_rate_hz: float
    lost: int
    gaps: int
    simulated: bool
    verdict: str = ""
    missed: str = ""
    note: str = ""
    recording: str


COLUMNS = tuple(field.name for field in fields(Row))


def count_points(rows: Iterable[Row]) -> int:
    """Return how many points these rows are of, since a point has one for each channel."""
    return len({row.point for row in rows})


def channels_of(rows: Iterable[Row]) -> list[int]:
    """Return the channels that these rows are of, in rising order."""
    return sorted({row.channel for row in rows})


@dataclass(frozen=True)
class Results:
    """A finished run. ``results["sinad_db"]`` is a column of its table.

    `run_plan` has an example.

    Attributes:
        folder: Holds table.csv, report.png, the profile that was used, and the recordings.
        board: The board's name and serial number.
        started: When the run began, in UTC.
        rows: One for each point and channel, in the plan's order.
        reused: How many of the points had been recorded before this call.
        earlier: The run that this one is compared with, if there is one.
    """

    folder: Path
    board: str
    started: datetime
    rows: tuple[Row, ...]
    reused: int = 0
    earlier: Results | None = None

    @property
    def passed(self) -> bool:
        """Whether no limit was missed."""
        return not any(row.missed for row in self.rows)

    @property
    def simulated(self) -> bool:
        """Whether any point comes from a simulated board."""
        return any(row.simulated for row in self.rows)

    def __getitem__(self, column: str) -> NDArray[Any]:
        """A column of the table.

        Args:
            column: A field of `Row`, such as ``sinad_db``.

        Returns:
            An array with a value for each row.

        Raises:
            InputError: There is no such column.
        """
        if column not in COLUMNS:
            raise InputError(f"There is no column {column!r}. {suggestion(str(column), COLUMNS)}")
        return np.array([getattr(row, column) for row in self.rows])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """The rows as records."""
        return np.array(as_records({name: self[name] for name in COLUMNS}), dtype, copy=copy)

    def __repr__(self) -> str:
        missed = count_points(row for row in self.rows if row.missed)
        facts = [
            f"{display.counted(count_points(self.rows), 'point')} of {self.board}",
            "simulated" if self.simulated else "",
            f"limits missed at {missed}" if missed else "passed",
        ]
        return display.one_line(self, facts)

    def _repr_html_(self) -> str:
        from station.plans.summary import findings, table_cells

        notes = [f"{name}: {text}" for name, text in findings(self)]
        return display.html_table(repr(self)[1:-1], table_cells(self), notes)

    def to_pandas(self) -> DataFrame:
        """The rows as a table.

        Returns:
            The columns of table.csv.

        Raises:
            StationError: pandas is not installed.
        """
        return display.require_pandas().DataFrame(np.asarray(self))

    def save(self, path: StrPath) -> None:
        """Write the table, whole or not at all.

        Args:
            path: A .csv, .npz or .mat.

        Raises:
            InputError: The ending is unknown, or the file cannot be written.
        """
        from firmware_interface.support.writing.arrays import array_writer
        from firmware_interface.support.writing.rows import suffix_of, write_table, writing

        if (suffix := suffix_of(path, [".csv", ".npz", ".mat"])) == ".csv":
            write_table(path, {name: [_cell(row, name) for row in self.rows] for name in COLUMNS})
            return
        # The column ``simulated`` says it for each row.
        with writing(path) as file, array_writer(file, suffix, simulated=False) as append:
            append({name: self[name] for name in COLUMNS})

    def plot(self, axes: Axes | None = None, column: str = "sinad_db") -> Axes:
        """Draw a figure against the first of amplitude, frequency and offset that was swept.

        Args:
            axes: Matplotlib's; those of a new figure if left out.
            column: ``sinad_db``, ``sfdr_db`` or ``gain_db``.

        Returns:
            The axes.

        Raises:
            InputError: It is another column.
        """
        from station.plans.report import draw_column

        return draw_column(axes, self, column)


def _cell(row: Row, column: str) -> object:
    value = getattr(row, column)
    return None if isinstance(value, float) and math.isnan(value) else value
