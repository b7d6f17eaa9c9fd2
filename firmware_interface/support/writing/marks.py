"""The remarks in which a CSV or a WAV says what its columns cannot. The readers look for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIMULATED = "simulated data, not a measurement"
NOT_VALID = "not valid"
START = "start_s="  # in a WAV, which has no other place for the first sample's time


class Marker:
    """Finds where stretches that are not valid begin and end, over the pieces of a waveform."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._open: float | None = None  # the last place so far, if it is not valid

    def marks(self, places: NDArray[Any], valid: NDArray[np.bool_]) -> list[tuple[int, str]]:
        """Each mark, with the row that it stands before."""
        marks = []
        for row in np.flatnonzero(np.diff(valid, prepend=self._open is None)).tolist():
            if valid[row]:
                marks.append((row, self._mark("to", places[row - 1].item() if row else self._open)))
            else:
                marks.append((row, self._mark("from", places[row].item())))
        self._open = None if valid[-1] else places[-1].item()
        return marks

    def closing(self) -> list[str]:
        """The mark after the last row, if it needs one."""
        return [] if self._open is None else [self._mark("to", self._open)]

    def _mark(self, side: str, place: float | None) -> str:
        return f"{NOT_VALID} {side} {place!r} {self._unit}"
