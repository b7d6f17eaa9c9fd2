"""The remarks by which a CSV or a WAV says what its columns cannot. The readers look for them.

A stretch that is not valid lies between two remarks such as ``not valid from 0.25 s`` and
``not valid to 0.5 s``, which give its first and its last point.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIMULATED = "simulated data, not a measurement"
NOT_VALID = "not valid"
IN_SIGNALS = "in signals"  # comes before the signals' numbers, in a mark that is not for all
START = "start_s="  # in a WAV, which has no other place for the first sample's time


class Marker:
    """Makes the marks for the stretches that are not valid, over the pieces of one waveform.

    ``unit`` is that of the places in the marks: "s" or "samples".
    """

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._last_place = 0.0
        self._last_valid = np.ones(1, bool)

    def marks(self, places: NDArray[Any], valid: NDArray[np.bool_]) -> list[tuple[int, str]]:
        """Return each mark for the next piece, with the index of the row that it goes before.

        ``places`` holds each row's time or number, and ``valid`` has a column for each signal.
        """
        marks = []
        before = np.broadcast_to(self._last_valid, valid[:1].shape)
        changes = np.diff(valid, axis=0, prepend=before)
        for row in np.unique(np.flatnonzero(changes) // valid.shape[1]).tolist():
            previous = places[row - 1].item() if row else self._last_place
            ends = self._mark("to", previous, changes[row] & valid[row])
            starts = self._mark("from", places[row].item(), changes[row] & ~valid[row])
            marks += [(row, mark) for mark in ends + starts]
        self._last_place, self._last_valid = places[-1].item(), valid[-1].copy()
        return marks

    def closing(self) -> list[str]:
        """Return the mark that ends a stretch which is still open after the last row, if any."""
        return self._mark("to", self._last_place, ~self._last_valid)

    def _mark(self, side: str, place: float, signals: NDArray[np.bool_]) -> list[str]:
        """Return the mark "from" or "to" a place for the chosen signals; none if none is chosen."""
        if not signals.any():
            return []
        mark = f"{NOT_VALID} {side} {place!r} {self._unit}"
        if not signals.all():
            numbers = " ".join(map(str, np.flatnonzero(signals).tolist()))
            mark += f" {IN_SIGNALS} {numbers}"
        return [mark]
