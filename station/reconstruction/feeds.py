"""One record on its way through the engine: samples or events in, waveforms and a diagnosis out."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Self

import numpy as np

from firmware_interface.model import Events, Samples, Waveform
from firmware_interface.model.sampler import ChannelCompleter, split_channels
from firmware_interface.support.errors import InputError
from station.reconstruction import parity
from station.reconstruction.completion import Completer
from station.reconstruction.diagnosis import Diagnosis, Survey
from station.reconstruction.engine.job import Piece
from station.reconstruction.engine.stream import Stream
from station.reconstruction.engine.stretch import Span
from station.reconstruction.engine.task import Task


class Feed:
    """A record of samples that begins at ``first`` seconds.

    The output covers ``span`` if that is given, and otherwise the whole record.
    """

    def __init__(self, task: Task, first: Fraction, span: Span | None = None) -> None:
        self.task, self._span = task, span
        self.stream = Stream(task, Fraction(span[0]) if span else first)
        self.survey = Survey(task)
        self.first = self.newest = first

    def add(self, channels: Sequence[Samples] | Sequence[Events], newest: Fraction) -> None:
        self.newest = max(self.newest, newest)
        self.stream.add(channels, Fraction(self._span[1]) if self._span else newest)

    def take(self, *, more_follows: bool = False, last: bool = False) -> Iterator[Waveform]:
        """The output that has become final; see `Stream.take`."""
        return map(self.waveform, self.stream.take(more_follows=more_follows, last=last))

    def waveform(self, piece: Piece) -> Waveform:
        time = np.arange(piece.first, piece.first + len(piece.valid), dtype=np.float64)
        time /= self.task.rate
        waveform = Waveform(time, piece.value, piece.valid, sigma=piece.sigma)
        self.survey.see(piece.findings, piece.misfit, waveform)
        return waveform

    def diagnosis(self) -> Diagnosis:
        """Of a record whose output has all been taken."""
        first, last = float(self.first), float(self.newest)
        if self._span:
            first, last = max(first, self._span[0]), min(last, self._span[1])
        return self.survey.diagnosis(first, last, float(self.newest - self.first))


class EventFeed(Feed):
    """A record of events, which begins with the first of ``opening``.

    Events that complete no tile are only checked and kept.
    """

    def __init__(self, task: Task, opening: Events, span: Span | None = None) -> None:
        assert task.profile
        self._profile = replace(task.profile, bandwidth=task.bandwidth)
        self._scale = self._profile.clock_scale
        super().__init__(task, self._time_of(opening, 0), span)
        self._completer = Completer(self._profile, mend=task.auto)
        self._waiting: list[list[Events]] = [[] for _ in task.mixing]
        self._last, self._lasts = opening[:1], [-math.inf] * len(task.mixing)
        self._signed, self._seconds = opening.polarity is not None, float(self._scale)
        for encoder in self._profile.channels:
            ChannelCompleter(encoder).push(self._last)  # refuses events that lack a polarity
        self.latest = float(self.first)  # the newest event's time
        self.due, self._known_until = self.stream.next_due, math.inf

    def add_events(self, events: Events) -> None:
        """Raises `InputError`, and then keeps none of them."""
        parts, lasts = split_channels(events, len(self._waiting)), self._lasts.copy()
        if len(events) and (events.polarity is not None) != self._signed:
            raise InputError("Some events have a polarity and some none. Give it for all or none.")
        tick = events.tick * self._seconds
        for number, part in enumerate(parts):
            if len(part):
                time, floor = int(part.ticks[0]) * tick, max(lasts[number], self.stream.needed_from)
                if time < floor - 1e-15 * abs(floor) and not self._span:
                    raise InputError(
                        f"The times are out of order: an event at {time:.12g} s follows one at "
                        f"{self.latest:.12g} s. Push the events of all channels in time order."
                    )
                lasts[number] = int(part.ticks[-1]) * tick
        for waiting, part in zip(self._waiting, parts, strict=True):
            waiting.append(part)
        self._lasts = lasts
        if len(events) and (latest := max(lasts)) >= self.latest:
            self._last, self.latest = events, latest

    def take(self, *, more_follows: bool = False, last: bool = False) -> Iterator[Waveform]:
        self.pass_on(last)
        yield from super().take(more_follows=more_follows, last=last)
        self.due = self.stream.next_due + self._held

    def waveform(self, piece: Piece) -> Waveform:
        """Nothing is valid after a glitch that has moved the level, or may have turned the sign."""
        findings, band = piece.findings, self.task.bandwidth
        faults = [(each.channel, each.start) for each in findings.glitches if not each.mended]
        for channel, time in (*faults, *findings.unexplained.items()):
            if not self._signed and parity.hidden(self._profile.channels[channel], band):
                findings.ambiguous = min(findings.ambiguous, time - 2 / band)
        self._known_until = min(self._known_until, findings.ambiguous)
        if (known := self._known_until * self.task.rate - piece.first) < len(piece.valid):
            piece.valid[math.ceil(max(known, 0)) :] = False
        return super().waveform(piece)

    def pass_on(self, last: bool) -> None:
        """Make the waiting events whole, and give them to the stream."""
        until = math.inf if last else self._completer.until(self._last)
        newest = self._time_of(self._last, -1)
        self._held = max(float(newest) - until * self._seconds, 0.0)
        parts = [Events.concatenate(waiting) for waiting in self._waiting]
        self._waiting = [[] for _ in parts]
        self.survey.tick = max(self.survey.tick, self._last.tick)
        self.add(self._completer.push_channels(parts, until), newest - Fraction(self._held))

    def twin(self) -> Self:
        """A copy that can be ended while this record goes on."""
        twin = copy.copy(self)
        twin.stream, twin._waiting = self.stream.twin(), [own.copy() for own in self._waiting]
        twin.survey, twin._completer = self.survey.twin(), copy.deepcopy(self._completer)
        return twin

    def _time_of(self, events: Events, index: int) -> Fraction:
        return int(events.ticks[index]) * events.exact_tick * self._scale
