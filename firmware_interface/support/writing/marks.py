"""The remarks in which a CSV or a WAV says what its columns cannot. The readers look for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIMULATED = "simulated data, not a measurement"
NOT_VALID = "not valid"
IN_SIGNALS = "in signals"  # before the numbers of those that a mark is about, unless it is all
START = "start_s="  # in a WAV, which has no other place for the first sample's time


class Marker:
    """Finds where stretches that are not valid begin and end, over the pieces of a waveform."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._last_place, self._last_valid = 0.0, np.ones(1, bool)

    def marks(self, places: NDArray[Any], valid: NDArray[np.bool_]) -> list[tuple[int, str]]:
        """Each mark, with the row that it stands before. ``valid`` has a column a signal."""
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
        """The mark after the last row, if it needs one."""
        return self._mark("to", self._last_place, ~self._last_valid)

    def _mark(self, side: str, place: float, signals: NDArray[np.bool_]) -> list[str]:
        numbers = " ".join(map(str, np.flatnonzero(signals).tolist()))
        which = "" if signals.all() else f" {IN_SIGNALS} {numbers}"
        return [f"{NOT_VALID} {side} {place!r} {self._unit}{which}"] if numbers else []
