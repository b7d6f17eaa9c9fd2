"""One calibration of what is on the screen, which another thread can watch and cancel."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from firmware_interface.model import Profile, Waveform
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import progress_between
from station import calibrate
from station.calibrate.board import as_board_profile
from station.calibrate.channels import Result
from station.calibrate.driving import MAX_RECORDS
from station.live.board import LiveBoard
from station.live.playback import Playback
from station.live.runs import BackgroundRun, require_generator
from station.live.stores import Excerpt
from station.live.view import FEW_CHANNELS

ROUTINES = {
    "input": "Known input",
    "generator": "Generator: levels and tones",
    "stimulus": "The board's own stimulus",
    "blind": "Blind (unknown input)",
}
DRIVEN = ("generator", "stimulus")  # these put out a voltage, and restart the board

# How much is fitted. More gives smaller uncertainties, and a longer wait.
_FITTED_PERIODS = 1000  # Nyquist periods
_FITTED_EVENTS = 4000  # of a channel, where there is no bandwidth
_CHIP_FACTOR = 0.4  # times as much for a chip, whose channels choose their terms together
_BLIND_FACTOR = 4  # times as much for a blind fit, since the events alone say less
_MAX_LISTENING_SECONDS = 30.0
_MAX_HISTORY_SHARE = 0.5  # so that the start has not been forgotten when the end has come

_LISTENING_PROGRESS = 0.1  # the share of the progress bar that listening takes
_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Request:
    """What to calibrate, and how.

    Attributes:
        routine: One of `ROUTINES`.
        channel: The channel to calibrate; None for all.
        generator: The generator's address, for the routine "generator".
        limit: The highest voltage that a `DRIVEN` routine puts out, as ``--limit`` gives it.
        lowest: The lowest such voltage; None for minus ``limit``.
        model: Whether terms beyond the textbook's circuit are looked for.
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
    """Return the routines that can be used on a source, the best first."""
    routines = []
    if isinstance(source, Playback) and source.knows_input:
        routines.append("input")
    if isinstance(source, LiveBoard):
        if source.reference:
            routines.append("input")
            if source.connection.identity.stimulus:
                routines.append("stimulus")
        routines.append("generator")
    return [*routines, "blind"]


class Calibrating(BackgroundRun):
    """One calibration. One thread calls `run`, and any other may watch or `cancel` it.

    A file is calibrated around the board time ``centre``, and a board on the events that come next.

    Attributes:
        profile_before: The source's profile at the start.
        result: None until the end, and after a failure.
        profile: The result's profile, with a place for every channel of the source.
        done: Set by the caller of `run`, once it has dealt with the result or the failure.
    """

    cancelled_message = "The calibration was cancelled. The profile is as it was."

    def __init__(self, source: LiveBoard | Playback, request: Request, centre: float) -> None:
        super().__init__()
        self.source = source
        self.request = request
        self.profile_before = source.profile
        self.result: Result | None = None
        self.profile: Profile | None = None
        self._centre = centre

    @property
    def has_warnings(self) -> bool:
        """Whether any channel that was fitted has a warning. Failed channels do not count."""
        channels = self.result.channels if self.result else ()
        return any(fit.warnings for fit in channels if isinstance(fit, calibrate.Calibration))

    def result_of(self, channel: int) -> calibrate.Calibration | calibrate.FailedChannel | None:
        """Return the result for one of the source's channels, if it was among those calibrated."""
        if self.result is None or self.request.channel not in (None, channel):
            return None
        if self.request.channel is not None:
            return self.result.channels[0]
        return next((fit for fit in self.result.channels if fit.channel == channel), None)

    def run(self, bandwidth: float | None = None) -> Result:
        """Calibrate, and return the result. ``bandwidth`` replaces the profile's."""
        nominal, channel = self.profile_before, self.request.channel
        if nominal:
            bandwidth = bandwidth or nominal.bandwidth
            nominal = replace(nominal, bandwidth=bandwidth)
        self._report_progress(0.0, "Starting")
        result = self._run_routine(nominal, bandwidth)
        self._report_progress(1.0, "Calibrated")
        self.profile = result.profile
        if channel is not None and len(result.profile.channels) < self.source.channels:
            # The other channels get no values at all, rather than invented ones.
            self.profile = as_board_profile(result.profile, [channel], self.source.channels)
        self.result = result
        return result

    def _run_routine(self, nominal: Profile | None, bandwidth: float | None) -> Result:
        request, source = self.request, self.source
        run = partial(
            calibrate.run_calibration,
            channel=request.channel,
            model=request.model,
            bandwidth=bandwidth,
        )
        if request.routine not in DRIVEN:
            after_listening = progress_between(self._report_progress, _LISTENING_PROGRESS, 1)
            return run(self._observe(nominal, bandwidth), nominal, progress=after_listening)
        if not isinstance(source, LiveBoard):
            raise InputError("A generator cannot drive a file. Close it, or pick another routine.")
        generator = (
            "board" if request.routine == "stimulus" else require_generator(request.generator)
        )
        with source.lend() as connection:
            driven = calibrate.Driven(connection, generator, request.limit, request.lowest)
            return run(driven, nominal, progress=self._report_progress)

    def _observe(self, nominal: Profile | None, bandwidth: float | None) -> calibrate.Observed:
        """Return the events and any known input, for a routine that does not drive the board."""
        source, is_blind = self.source, self.request.routine == "blind"
        if is_blind and nominal is None:
            raise InputError("A blind calibration needs values to start from. Type some in.")
        excerpt = self._gather(nominal, bandwidth)
        known_input = None if is_blind else self._known_input(excerpt, nominal)
        # The names tell the routine of channels that never fired.
        has_several = source.channels > 1 and excerpt.events.channel_numbers.any()
        origin = replace(source.origin, names=source.channel_names if has_several else ())
        find_shift = self.request.find_shift and not is_blind
        observed = calibrate.Observed(excerpt.events, known_input, origin, find_shift)
        if stated := source.reference:
            return replace(
                observed, input_delay=stated.delay, input_delay_error=stated.delay_uncertainty
            )
        return observed

    def _known_input(self, excerpt: Excerpt, nominal: Profile | None) -> Waveform:
        source, channel = self.source, self.request.channel
        known_input = excerpt.reference
        if known_input is None:
            raise InputError("There is no reference channel. Use a generator, or calibrate blind.")
        if self.request.find_shift and isinstance(source, Playback):
            # All of the added input is needed, since any part of it may be the one that matches.
            known_input = source.second_input or known_input
        has_input_per_channel = known_input and known_input.columns.shape[1] == source.channels
        if has_input_per_channel and not nominal and channel is not None:
            return known_input.of_signal(channel)
        return known_input

    def _gather(self, nominal: Profile | None, bandwidth: float | None) -> Excerpt:
        """Read the span to fit. On a board, wait for it to arrive."""
        source = self.source
        first, last = source.store.extent
        seconds = self._seconds_to_fit(bandwidth)
        if isinstance(source, Playback):
            start = max(min(self._centre - seconds / 2, last - seconds), first)
        elif records := source.connection.board.records:
            # An oscilloscope sees only a part of the time, so its records are counted.
            record_count = min(math.ceil(seconds / records.seconds), MAX_RECORDS)
            pauses_before = source.counters.pauses
            self._listen(
                source, lambda: (source.counters.pauses - pauses_before) / (record_count + 1)
            )
            start = last
            seconds = source.store.extent[1] - start
        else:
            start = last
            max_seconds = _MAX_HISTORY_SHARE * source.store.duration_when_full
            seconds = min(seconds, _MAX_LISTENING_SECONDS, max_seconds)
            self._listen(source, lambda: (source.store.extent[1] - start) / seconds)
        return source.store.between(start, start + seconds, nominal)

    def _seconds_to_fit(self, bandwidth: float | None) -> float:
        if bandwidth:
            seconds = _FITTED_PERIODS / (2 * bandwidth)
        else:
            channel_rate = (self.source.rate or _FITTED_EVENTS) / self.source.channels
            seconds = _FITTED_EVENTS / channel_rate
        if self.request.routine == "blind":
            seconds *= _BLIND_FACTOR
        if self.request.channel is None and self.source.channels > FEW_CHANNELS:
            seconds *= _CHIP_FACTOR
        return seconds

    def _listen(self, source: LiveBoard, share_arrived: Callable[[], float]) -> None:
        """Wait until ``share_arrived`` returns 1 or more."""
        while (share := share_arrived()) < 1:
            if source.trouble:
                raise DeviceError(f"The board is away ({source.trouble}). Check its cable.")
            self._report_progress(_LISTENING_PROGRESS * max(share, 0), "Listening")
            time.sleep(_POLL_SECONDS)
