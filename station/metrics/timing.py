"""How steadily a channel fires at a constant input: jitter, and the Allan deviation.

Both take the channel for an oscillator. Where events have both polarities, as an ASDM's edges do,
a period runs from one rising event to the next. No period spans a gap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Events, Floats
from firmware_interface.support.errors import InputError

_LEAST_PERIODS = 8
_LEAST_AVERAGES = 8  # of the longest tau that fit in a stretch; the deviation is then good to 30 %


@dataclass(frozen=True)
class Jitter:
    """The scatter of a channel's periods.

    Attributes:
        period: Their mean, in seconds.
        rms: Their standard deviation, in seconds.
        timer_floor: The rms that rounding to the events' tick gives on its own.

    Example:
        >>> from station.metrics import Jitter
        >>> Jitter(period=2.0, rms=0.01, timer_floor=0).relative
        0.005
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
        tau: The length of those stretches in seconds: 1, 2, 4 and so on times the mean period.
        deviation: At each, as a share of the rate.
        timer_floor: The deviation that rounding to the events' tick gives on its own.

    Example:
        >>> import station
        >>> station.metrics.allan_deviation(range(40)).tau.tolist()
        [1.0, 2.0, 4.0]
    """

    tau: Floats
    deviation: Floats
    timer_floor: Floats


def interval_jitter(events: Events | ArrayLike) -> Jitter:
    """Measure the period jitter of one channel.

    Args:
        events: Those of a constant input, or only their times in seconds.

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
        events: Those of a constant input, or only their times in seconds.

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
    most = (max(map(len, stretches)) - 1) // _LEAST_AVERAGES
    counts = 2 ** np.arange(most.bit_length())
    variances = []
    for count in counts:
        spans = (times[count:] - times[:-count] for times in stretches)
        changes = np.concatenate([span[count:] - span[:-count] for span in spans])
        variances.append(np.mean(changes**2) / 2)
    tau = counts * period
    return AllanDeviation(tau, np.sqrt(variances) / tau, tick / 2 / tau)


def _unbroken_times(given: Events | ArrayLike) -> tuple[list[Floats], float]:
    """Return the times at which periods begin, for each stretch between gaps, and the tick."""
    events = given if isinstance(given, Events) else Events.from_times(given)
    if len(np.unique(events.channel_numbers)) > 1:
        raise InputError("The events are of several channels. Pick one with events.of_channel.")
    if events.polarity is not None and (events.polarity > 0).any():
        events = events.select(events.polarity > 0)
    runs = np.split(events.ticks, np.flatnonzero(events.gap_before))
    stretches = [(ticks - ticks[0]) * events.tick for ticks in runs if len(ticks) > 1]
    longest = max((len(times) - 1 for times in stretches if times[-1] > 0), default=0)
    if longest < _LEAST_PERIODS:
        raise InputError(
            f"The events hold {longest} periods in a row. Record at least {_LEAST_PERIODS}."
        )
    return stretches, events.tick
