"""How steadily a channel fires at a constant input: jitter, and the Allan deviation.

Both take the channel for an oscillator. Where events have both polarities, as an ASDM's edges do,
a period runs from one rising event to the next. No period reaches across a gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Events, Floats
from firmware_interface.support.errors import InputError

_MIN_PERIODS = 8
# The longest tau fits this many times into a stretch. Its deviation is then good to 30 %.
_MIN_AVERAGES = 8


@dataclass(frozen=True)
class Jitter:
    """The scatter of a channel's periods, as `interval_jitter` returns it.

    Attributes:
        period: The mean period, in seconds.
        rms: The periods' standard deviation, in seconds.
        timer_floor: The rms that rounding to the events' tick gives on its own.
    """

    period: float
    rms: float
    timer_floor: float

    @property
    def relative(self) -> float:
        """The rms as a share of the period."""
        return self.rms / self.period


@dataclass(frozen=True, eq=False)
class AllanDeviation:
    """How much the event rate differs from one stretch of time to the next.

    Attributes:
        tau: The durations of those stretches in seconds: 1, 2, 4 and so on times the mean period.
        deviation: The Allan deviation at each tau, as a share of the rate.
        timer_floor: The deviation that rounding to the events' tick gives on its own.
    """

    tau: Floats
    deviation: Floats
    timer_floor: Floats


def interval_jitter(events: Events | ArrayLike) -> Jitter:
    """Measure the period jitter of one channel.

    Args:
        events: The events of a constant input, or only their times in seconds.

    Returns:
        The periods' mean and standard deviation.

    Raises:
        InputError: There are several channels, or under 8 periods in a row.

    Example:
        >>> import station
        >>> times = [k + 0.05 * (-1) ** k for k in range(1001)]
        >>> round(station.metrics.interval_jitter(times).rms, 3)
        0.1
    """
    stretches, tick = _unbroken_times(events)
    periods = np.concatenate([np.diff(times) for times in stretches])
    # Each of a period's two ends is rounded, with a variance of a twelfth of the tick squared.
    return Jitter(float(periods.mean()), float(periods.std(ddof=1)), tick / 6**0.5)


def allan_deviation(events: Events | ArrayLike) -> AllanDeviation:
    """Measure the overlapping Allan deviation of one channel's rate, as IEEE 1139 defines it.

    Args:
        events: The events of a constant input, or only their times in seconds.

    Returns:
        The deviation for averaging times from one period to an eighth of the longest stretch.

    Raises:
        InputError: There are several channels, or under 8 periods in a row.

    Example:
        >>> import numpy as np, station
        >>> times = np.cumsum(np.random.default_rng(0).normal(1e-3, 1e-5, 100_000))
        >>> station.metrics.allan_deviation(times).deviation[[0, 2]].round(3).tolist()
        [0.01, 0.005]
    """
    stretches, tick = _unbroken_times(events)
    period = np.concatenate([np.diff(times) for times in stretches]).mean()
    max_count = (max(map(len, stretches)) - 1) // _MIN_AVERAGES
    counts = 2 ** np.arange(max_count.bit_length())  # periods in each tau
    variances = []
    for count in counts:
        # How long `count` periods take from each event on, and how much longer the next ones take.
        durations = (times[count:] - times[:-count] for times in stretches)
        changes = np.concatenate([seconds[count:] - seconds[:-count] for seconds in durations])
        variances.append(np.mean(changes**2) / 2)
    tau = counts * period
    # A change holds three rounded times, weighted 1, -2 and 1, so half its variance is tick² / 4.
    return AllanDeviation(tau, np.sqrt(variances) / tau, tick / 2 / tau)


def _unbroken_times(events_or_times: Events | ArrayLike) -> tuple[list[Floats], float]:
    """Return the times at which periods begin, for each stretch between gaps, and the tick."""
    if isinstance(events_or_times, Events):
        events = events_or_times
    else:
        events = Events.from_times(events_or_times)
    if len(np.unique(events.channel_numbers)) > 1:
        raise InputError("The events are of several channels. Pick one with events.of_channel.")
    if events.polarity is not None and (events.polarity > 0).any():
        events = events.select(events.polarity > 0)
    runs = np.split(events.ticks, np.flatnonzero(events.gap_before))
    stretches = [(ticks - ticks[0]) * events.tick for ticks in runs if len(ticks) > 1]
    longest = max((len(times) - 1 for times in stretches if times[-1] > 0), default=0)
    if longest < _MIN_PERIODS:
        raise InputError(
            f"The events hold {longest} periods in a row. Record at least {_MIN_PERIODS}."
        )
    return stretches, events.tick
