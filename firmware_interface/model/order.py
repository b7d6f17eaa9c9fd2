"""Chooses the advice for a user whose times run backward: to sort them, or to unwrap them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The largest share of the steps that may go backward, for them to count as restarts. Shuffled times
# step back in half of their rows, while a counter needs a few rows to wrap.
_MAX_RESTART_SHARE = 1 / 3


def starts_again(times: NDArray[Any], index: int) -> bool:
    """Return whether the first step back, to ``times[index]``, begins a new rise from the bottom.

    That happens when a counter wraps or a second run begins. Sorting would mix the runs together.
    """
    first, top = float(times[0]), float(times[index - 1])
    lands_low = times[index] < (first + top) / 2
    stays_low = index + 1 == len(times) or times[index + 1] <= top
    steps_back = np.count_nonzero(times[1:] < times[:-1])
    return bool(lands_low and stays_low and steps_back <= _MAX_RESTART_SHARE * (len(times) - 1))


RESTART_ADVICE = (
    "They start again, as when a counter wraps or a second run begins. "
    "Add the counter's period to all later times at each wrap, or keep one run."
)
