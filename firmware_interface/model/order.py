"""What to tell a user whose times run backward."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Shuffled times step back in half of their rows, and a counter needs a few rows to come round.
_MOST_RESTARTS = 1 / 3  # of the steps


def starts_again(times: NDArray[Any], index: int) -> bool:
    """Tell whether the first step back, to ``times[index]``, begins a new rise from the bottom.

    Sorting such times would shuffle the turns of a counter, or several runs, into one another.
    """
    first, top = float(times[0]), float(times[index - 1])
    lands_low = times[index] < (first + top) / 2
    stays_low = index + 1 == len(times) or times[index + 1] <= top
    steps_back = np.count_nonzero(times[1:] < times[:-1])
    return bool(lands_low and stays_low and steps_back <= _MOST_RESTARTS * (len(times) - 1))


RESTART_ADVICE = (
    "They start again, as when a counter wraps or a second run begins. "
    "Add the counter's period to all later times at each wrap, or keep one run."
)
