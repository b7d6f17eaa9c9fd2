"""Putting printed stamps on one rising time axis.

Text has no checksum, so only the order of the stamps and the host's clock can show a fault.

The rules:

- A stamp waits for the next one. If that one follows the stamp before, but not this one, then
  this one was damaged.
- A step back is a wrap if the time that it implies can have passed. Otherwise, and if the next
  stamp follows on from it, the board has rebooted, and the host's clock bridges the gap.
- Where the port may have dropped lines, a step much longer than the recent ones is a loss.
- Different channels may be printed a little out of order, and are sorted.
"""

from bisect import bisect_right, insort
from collections import deque
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Events, Gap
from firmware_interface.protocol import Cause, Identity

_MAX_LATENESS = 2.0  # s by which one line may take longer to reach the host than the one before
_MAX_DRIFT = 0.01  # the relative error between the board's clock and the host's
_MAX_DISORDER = 0.05  # s by which the stamps of different channels may be out of order
_QUIET_TIME = 0.1  # s without a line, after which the stamps that wait are given out
_RECENT_INTERVALS = 16  # how many intervals count as recent
# A step of up to this many times the longest recent interval is always plausible.
_PLAUSIBLE_FACTOR = 8
# Where lines may have been dropped, a step of over this many times that interval is a loss.
_LOSS_FACTOR = 1.5


class Arrival(NamedTuple):
    """A stamp in ticks, and when it reached the host.

    Attributes:
        ticks: The value of the board's counter.
        earliest, latest: Seconds on the host's clock, between which the line came.
        is_doubtful: Whether the port may have dropped lines before this one.
    """

    ticks: int
    polarity: int
    channel: int
    earliest: float
    latest: float
    is_doubtful: bool = False


class _Event(NamedTuple):
    """A stamp that has its place on the run's time axis."""

    tick: int
    polarity: int
    channel: int


class Timeline:
    """The time axis of one run. `push` takes the stamps, and `take` gives the events.

    A stamp passes three stages. It is *held* until the next stamp confirms it. It is then
    *placed* on the axis, and waits for earlier stamps of other channels. At last it is *ready*.

    Args:
        identity: The board's timer rate and number of channels.
        wrap: The ticks at which the board's counter wraps.
        start: The time on the host's clock at which the run began.
    """

    def __init__(self, identity: Identity, wrap: int, start: float) -> None:
        self._timer_hz = identity.timer_hz
        self._wrap = wrap
        self._start = start
        self._disorder_ticks = 0
        if identity.channels > 1:
            self._disorder_ticks = min(round(_MAX_DISORDER * self._timer_hz), wrap // 4)
        self._held: Arrival | None = None
        self._last: Arrival | None = None  # the stamp that was placed last
        self._last_tick = 0  # its place on the axis
        self._is_detached = False  # whether the next stamp cannot be related to `_last`
        self._follows_gap = False
        self._intervals: deque[int] = deque([0], maxlen=_RECENT_INTERVALS)
        self._min_ticks = [0] * identity.channels  # no later event of a channel may be earlier
        self._placed: list[_Event] = []
        self._ready: list[_Event] = []
        self._gaps: list[Gap] = []

    def push(self, arrival: Arrival) -> None:
        """Hold a new stamp, and use it to judge the stamp that was held before."""
        held, self._held = self._held, arrival
        if held is None:
            return
        last = self._last
        new_follows_held = self._step_between(held, arrival) is not None
        if last is None or self._is_detached:
            if new_follows_held:
                self._place_by_host_clock(held)
            return
        step = self._step_between(last, held)
        new_follows_last = self._step_between(last, arrival) is not None
        if step is None:
            if new_follows_held and not new_follows_last:
                self._add_gap(Cause.REBOOT)
                self._place_by_host_clock(held)
            else:
                self._add_gap(Cause.DAMAGE)
        elif new_follows_held or (not new_follows_last and self._is_plausible(step, last, held)):
            # If the new stamp follows neither, it is the odd one, and the next push judges it.
            self._place_after(last, held, step)
        else:
            self._add_gap(Cause.DAMAGE)

    def lose(self, cause: Cause) -> None:
        """Note that an unknown number of lines was lost here."""
        self.flush()
        self._add_gap(cause)
        if cause is Cause.UNPLUGGED:
            self._is_detached = True

    def flush(self) -> None:
        """Make every stamp ready without waiting for later ones. An implausible one is a gap."""
        self._place_held_if_plausible()
        if self._held is not None:
            self._held = None
            self._add_gap(Cause.DAMAGE)
        self._make_ready(len(self._placed))

    def take(self, host_time: float) -> Events:
        """Remove and return the events and gaps that are final at ``host_time``."""
        newest = self._held or self._last
        if newest is not None and host_time - newest.latest > _QUIET_TIME:
            self._place_held_if_plausible()
            self._make_ready(len(self._placed))
        else:
            final_tick = self._last_tick - self._disorder_ticks
            self._make_ready(bisect_right(self._placed, final_tick, key=attrgetter("tick")))
        ticks, polarity, channel = np.array(self._ready, np.int64).reshape(-1, 3).T.copy()
        gaps = tuple(self._gaps)
        self._ready = []
        self._gaps = []
        channels = channel.astype(np.uint8) if len(self._min_ticks) > 1 else None
        return Events(ticks, 1 / self._timer_hz, polarity.astype(np.int8), channels, gaps)

    def _step_between(self, before: Arrival, after: Arrival) -> int | None:
        """Return the ticks from ``before`` to ``after``, or None if ``after`` cannot follow.

        The step is negative for stamps of two channels that were printed out of order.
        """
        step = after.ticks - before.ticks
        step_back = -step % self._wrap
        if after.channel != before.channel and 0 < step_back <= self._disorder_ticks:
            return -step_back
        if step >= 0:
            return step
        step += self._wrap
        return step if step >= 0 and self._is_plausible(step, before, after) else None

    def _is_plausible(self, step: int, before: Arrival, after: Arrival) -> bool:
        """Return whether the host's clock or the recent intervals allow a step of this size."""
        max_seconds = (after.latest - before.earliest) * (1 + _MAX_DRIFT) + _MAX_LATENESS
        return step <= max(max_seconds * self._timer_hz, _PLAUSIBLE_FACTOR * max(self._intervals))

    def _place_held_if_plausible(self) -> None:
        held, last = self._held, self._last
        if held is None:
            return
        if last is None or self._is_detached:
            self._place_by_host_clock(held)
        else:
            step = self._step_between(last, held)
            if step is None or not self._is_plausible(step, last, held):
                return
            self._place_after(last, held, step)
        self._held = None

    def _place_after(self, last: Arrival, arrival: Arrival, step: int) -> None:
        """Place a stamp ``step`` ticks after the last one, plus any whole wraps between them."""
        max_usual_step = round(_LOSS_FACTOR * max(self._intervals))
        if arrival.is_doubtful and step > max_usual_step and not self._follows_gap:
            self._add_gap(Cause.OVERFLOW)
        if self._follows_gap and max_usual_step:
            # A step across a loss says little of the intervals, and must not hide the next loss.
            self._intervals.append(min(step, max_usual_step))
        else:
            self._intervals.append(step)
        # Only the host's clock shows how often the counter wrapped in a silence.
        silence = arrival.earliest - last.latest
        unexplained = silence - step / self._timer_hz
        period = self._wrap / self._timer_hz
        if unexplained > max(period, _MAX_LATENESS) / 2:
            wraps = round(unexplained / period)
            tolerance = _MAX_LATENESS + _MAX_DRIFT * silence
            is_count_sure = abs(unexplained - wraps * period) <= tolerance < period / 2
            if not is_count_sure:
                self._add_gap(Cause.SILENCE)
            step += wraps * self._wrap
        self._place(arrival, self._last_tick + step)

    def _place_by_host_clock(self, arrival: Arrival) -> None:
        """Place a stamp that has no known relation to the earlier ones, as after a reboot."""
        since = self._start if self._last is None else self._last.latest
        elapsed_ticks = max(round((arrival.earliest - since) * self._timer_hz), 1)
        self._is_detached = False
        self._place(arrival, max(self._min_ticks) + self._disorder_ticks + elapsed_ticks)

    def _place(self, arrival: Arrival, tick: int) -> None:
        if tick < self._min_ticks[arrival.channel]:
            self._add_gap(Cause.DAMAGE)
            return
        self._last = arrival
        self._last_tick = tick
        self._follows_gap = False
        self._min_ticks[arrival.channel] = tick
        event = _Event(tick, arrival.polarity, arrival.channel)
        insort(self._placed, event, key=attrgetter("tick"))

    def _make_ready(self, count: int) -> None:
        """Make the earliest ``count`` placed events ready. No later stamp may precede them."""
        if count:
            newest_tick = self._placed[count - 1].tick
            self._min_ticks = [max(tick, newest_tick) for tick in self._min_ticks]
            self._ready += self._placed[:count]
            del self._placed[:count]

    def _add_gap(self, cause: Cause) -> None:
        self._make_ready(len(self._placed))
        self._follows_gap = True
        gap = cause.gap(len(self._ready), None)
        is_repeat = bool(self._gaps) and self._gaps[-1] == gap
        # Before the first event there is nothing for a gap to separate.
        if self._last is not None and not is_repeat:
            self._gaps.append(gap)
