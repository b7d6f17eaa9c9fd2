"""The error of a calibration, as a profile stores it. `propagation` turns it into volts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_interface.model.arrays import Floats
from firmware_interface.model.keys import as_number, as_numbers, as_table, refuse_unknown
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

# The significant digits that are stored. The errors of two keys may cancel to a millionth, and that
# must survive the rounding.
_DIGITS = 8


@dataclass(frozen=True)
class Covariance:
    """How far one channel's keys may be from the true circuit's.

    Attributes:
        keys: The names of the keys that may be off, including those that the profile leaves at 0.
        factor: The rows of an upper triangular matrix ``F``, each from the diagonal on. The keys'
            covariance is ``Fᵀ F``, so each row is one independent way for them to be off.
        unexplained: The error within the band that neither the model nor noise explains, in
            volts rms.
        input_range: The lowest and the highest input of the calibration, if they are known.
        worst: The largest error, in volts, that ``factor`` gives for tones over the whole band
            and ``input_range``. Where this bound is small, a decoder can skip the exact figure.

    Example:
        >>> from firmware_interface.model.covariance import Covariance
        >>> Covariance(("threshold", "bias"), ((2.0, 1.0), (3.0,))).matrix.tolist()
        [[4.0, 2.0], [2.0, 10.0]]
    """

    keys: tuple[str, ...]
    factor: tuple[tuple[float, ...], ...]
    unexplained: float = 0.0
    input_range: tuple[float, float] | None = None
    worst: float | None = None

    @classmethod
    def of(cls, keys: Collection[str], rows: Floats, **others: Any) -> Covariance:
        """Return the covariance ``rowsᵀ rows``. ``rows`` has one column for each key."""
        triangle = np.linalg.qr(np.vstack([rows, np.zeros((len(keys), len(keys)))]), mode="r")
        factor = tuple(
            tuple(round_to_digits(entry, _DIGITS) for entry in row[number:])
            for number, row in enumerate(np.asarray(triangle))
        )
        return cls(tuple(keys), factor, **others)

    @property
    def rows(self) -> Floats:
        """``factor`` as a square array."""
        rows = np.zeros((len(self.keys), len(self.keys)))
        for number, row in enumerate(self.factor):
            rows[number, number:] = row
        return rows

    @property
    def matrix(self) -> Floats:
        """The covariance matrix of ``keys``, each in its unit."""
        return self.rows.T @ self.rows

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the table ``[covariance]``."""
        table = {
            "unexplained": self.unexplained,
            "input_range": self.input_range and list(self.input_range),
            "worst": self.worst,
            "keys": list(self.keys),
            "factor": [list(row) for row in self.factor],
        }
        return {name: value for name, value in table.items() if value is not None}

    @classmethod
    def from_dict(cls, entries: object) -> Covariance:
        """Read the table ``[covariance]``, or raise `InputError`."""
        table = as_table("covariance", entries)
        known_keys = "unexplained", "input_range", "worst", "keys", "factor"
        refuse_unknown(table, known_keys, " in [covariance]")
        keys, rows = table.get("keys", []), table.get("factor", [])
        are_lists = isinstance(keys, list) and isinstance(rows, list)
        factor = tuple(as_numbers("factor", row) for row in rows) if are_lists else ()
        range_ends = as_numbers("input_range", table.get("input_range", []))
        errors = {
            name: as_number(name, table[name]) for name in ("unexplained", "worst") if name in table
        }
        numbers = [*range_ends, *errors.values(), *(entry for row in factor for entry in row)]
        is_triangular = are_lists and list(map(len, factor)) == list(range(len(keys), 0, -1))
        is_ordered = not range_ends or (len(range_ends) == 2 and range_ends[0] < range_ends[1])
        if not (is_triangular and is_ordered and np.isfinite(numbers).all()):
            raise InputError(
                "The table [covariance] is not as calibration wrote it. "
                "Calibrate again, or remove the table and do without the calibration's error."
            )
        input_range = (range_ends[0], range_ends[1]) if range_ends else None
        unexplained = errors.get("unexplained", 0.0)
        return cls(tuple(map(str, keys)), factor, unexplained, input_range, errors.get("worst"))
