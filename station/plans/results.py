"""What `run_plan` returns: the table of a run, which can show, draw and save itself."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_interface.model import as_records
from firmware_interface.support import display
from firmware_interface.support.storage import StrPath
from station.plans.rows import Row, RunTable, count_points
from station.plans.summary import findings, table_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class Results(RunTable):
    """A finished run. ``results["sinad_db"]`` is a column of its table.

    `run_plan` has an example.

    Attributes:
        folder: Holds table.csv, report.png, the profile that was used, and the recordings.
        board: The board's name and serial number.
        started: When the run began, in UTC.
        rows: One for each point and channel, in the plan's order.
        reused: How many of the points had been recorded before this call.
        earlier: The run that this one is compared with, if there is one.
        bandwidth: The band that was measured, in Hz.
    """

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Return the rows as a NumPy array of records."""
        return np.array(as_records({name: self[name] for name in self.columns}), dtype, copy=copy)

    def __repr__(self) -> str:
        missed = count_points(row for row in self.rows if row.missed)
        facts = [
            f"{display.counted(count_points(self.rows), 'point')} of {self.board}",
            "simulated" if self.simulated else "",
            f"limits missed at {missed}" if missed else "passed",
        ]
        return display.one_line(self, facts)

    def _repr_html_(self) -> str:
        notes = [f"{name}: {text}" for name, text in findings(self)]
        return display.html_table(repr(self)[1:-1], table_cells(self), notes)

    def to_pandas(self) -> DataFrame:
        """Return the columns of table.csv as a data frame. pandas must be installed."""
        return display.require_pandas().DataFrame(np.asarray(self))

    def save(self, path: StrPath) -> None:
        """Write the table to a .csv, .npz or .mat file, whole or not at all."""
        from firmware_interface.support.writing.arrays import array_writer
        from firmware_interface.support.writing.rows import suffix_of, write_table, writing

        suffix = suffix_of(path, [".csv", ".npz", ".mat"])
        if suffix == ".csv":
            write_table(
                path, {name: [_csv_cell(row, name) for row in self.rows] for name in self.columns}
            )
            return
        # The file as a whole is not marked as simulated, since each row has a column for that.
        with writing(path) as file, array_writer(file, suffix, simulated=False) as append:
            append({name: self[name] for name in self.columns})

    def plot(self, axes: Axes | None = None, column: str = "sinad_db") -> Axes:
        """Draw a figure against the first quantity that was swept, and return the axes.

        Where the profile corrects the figure, the raw one is drawn too.

        Args:
            axes: The Matplotlib axes to draw on; new ones if left out.
            column: A figure such as ``sinad_db``, ``power_w`` or ``fitted_threshold``.
        """
        from station.plans.report import draw_column  # it imports Matplotlib

        return draw_column(axes, self, column)


def _csv_cell(row: Row, column: str) -> object:
    """Return a row's value, or None for NaN, which leaves the cell blank."""
    value = row[column]
    return None if isinstance(value, float) and math.isnan(value) else value
