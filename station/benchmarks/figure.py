"""What a benchmark is asked for, and what it gives."""

from collections.abc import Collection
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from firmware_interface.support.errors import InputError, suggestion


@dataclass(frozen=True)
class BenchOptions:
    """The options of ``station bench``.

    Attributes:
        full: Make the long runs that the docs quote.
        seed: Sets every input that is drawn.
        rows: The names of the only rows to measure. All are measured if it is empty.
    """

    full: bool = False
    seed: int = 0
    rows: tuple[str, ...] = ()

    def generator(self, row: str) -> np.random.Generator:
        """Return a row's random generator, whose draws do not depend on what else is measured."""
        return np.random.default_rng([self.seed, crc32(row.encode())])

    def chosen(self, names: Collection[str]) -> list[str]:
        """Return the rows that were asked for, or else all of a subject's ``names``."""
        for row in self.rows:
            if row not in names:
                raise InputError(f"There is no row {row!r}. {suggestion(row, list(names))}")
        return list(self.rows or names)


@dataclass(frozen=True)
class Figure:
    """One measured number.

    Figures with a ``column`` are printed as a table, in which ``name`` gives the row. The others
    are printed as a list.
    """

    name: str
    value: float
    unit: str
    column: str = ""
