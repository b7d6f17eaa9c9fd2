"""The first stage for a board's events: they are checked, sorted by channel, and completed.

To complete an event is to settle its sign and its level. Both depend on all earlier events, so this
is done once and in order, before the record is cut into independent jobs.
"""

import copy
import math
from dataclasses import replace
from fractions import Fraction
from typing import Self

from firmware_interface.model import Events
from firmware_interface.model.completion import require_polarity
from firmware_interface.model.numbering import numbered_as_in
from firmware_interface.model.sampler import split_channels
from firmware_interface.support.errors import InputError
from station.reconstruction.repair.completion import Completer
from station.reconstruction.task import Task

_TIME_ROUNDING = 1e-15  # relative; an event that seems this much too early is still in order


class Intake:
    """A buffer that takes events by `add`, and hands them on completed by `release`.

    The record begins at the first event of ``first_block``, which must still be added. Times are in
    true seconds, that is with the board's clock error corrected.

    Attributes:
        start: The time of the first event.
        latest: The time of the newest event.
        held_back: How many seconds of the newest events the last `release` could not complete yet.
    """

    def __init__(self, task: Task, first_block: Events) -> None:
        assert task.profile
        profile = replace(task.profile, bandwidth=task.checked_bandwidth)
        self._profile = profile
        self._failures = profile.failures
        if len(self._failures) == len(profile.channels):
            raise InputError(
                f"The profile's calibration failed ({self._failures[0]}), so it cannot decode. "
                "Pick another channel, or calibrate again."
            )
        for channel, encoder in enumerate(profile.channels):
            if channel not in self._failures:
                require_polarity(first_block, encoder)
        self._clock_scale = profile.clock_scale
        self._has_polarity = first_block.polarity is not None
        band_outruns_edges = bool(task.band) and task.highest_frequency > task.checked_bandwidth
        self._completer = Completer(
            profile, first_edge=task.first_edge, by_spacing=band_outruns_edges
        )
        self._has_begun = False
        self._waiting: list[list[Events]] = [[] for _ in profile.channels]
        self._latest_by_channel = [-math.inf] * len(profile.channels)
        self._newest_block = first_block[:1]
        self.start = self._exact_time(first_block, 0)
        self.latest = float(self.start)
        self.held_back = 0.0

    def add(self, events: Events, closed_until: float = -math.inf) -> None:
        """Keep more events, none of which may lie before ``closed_until`` seconds.

        Raises:
            InputError: The events are out of order, or do not suit the profile. None was kept.
        """
        if len(events) and (events.polarity is not None) != self._has_polarity:
            raise InputError("Some events have a polarity and some none. Give it for all or none.")
        if self._has_begun:
            # Only the first block needs its past, and renumbering that for each block is wasted.
            events = replace(events, past=None)
        events = numbered_as_in(self._profile, events)
        if len(events):
            self._has_begun = True
        by_channel = split_channels(self._completer.admit(events), len(self._waiting))
        self._latest_by_channel = self._check_order(by_channel, events.tick, closed_until)
        for channel, block in enumerate(by_channel):
            # With no values for its circuit, a channel's events say nothing of its input.
            self._waiting[channel].append(block[:0] if channel in self._failures else block)
        if len(events) and max(self._latest_by_channel) >= self.latest:
            self._newest_block = events
            self.latest = max(self._latest_by_channel)

    def release(self, at_end: bool) -> tuple[list[Events], Fraction]:
        """Return each channel's newly completed events, and the time up to which they reach.

        A sign or a level is checked against the events that follow it. So the newest events may be
        held back, unless the record is ``at_end``.
        """
        final_until = math.inf if at_end else self._completer.final_until(self._newest_block)
        newest = self._exact_time(self._newest_block, -1)
        self.held_back = max(float(newest) - final_until * float(self._clock_scale), 0.0)
        by_channel = [Events.concatenate(blocks) for blocks in self._waiting]
        self._waiting = [[] for _ in by_channel]
        completed = self._completer.push_channels(by_channel, final_until)
        return completed, newest - Fraction(self.held_back)

    def copy(self) -> Self:
        """Return a copy that can be emptied while this intake goes on."""
        duplicate = copy.copy(self)
        duplicate._waiting = [blocks.copy() for blocks in self._waiting]
        duplicate._completer = copy.deepcopy(self._completer)
        return duplicate

    def _check_order(
        self, by_channel: list[Events], tick: float, closed_until: float
    ) -> list[float]:
        """Refuse new events that come too late, and return each channel's latest time with them."""
        true_tick = tick * float(self._clock_scale)
        latest_by_channel = self._latest_by_channel.copy()
        for channel, block in enumerate(by_channel):
            if not len(block):
                continue
            time = int(block.ticks[0]) * true_tick
            earliest_allowed = max(latest_by_channel[channel], closed_until)
            if time < earliest_allowed - _TIME_ROUNDING * abs(earliest_allowed):
                raise InputError(
                    f"The times are out of order: an event at {time:.12g} s follows one at "
                    f"{self.latest:.12g} s. Push the events of all channels in time order."
                )
            latest_by_channel[channel] = int(block.ticks[-1]) * true_tick
        return latest_by_channel

    def _exact_time(self, events: Events, index: int) -> Fraction:
        return int(events.ticks[index]) * events.exact_tick * self._clock_scale
