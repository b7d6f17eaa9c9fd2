"""The band that the events fill, or that they have none, found again from time to time."""

import time
from contextlib import suppress

from firmware_interface.support.errors import InputError
from station.live.scope import Scope
from station.live.stores import events_of_channels
from station.reconstruction.model_choice import task_for_record
from station.reconstruction.task import SMOOTH

_FILE_EVENTS, _BOARD_EVENTS = 130_000, 8000  # that are looked at
_MOST_DENSE = 100.0  # samples a Nyquist period; a constant input has no band at all
_PERIOD = 1.0  # s between two looks at a board
_NARROWER = 0.7  # a board's band follows only a clear fall, so that the picture holds still


class BandFinder:
    """Keeps the view's ``found_band`` up to date, for as long as it is needed."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._due = scope, 0.0
        self._basis: object = None

    def step(self) -> None:
        scope, source = self._scope, self._scope.source
        if not (
            source and source.profile and source.rate and scope.view.needs_band(source.profile)
        ):
            self._basis = None
            return
        model = SMOOTH if scope.view.model == SMOOTH else None
        basis, known = (
            (source.store, source.profile, model, scope.view.channel),
            scope.view.found_band,
        )
        waits = source.complete or not scope.running or time.monotonic() < self._due
        if basis == self._basis and waits and (known or source.complete):
            return
        fresh, self._basis, self._due = basis != self._basis, basis, time.monotonic() + _PERIOD
        first, last = source.store.extent
        profile, picked = source.profile, None
        if not profile.mixing and len(profile.channels) > 1:  # each channel has a band of its own
            picked = scope.view.shown_channels(len(profile.channels))[:1]
        board_events = _BOARD_EVENTS * (source.channels if picked else 1)
        seconds = (_FILE_EVENTS if source.complete else board_events) / source.rate
        start = min(max(scope.centre - seconds / 2, first), last - seconds)
        with suppress(InputError):  # there are too few events, which the picture says
            events = source.store.between(start, start + 2 * seconds, source.profile).events
            if picked:
                events, profile = events_of_channels(events, picked), profile.of_channel(picked[0])
            task = task_for_record(events, lambda: [events], profile, bandwidth="auto", model=model)
            is_smooth = task.model == SMOOTH
            fresh |= is_smooth != scope.view.found_smooth
            found = 2 * task.bandwidth if is_smooth else task.bandwidth
            found = max(found, float(f"{source.rate / source.channels / 2 / _MOST_DENSE:.2g}"))
            if fresh or not known or not _NARROWER < found / known <= 1:
                scope.adjust(found_band=found, found_smooth=is_smooth)
