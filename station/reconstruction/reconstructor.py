"""Reconstruction of events that keep arriving, or of more than fit in memory."""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.support.errors import InputError, warn
from station.reconstruction import options
from station.reconstruction.decoders import DECODERS
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.methods import Relaxation
from station.reconstruction.stream import EventStream


class Reconstructor:
    """Takes events in pieces of any size, and gives evenly spaced output as it becomes final.

    The output lags the newest event by at most 450 Nyquist periods, or by 120 with
    ``short_delay``.

    Args:
        profile: The board's model.
        rate: Output samples a second; if left out, as for `reconstruct`.
        bandwidth: In Hz, in place of the profile's.
        band: The lowest and the highest frequency, as for `reconstruct`.
        model: ``smooth`` for a signal with no band edge. A Nyquist period is then one interval.
        method: ``auto`` or ``pocs``.
        iterations: How many steps ``pocs`` makes.
        relaxation: A number in (0, 2), or one for each iteration.
        initial: The first estimate, as for `reconstruct`.
        short_delay: Look less far ahead, which is a little noisier.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        sigma: Give each piece its ``sigma``, which takes several times as long.
        first_edge: That of an ASDM's edges that have no polarity, as for `reconstruct`.

    Raises:
        InputError: An option is wrong, or the method needs the whole record.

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
        model: Literal["bandlimited", "smooth"] | None = None,
        method: str = "auto",
        iterations: int | None = None,
        relaxation: Relaxation | None = None,
        initial: options.Initial | None = None,
        short_delay: bool = False,
        quiet: bool = False,
        sigma: bool = False,
        first_edge: Literal["rising", "falling"] | None = None,
    ) -> None:
        if isinstance(bandwidth, str):
            raise InputError(
                "A stream needs its bandwidth in Hz. Find it on a first piece, as "
                "reconstruct(events, profile, bandwidth='auto').diagnosis.bandwidth."
            )
        self._task = task = options.task_for_profile(
            profile,
            bandwidth=bandwidth,
            band=band,
            model=model,
            rate=rate,
            method=method,
            iterations=iterations,
            relaxation=relaxation,
            initial=initial,
            short_delay=short_delay,
            sigma=sigma,
            first_edge=first_edge,
        )
        if not DECODERS[method].streams:
            raise InputError(
                f"The method {method} needs the whole record. Use auto or pocs, or reconstruct()."
            )
        self._nothing = Waveform([], np.empty((0, task.mixing.shape[1])))
        self._quiet = quiet
        self._stream: EventStream | None = None
        self._ended = False

    @property
    def rate(self) -> float:
        """Output samples a second."""
        return self._task.rate

    @property
    def diagnosis(self) -> Diagnosis | None:
        """The diagnosis of the record so far; None before its first event."""
        if self._open is None:
            return None if self._stream is None else self._stream.decoding.diagnosis()
        twin = self._open.copy()
        list(twin.flush())
        return twin.decoding.diagnosis()

    def provisional(self) -> Waveform:
        """The output from the last final sample up to the newest event, as it now seems.

        Its last few Nyquist periods are less exact. Later calls of `push` give it again, as final.

        Returns:
            A waveform that goes on from what `push` has given.

        Example:
            >>> import station
            >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
            >>> live = station.Reconstructor(station.Profile.from_dict(keys))
            >>> events = station.Events.from_times([k / 1250 for k in range(500)])
            >>> len(live.push(events)), len(live.provisional())
            (0, 160)
        """
        return self._joined(self._open.copy().flush() if self._open else ())

    def push(self, events: Events) -> Waveform:
        """Add events.

        Args:
            events: Any number, later than those before.

        Returns:
            The output that has become final. It may be empty.

        Raises:
            InputError: The events are out of order or do not suit the profile. Nothing was added.

        Example:
            >>> import station
            >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
            >>> profile = station.Profile.from_dict(keys)
            >>> events = station.Events.from_times([k / 1250 for k in range(500)])
            >>> live = station.Reconstructor(profile)
            >>> len(live.push(events[:10]))
            0
        """
        options.require_events(events)
        if len(events):
            first = int(events.ticks[0]) * events.tick
            since = first if self._open is None else self._open.intake.latest
            options.require_room(self._task, int(events.ticks[-1]) * events.tick - since)
        return self._joined(self._pushed(events, patient=False))

    def flush(self) -> Waveform:
        """End the record and issue its warnings. A later push starts a new one.

        Returns:
            The rest of the output.

        Example:
            >>> import station
            >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
            >>> profile = station.Profile.from_dict(keys)
            >>> events = station.Events.from_times([k / 1250 for k in range(500)])
            >>> live = station.Reconstructor(profile)
            >>> len(live.push(events)) + len(live.flush())
            160
        """
        return self._joined(self._finish())

    def stream(self, blocks: Iterable[Events]) -> Iterator[Waveform]:
        """Push every block and flush, in bounded memory and without leaving a core idle.

        Args:
            blocks: Events in time order.

        Yields:
            The output, piece by piece.

        Raises:
            InputError: As `push` does.

        Example:
            >>> import station
            >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
            >>> profile = station.Profile.from_dict(keys)
            >>> events = station.Events.from_times([k / 1250 for k in range(500)])
            >>> live = station.Reconstructor(profile)
            >>> sum(map(len, live.stream([events[:300], events[300:]])))
            160
        """
        for block in blocks:
            yield from self._pushed(block, patient=True)
        yield from self._finish()

    @property
    def _open(self) -> EventStream | None:
        return None if self._ended else self._stream

    def _pushed(self, events: Events, patient: bool) -> Iterable[Waveform]:
        if not (self._open or len(events)):
            return ()
        stream = self._open or EventStream(self._task, events)
        pieces = stream.push(events, patient)
        self._stream, self._ended = stream, False
        return pieces

    def _finish(self) -> Iterator[Waveform]:
        if (stream := self._open) is None:
            return
        self._ended = True
        yield from stream.flush()
        if not self._quiet:
            for message in stream.decoding.diagnosis().warnings:
                warn(message)

    def _joined(self, pieces: Iterable[Waveform]) -> Waveform:
        if not (found := list(pieces)):
            return self._nothing
        return found[0] if len(found) == 1 else Waveform.concatenate(found)
