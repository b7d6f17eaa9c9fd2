"""One calibration of what is on the screen, which another thread can watch and cancel."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from firmware_interface.model import Profile
from firmware_interface.model.encoders import KINDS
from firmware_interface.support.errors import Cancelled, DeviceError, InputError
from station import calibrate
from station.calibrate.driving import MOST_RECORDS
from station.live.board import LiveBoard
from station.live.measurements import event_rate
from station.live.playback import Playback
from station.live.stores import Excerpt

ROUTINES = {
    "input": "Known input",
    "generator": "Generator: levels and tones",
    "stimulus": "The board's own stimulus",
    "blind": "Blind (unknown input)",
}
DRIVEN = ("generator", "stimulus")  # these put out a voltage, and restart the board

_PERIODS, _EVENTS = 1000, 4000  # that are fitted; the events where there is no bandwidth
_BLIND = 4  # times as many, since the events alone say less
_LONGEST = 30.0  # s
_LISTENING = 0.1  # of the progress


@dataclass(frozen=True)
class Request:
    """One of `ROUTINES`. ``generator`` and ``limit`` in volts are for those that drive."""

    routine: str
    channel: int = 0
    generator: str = ""
    limit: float = 1.0
    model: Literal["auto", "plain"] = "auto"


def routines_for(source: LiveBoard | Playback | None) -> list[str]:
    """The routines that can be used, the best first."""
    board = source if isinstance(source, LiveBoard) else None
    own = board and board.reference and board.connection.identity.stimulus
    possible = {
        "input": source.knows_input if isinstance(source, Playback) else board and board.reference,
        "stimulus": own,
        "generator": board,
        "blind": True,
    }
    return [routine for routine, usable in possible.items() if usable]


class Calibrating:
    """`run` does the work.

    Attributes:
        before: The source's profile at the start.
        progress: The fraction done, and what is being done.
        result: None until the end, and after a failure.
    """

    def __init__(self, source: LiveBoard | Playback, request: Request, time: float) -> None:
        """A file is calibrated around ``time``, and a board on the events that come next."""
        self.source, self.request, self.before = source, request, source.profile
        self.progress = (0.0, "Waiting")
        self.result: calibrate.Calibration | None = None
        self.done = False
        self._time, self._cancelled = time, False

    def cancel(self) -> None:
        self._cancelled = True

    def run(self, bandwidth: float | None = None) -> calibrate.Calibration:
        """``bandwidth`` takes the place of the profile's."""
        try:
            before = self.before or self._guess_for_several()
            nominal = before and replace(before, bandwidth=bandwidth or before.bandwidth)
            self._tell(0.0, "Starting")
            result = self._calibrated(nominal, nominal.bandwidth if nominal else bandwidth)
            self._tell(1.0, "Calibrated")
            assert isinstance(result, calibrate.Calibration)  # since one channel was named
            self.result = result
            return result
        finally:
            self.done = True

    def _tell(self, fraction: float, activity: str) -> None:
        if self._cancelled:
            raise Cancelled("The calibration was cancelled. The profile is as it was.")
        self.progress = (fraction, activity)

    def _guess_for_several(self) -> Profile | None:
        """The routines start from nothing for one channel only, and the profile must have all."""
        source = self.source
        if source.channels == 1:
            return None
        last, encoders = source.store.extent[1], []
        events = source.store.between(last - _EVENTS / (source.rate or _EVENTS), last).events
        for own in map(events.of_channel, range(source.channels)):
            kind = KINDS[calibrate.guess_kind(own)]
            encoders.append(kind.from_interval(1 / event_rate(own)))
        return Profile(tuple(encoders))

    def _calibrated(
        self, nominal: Profile | None, bandwidth: float | None
    ) -> calibrate.Calibration | calibrate.ChipCalibration:
        request, source = self.request, self.source
        run = partial(
            calibrate.run_calibration,
            channel=request.channel,
            model=request.model,
            bandwidth=bandwidth,
        )
        if request.routine not in DRIVEN:
            observed = self._observed(nominal, bandwidth)
            return run(
                observed,
                nominal,
                progress=lambda done, what: self._tell(_LISTENING + (1 - _LISTENING) * done, what),
            )
        if not isinstance(source, LiveBoard):
            raise InputError("A generator cannot drive a file. Close it, or pick another routine.")
        generator = "board" if request.routine == "stimulus" else request.generator
        if not generator:
            raise InputError("No generator is named. Give its address in the Generator panel.")
        with source.lent() as connection:
            driven = calibrate.Driven(connection, generator, request.limit)
            return run(driven, nominal, progress=self._tell)

    def _observed(self, nominal: Profile | None, bandwidth: float | None) -> calibrate.Observed:
        blind = self.request.routine == "blind"
        if blind and nominal is None:
            raise InputError("A blind calibration needs values to start from. Type some in.")
        excerpt = self._gather(nominal, bandwidth)
        if not blind and excerpt.reference is None:
            raise InputError("There is no reference channel. Use a generator, or calibrate blind.")
        known = None if blind else excerpt.reference
        observed = calibrate.Observed(excerpt.events, known, self.source.origin)
        if stated := self.source.reference:
            return replace(
                observed, input_delay=stated.delay, input_delay_error=stated.delay_uncertainty
            )
        return observed

    def _gather(self, nominal: Profile | None, bandwidth: float | None) -> Excerpt:
        source = self.source
        first, last = source.store.extent
        seconds = _PERIODS / (2 * bandwidth) if bandwidth else _EVENTS / (source.rate or _EVENTS)
        seconds *= _BLIND if self.request.routine == "blind" else 1
        if isinstance(source, Playback):
            start = max(min(self._time - seconds / 2, last - seconds), first)
        elif records := source.connection.board.records:
            # An oscilloscope sees only a part of the time, so its records are counted.
            wanted = min(math.ceil(seconds / records.seconds), MOST_RECORDS)
            before = source.counters.pauses
            self._listen(source, lambda: (source.counters.pauses - before) / (wanted + 1))
            start, seconds = last, source.store.extent[1] - last
        else:
            start, seconds = last, min(seconds, _LONGEST)
            self._listen(source, lambda: (source.store.extent[1] - start) / seconds)
        return source.store.between(start, start + seconds, nominal)

    def _listen(self, source: LiveBoard, share_heard: Callable[[], float]) -> None:
        while (share := share_heard()) < 1:
            if source.trouble:
                raise DeviceError(f"The board is away ({source.trouble}). Check its cable.")
            self._tell(_LISTENING * max(share, 0), "Listening")
            time.sleep(0.02)
