"""How a CSV and a WAV say which values are not valid, with no further column or channel.

A CSV has a comment line before and after each such stretch. A WAV has the same words in a comment.
"""

import re

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.writing.marks import IN_SIGNALS, NOT_VALID

_MARK = re.compile(
    rf"(?i){NOT_VALID} (from|to) (-?\d+(?:\.\d+)?(?:e[+-]\d+)?) (?:s|samples)\b"
    rf"(?: {IN_SIGNALS}((?: \d+)+))?"
)


def valid_at(places: Floats | Ints, remarks: str, signal: int) -> Mask | None:
    """Which of the rising ``places`` lie outside what ``remarks`` mark in a signal, if any do."""
    marks = [
        (side, place)
        for side, place, signals in _MARK.findall(remarks)
        if not signals or str(signal) in signals.split()
    ]
    if not marks or places.dtype.kind not in "if":
        return None
    places = places.astype(float, copy=False)  # or each search would convert them all again
    valid, start = np.ones(len(places), bool), 0
    for side, place in marks:
        if side.lower() == "from":
            start = int(np.searchsorted(places, float(place)))
        else:
            stop = int(np.searchsorted(places, float(place), "right"))
            valid[start:stop], start = False, stop
    if marks[-1][0].lower() == "from":  # the file was cut within a stretch
        valid[start:] = False
    return valid
