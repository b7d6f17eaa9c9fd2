"""Finding the bandwidth from the events, where neither the profile nor the user gives one.

The search is that of ``bandwidth="auto"``, on the events near the screen. It may also find that the
signal has no band edge, and the smooth model is then used. A file is searched once for each profile
and channel, and a running board again and again.
"""

import time
from contextlib import suppress

from firmware_interface.model import Profile
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError
from station.live.scope import Scope, ScopeSource
from station.live.slicing import events_of_channels
from station.reconstruction.model_choice import task_for_record
from station.reconstruction.task import SMOOTH

# A search reads up to twice so many events. A board's is short, since it is repeated.
_FILE_EVENTS = 130_000
_BOARD_EVENTS = 8000
_MAX_DENSITY = 100.0  # sets the narrowest band, since a constant input has no band at all
_BOARD_INTERVAL = 1.0  # s between two searches of a running board
_CLEAR_FALL = 0.7  # a board's band narrows only below this ratio, so that the picture holds still


class BandFinder:
    """Keeps the view's ``found_band`` and ``found_smooth`` up to date while they are needed."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._next_search = 0.0
        self._search_inputs: object = None

    def step(self) -> None:
        """Search for the band, if a search is due."""
        scope, source = self._scope, self._scope.source
        profile = source.profile if source else None
        if not (source and profile and source.rate and scope.view.needs_band(profile)):
            self._search_inputs = None
            return
        model = SMOOTH if scope.view.model == SMOOTH else None
        inputs = (source.store, profile, model, scope.view.channel)
        inputs_changed = inputs != self._search_inputs
        known_band = scope.view.found_band
        is_due = not known_band or (scope.running and time.monotonic() >= self._next_search)
        if not inputs_changed and (source.complete or not is_due):
            return
        self._search_inputs = inputs
        self._next_search = time.monotonic() + _BOARD_INTERVAL
        with suppress(InputError):  # there are too few events, which the picture says
            band, is_smooth = self._search(source, profile, model)
            is_slightly_narrower = known_band and _CLEAR_FALL < band / known_band <= 1
            if inputs_changed or is_smooth != scope.view.found_smooth or not is_slightly_narrower:
                scope.adjust(found_band=band, found_smooth=is_smooth)

    def _search(
        self, source: ScopeSource, profile: Profile, model: str | None
    ) -> tuple[float, bool]:
        """Return the view's ``found_band`` in Hz, and whether the signal is smooth."""
        # Unless the channels are mixed, each has a band of its own, and the chosen one counts.
        is_separate = not profile.mixing and len(profile.channels) > 1
        board_events = _BOARD_EVENTS * (source.channels if is_separate else 1)
        seconds = (_FILE_EVENTS if source.complete else board_events) / source.rate
        first, last = source.store.extent
        start = min(max(self._scope.centre - seconds / 2, first), last - seconds)
        events = source.store.between(start, start + 2 * seconds, profile).events
        if is_separate:
            channel = self._scope.view.shown_channels(len(profile.channels))[0]
            events, profile = events_of_channels(events, [channel]), profile.of_channel(channel)
        task = task_for_record(events, lambda: [events], profile, bandwidth="auto", model=model)
        is_smooth = task.model == SMOOTH
        band = 2 * task.bandwidth if is_smooth else task.bandwidth
        narrowest = source.rate / source.channels / 2 / _MAX_DENSITY
        return max(band, round_to_digits(narrowest, 2)), is_smooth
