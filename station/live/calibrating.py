"""One calibration of what is on the screen, which another thread can watch and cancel."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from firmware_interface.model import Profile
from firmware_interface.support.errors import Cancelled, DeviceError, InputError
from station import calibrate
from station.calibrate.board import on_the_board
from station.calibrate.channels import Result
from station.calibrate.driving import MOST_RECORDS
from station.live.board import LiveBoard
from station.live.playback import Playback
from station.live.stores import Excerpt
from station.live.view import FEW_CHANNELS

ROUTINES = {
    "input": "Known input",
    "generator": "Generator: levels and tones",
    "stimulus": "The board's own stimulus",
    "blind": "Blind (unknown input)",
}
DRIVEN = ("generator", "stimulus")  # these put out a voltage, and restart the board

_PERIODS, _EVENTS = (
    1000,
    4000,
)  # that are fitted; the events of a channel where there is no bandwidth
_CHIP = 0.4  # times as many for each of a chip's channels, which choose their terms together
_BLIND = 4  # times as many, since the events alone say less
_LONGEST = 30.0  # s
_OF_THE_HISTORY = 0.5  # the most of a board's kept past that a calibration waits for
_LISTENING = 0.1  # of the progress


@dataclass(frozen=True)
class Request:
    """What to calibrate, and how.

    Attributes:
        routine: One of `ROUTINES`.
        channel: The one to calibrate; None for all.
        generator: Its address, for a routine that drives the board.
        limit: The highest voltage that such a routine puts out, and ``lowest`` the lowest.
        find_shift: Whether a known input has a time axis of its own.
    """

    routine: str
    channel: int | None = None
    generator: str = ""
    limit: float = 1.0
    lowest: float | None = None
    model: Literal["auto", "plain"] = "auto"
    find_shift: bool = False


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
        profile: The result's, with a place for every channel of the source.
    """

    def __init__(self, source: LiveBoard | Playback, request: Request, time: float) -> None:
        """A file is calibrated around ``time``, and a board on the events that come next."""
        self.source, self.request, self.before = source, request, source.profile
        self.progress = (0.0, "Waiting")
        self.result: Result | None = None
        self.profile: Profile | None = None
        self.done = False
        self._time, self._cancelled = time, False

    def cancel(self) -> None:
        self._cancelled = True

    @property
    def is_doubtful(self) -> bool:
        """Whether any channel that got values has a warning. One that failed gets none."""
        channels = self.result.channels if self.result else ()
        return any(own.warnings for own in channels if isinstance(own, calibrate.Calibration))

    def result_of(self, channel: int) -> calibrate.Calibration | calibrate.FailedChannel | None:
        """Return the result for one of the source's channels, if it was among those calibrated."""
        if self.result is None or self.request.channel not in (None, channel):
            return None
        if self.request.channel is not None:
            return self.result.channels[0]
        return next((own for own in self.result.channels if own.channel == channel), None)

    def run(self, bandwidth: float | None = None) -> Result:
        """``bandwidth`` takes the place of the profile's."""
        before, channel = self.before, self.request.channel
        nominal = before and replace(before, bandwidth=bandwidth or before.bandwidth)
        self._tell(0.0, "Starting")
        result = self._calibrated(nominal, nominal.bandwidth if nominal else bandwidth)
        self._tell(1.0, "Calibrated")
        self.profile = result.profile
        if channel is not None and len(result.profile.channels) < self.source.channels:
            # The other channels get no values at all, rather than invented ones.
            self.profile = on_the_board(result.profile, [channel], self.source.channels)
        self.result = result
        return result

    def _tell(self, fraction: float, activity: str) -> None:
        if self._cancelled:
            raise Cancelled("The calibration was cancelled. The profile is as it was.")
        self.progress = (fraction, activity)

    def _calibrated(self, nominal: Profile | None, bandwidth: float | None) -> Result:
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
            raise InputError("No generator is named. Give its address under Generator.")
        with source.lent() as connection:
            driven = calibrate.Driven(connection, generator, request.limit, request.lowest)
            return run(driven, nominal, progress=self._tell)

    def _observed(self, nominal: Profile | None, bandwidth: float | None) -> calibrate.Observed:
        blind = self.request.routine == "blind"
        if blind and nominal is None:
            raise InputError("A blind calibration needs values to start from. Type some in.")
        excerpt = self._gather(nominal, bandwidth)
        if not blind and excerpt.reference is None:
            raise InputError("There is no reference channel. Use a generator, or calibrate blind.")
        known = None if blind else excerpt.reference
        source, find_shift = self.source, self.request.find_shift and not blind
        if find_shift and isinstance(source, Playback):
            known = source.second_input or known  # any part of it may be the one that matches
        channel = self.request.channel
        if (
            known
            and not nominal
            and channel is not None
            and known.columns.shape[1] == source.channels
        ):
            known = known.of_signal(channel)  # each channel has an input of its own
        # The names tell the routine of channels that never fired.
        names = (
            source.channel_names
            if source.channels > 1 and excerpt.events.channel_numbers.any()
            else ()
        )
        origin = replace(source.origin, names=names)
        observed = calibrate.Observed(excerpt.events, known, origin, find_shift)
        if stated := self.source.reference:
            return replace(
                observed, input_delay=stated.delay, input_delay_error=stated.delay_uncertainty
            )
        return observed

    def _gather(self, nominal: Profile | None, bandwidth: float | None) -> Excerpt:
        source = self.source
        first, last = source.store.extent
        rate = (source.rate or _EVENTS) / source.channels
        seconds = _PERIODS / (2 * bandwidth) if bandwidth else _EVENTS / rate
        seconds *= _BLIND if self.request.routine == "blind" else 1
        seconds *= _CHIP if self.request.channel is None and source.channels > FEW_CHANNELS else 1
        if isinstance(source, Playback):
            start = max(min(self._time - seconds / 2, last - seconds), first)
        elif records := source.connection.board.records:
            # An oscilloscope sees only a part of the time, so its records are counted.
            wanted = min(math.ceil(seconds / records.seconds), MOST_RECORDS)
            before = source.counters.pauses
            self._listen(source, lambda: (source.counters.pauses - before) / (wanted + 1))
            start, seconds = last, source.store.extent[1] - last
        else:
            start, seconds = last, min(seconds, _LONGEST, _OF_THE_HISTORY * source.store.reach)
            self._listen(source, lambda: (source.store.extent[1] - start) / seconds)
        return source.store.between(start, start + seconds, nominal)

    def _listen(self, source: LiveBoard, share_heard: Callable[[], float]) -> None:
        while (share := share_heard()) < 1:
            if source.trouble:
                raise DeviceError(f"The board is away ({source.trouble}). Check its cable.")
            self._tell(_LISTENING * max(share, 0), "Listening")
            time.sleep(0.02)
