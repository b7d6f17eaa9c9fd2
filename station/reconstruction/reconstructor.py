"""Reconstruction of events that keep arriving, or of more events than fit in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.support.errors import InputError, warn
from station.reconstruction.decoders import DECODERS
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.methods import Relaxation
from station.reconstruction.options import (
    Edge,
    Initial,
    ModelName,
    require_events,
    require_room,
    task_for_profile,
    task_options,
)
from station.reconstruction.stream import EventStream


class Reconstructor:
    """A decoder for a stream: it takes events in blocks, and gives values as they become final.

    The output lags the newest event by at most 450 Nyquist periods, or by 120 with
    ``short_delay``. For the smooth model, a Nyquist period is the usual time between two events.

    The arguments are as for `reconstruct`, with these differences. ``bandwidth`` may not be
    ``"auto"``, and ``method`` must be ``"auto"`` or ``"pocs"``. ``sigma=True`` gives each value its
    error bar, which takes several times as long.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> live = station.Reconstructor(profile)
        >>> pieces = [live.push(events[:300]), live.push(events[300:]), live.flush()]
        >>> len(station.Waveform.concatenate(pieces))
        160
    """

    def __init__(
        self,
        profile: Profile,
        *,
        rate: float | None = None,
        bandwidth: float | None = None,
        band: tuple[float, float] | None = None,
        model: ModelName | None = None,
        method: str = "auto",
        iterations: int | None = None,
        relaxation: Relaxation | None = None,
        initial: Initial | None = None,
        short_delay: bool = False,
        quiet: bool = False,
        sigma: bool = False,
        first_edge: Edge | None = None,
    ) -> None:
        if isinstance(bandwidth, str):
            raise InputError(
                "A stream needs its bandwidth in Hz. Find it on a first piece, as "
                "reconstruct(events, profile, bandwidth='auto').diagnosis.bandwidth."
            )
        self._task = task_for_profile(profile, **task_options(locals()))
        if not DECODERS[method].can_stream:
            raise InputError(
                f"The method {method} needs the whole record. Use auto or pocs, or reconstruct()."
            )
        self._empty_output = Waveform([], np.empty((0, self._task.source_count)))
        self._quiet = quiet
        self._stream: EventStream | None = None  # kept after a flush, for its diagnosis
        self._is_flushed = False

    @property
    def rate(self) -> float:
        """Output values a second."""
        return self._task.rate

    @property
    def diagnosis(self) -> Diagnosis | None:
        """The diagnosis of the record so far, or None before its first event."""
        if self._stream is None:
            return None
        if self._is_flushed:
            return self._stream.decoding.diagnosis()
        # The diagnosis sees only events that have been decoded, so a copy decodes the rest.
        duplicate = self._stream.copy()
        list(duplicate.flush())
        return duplicate.decoding.diagnosis()

    def provisional(self) -> Waveform:
        """Return the values from the last final one up to the newest event, which may still change.

        The last few Nyquist periods are less exact. Later calls of `push` give the same times
        again, with their final values.
        """
        stream = self._open_stream
        return self._concatenate(stream.copy().flush() if stream else ())

    def push(self, events: Events) -> Waveform:
        """Add any number of later events, and return the values that have become final, if any.

        Raises:
            InputError: The events are out of order or do not suit the profile. Nothing was added.
        """
        require_events(events)
        if len(events):
            stream = self._open_stream
            start = stream.intake.latest if stream else int(events.ticks[0]) * events.tick
            require_room(self._task, int(events.ticks[-1]) * events.tick - start)
        return self._concatenate(self._push_block(events, may_defer=False))

    def flush(self) -> Waveform:
        """End the record, issue its warnings, and return the rest of the values.

        A later push starts a new record.
        """
        return self._concatenate(self._end_record())

    def stream(self, blocks: Iterable[Events]) -> Iterator[Waveform]:
        """Push every block and flush, and yield the output piece by piece.

        This is quicker than calling `push` for each block, since it gathers enough events to keep
        all cores busy. Memory stays bounded.
        """
        for block in blocks:
            yield from self._push_block(block, may_defer=True)
        yield from self._end_record()

    @property
    def _open_stream(self) -> EventStream | None:
        """The stream of the record that has begun and has not been flushed, if there is one."""
        return None if self._is_flushed else self._stream

    def _push_block(self, events: Events, may_defer: bool) -> Iterable[Waveform]:
        stream = self._open_stream
        if stream is None:
            if not len(events):
                return ()
            stream = EventStream(self._task, events)
        pieces = stream.push(events, may_defer)
        # A new record counts as begun only once its first events have been accepted.
        self._stream = stream
        self._is_flushed = False
        return pieces

    def _end_record(self) -> Iterator[Waveform]:
        stream = self._open_stream
        if stream is None:
            return
        self._is_flushed = True
        yield from stream.flush()
        if not self._quiet:
            for message in stream.decoding.diagnosis().warnings:
                warn(message)

    def _concatenate(self, output: Iterable[Waveform]) -> Waveform:
        pieces = list(output)
        if not pieces:
            return self._empty_output
        return pieces[0] if len(pieces) == 1 else Waveform.concatenate(pieces)
