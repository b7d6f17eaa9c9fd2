"""How the result for one channel and the result for a chip show and save themselves."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.support import display
from firmware_interface.support.storage import StrPath

if TYPE_CHECKING:
    from pandas import DataFrame

TEXT_WIDTH = 100  # characters, to which notes are wrapped and titles shortened


class CalibrationBase(ABC):
    """The methods that `Calibration` and `ChipCalibration` have in common."""

    profile: Profile

    # One subclass has these as fields. A real property here would become their default value.
    if TYPE_CHECKING:

        @property
        def notes(self) -> tuple[str, ...]: ...
        @property
        def warnings(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def title(self) -> str:
        """A line that says what was calibrated, and how."""

    @property
    @abstractmethod
    def rows(self) -> Sequence[tuple[str, ...]]:
        """The table that is printed, as text and with its headings."""

    @abstractmethod
    def _csv_columns(self) -> dict[str, list[Any]]:
        """Return the columns of the table that is saved, with None for an empty cell."""

    @abstractmethod
    def _write_report(self, path: StrPath) -> None:
        """Draw the report into a file."""

    @property
    def method(self) -> str:
        """The routine's name: ``input``, ``generator``, ``board``, ``dc`` or ``blind``."""
        return str(self.profile.calibration["method"])

    @property
    def simulated(self) -> bool:
        """Whether the data were simulated."""
        return bool(self.profile.calibration.get("simulated"))

    def to_pandas(self) -> DataFrame:
        """Return the table that `save` writes. It needs pandas to be installed.

        For one channel it has a row for each key, with the columns ``name``, ``unit``, ``before``,
        ``after`` and ``uncertainty``. For a chip it has a row for each channel.
        """
        return display.require_pandas().DataFrame(np.asarray(self))

    def save(self, path: StrPath) -> None:
        """Write the profile (.toml), the table (.csv) or the report (.png, .pdf or .svg).

        Raises:
            InputError: The name has another ending, or the file cannot be written.
        """
        from firmware_interface.support.writing.rows import suffix_of, write_table
        from station.files.output.figures import FORMATS

        suffix = suffix_of(path, [".toml", ".csv", *FORMATS])
        if suffix == ".toml":
            self.profile.save(path)
        elif suffix == ".csv":
            write_table(path, self._csv_columns(), simulated=self.simulated)
        else:
            self._write_report(path)

    def _title_for(self, subject: str) -> str:
        """Return a title: this subject, and where the data came from."""
        record = self.profile.calibration
        if "board" in record:
            subject += f" of {record['board']}"
        elif "source" in record:
            subject += f" from {record['source']}"
        return f"{subject}, simulated data" if self.simulated else subject

    def _repr_html_(self) -> str:
        warnings = [f"Warning: {text}" for text in self.warnings]
        return display.html_table(self.title, self.rows, [*warnings, *self.notes])

    def _as_text(self, notes: Sequence[str]) -> str:
        rows = self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        paragraphs = [textwrap.fill(note, TEXT_WIDTH) for note in notes]
        return "\n".join([self.title, "", *table, "", *paragraphs])
