"""Reads the marks with which our CSV and WAV files say which values are not valid.

A CSV has the comment "not valid from 0.0 s" above each such stretch, and "not valid to 0.01 s"
under it. A WAV has the same words, with sample numbers, in a comment chunk. A mark that is about
some signals only ends like "in signals 1 3". So neither format needs a further column or channel.
"""

import re

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.writing.marks import IN_SIGNALS, NOT_VALID

_MARK = re.compile(
    rf"(?i){NOT_VALID} (from|to) (-?\d+(?:\.\d+)?(?:e[+-]\d+)?) (?:s|samples)\b"
    rf"(?: {IN_SIGNALS}((?: \d+)+))?"
)


def validity_from_marks(positions: Floats | Ints, comments: str, signal: int) -> Mask | None:
    """Return which values of column ``signal`` are valid, or None if ``comments`` mark none.

    ``positions`` are the rising times, or sample numbers, to which the marks refer.
    """
    marks = [
        (side, position)
        for side, position, signals in _MARK.findall(comments)
        if not signals or str(signal) in signals.split()
    ]
    if not marks or positions.dtype.kind not in "if":
        return None
    positions = positions.astype(float, copy=False)  # or each search would convert them all again
    valid, start = np.ones(len(positions), bool), 0
    for side, position in marks:
        if side.lower() == "from":
            start = int(np.searchsorted(positions, float(position)))
        else:
            stop = int(np.searchsorted(positions, float(position), "right"))
            valid[start:stop] = False
            start = stop
    last_side, _ = marks[-1]
    if last_side.lower() == "from":  # the file was cut within a stretch
        valid[start:] = False
    return valid
