"""A board's events on their way to a decoder: checked, sorted by channel, and completed."""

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


class Intake:
    """Keeps a record's events until a decoder is due. The record begins with ``opening``'s first.

    Attributes:
        first: The time of the first event, in true seconds.
        latest: That of the newest one.
        held_back: The seconds of events that the last `release` had to keep.
    """

    def __init__(self, task: Task, opening: Events) -> None:
        assert task.profile
        profile = replace(task.profile, bandwidth=task.checked_bandwidth)
        self._profile, self._failed, self._begun = profile, profile.failures, False
        if len(self._failed) == len(profile.channels):
            raise InputError(
                f"The profile's calibration failed ({self._failed[0]}), so it cannot decode. "
                "Pick another channel, or calibrate again."
            )
        for number, encoder in enumerate(profile.channels):
            if number not in self._failed:
                require_polarity(opening, encoder)
        self._scale, self._signed = profile.clock_scale, opening.polarity is not None
        is_faster = bool(task.band) and task.highest > task.checked_bandwidth
        self._completer = Completer(profile, first_edge=task.first_edge, by_spacing=is_faster)
        self._waiting: list[list[Events]] = [[] for _ in profile.channels]
        self._last, self._latest_of = opening[:1], [-math.inf] * len(profile.channels)
        self.first = self._time_of(opening, 0)
        self.latest, self.held_back = float(self.first), 0.0

    def add(self, events: Events, closed_until: float = -math.inf) -> None:
        """Keep more events, of which none may lie before ``closed_until`` seconds.

        Raises:
            InputError: They are out of order, or do not suit the profile. None was kept.
        """
        if len(events) and (events.polarity is not None) != self._signed:
            raise InputError("Some events have a polarity and some none. Give it for all or none.")
        # Only the first block needs its past, which would be renumbered with each.
        events = numbered_as_in(
            self._profile, replace(events, past=None) if self._begun else events
        )
        self._begun |= bool(len(events))
        parts = split_channels(self._completer.admit(events), len(self._waiting))
        tick, latest_of = events.tick * float(self._scale), self._latest_of.copy()
        for number, part in enumerate(parts):
            if len(part):
                time, floor = int(part.ticks[0]) * tick, max(latest_of[number], closed_until)
                if time < floor - 1e-15 * abs(floor):
                    raise InputError(
                        f"The times are out of order: an event at {time:.12g} s follows one at "
                        f"{self.latest:.12g} s. Push the events of all channels in time order."
                    )
                latest_of[number] = int(part.ticks[-1]) * tick
        for number, (waiting, part) in enumerate(zip(self._waiting, parts, strict=True)):
            # With no values for its circuit, a channel's events say nothing of its input.
            waiting.append(part[:0] if number in self._failed else part)
        self._latest_of = latest_of
        if len(events) and max(latest_of) >= self.latest:
            self._last, self.latest = events, max(latest_of)

    def release(self, last: bool) -> tuple[list[Events], Fraction]:
        """Return each channel's completed events, and the time up to which they reach.

        Unless these are the record's ``last``, the newest may have to wait for later ones.
        """
        until = math.inf if last else self._completer.final_until(self._last)
        newest = self._time_of(self._last, -1)
        self.held_back = max(float(newest) - until * float(self._scale), 0.0)
        parts = [Events.concatenate(waiting) for waiting in self._waiting]
        self._waiting = [[] for _ in parts]
        return self._completer.push_channels(parts, until), newest - Fraction(self.held_back)

    def copy(self) -> Self:
        """Return an intake that can be emptied while this one goes on."""
        twin = copy.copy(self)
        twin._waiting = [waiting.copy() for waiting in self._waiting]
        twin._completer = copy.deepcopy(self._completer)
        return twin

    def _time_of(self, events: Events, index: int) -> Fraction:
        return int(events.ticks[index]) * events.exact_tick * self._scale
