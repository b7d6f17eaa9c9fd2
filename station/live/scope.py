"""The oscilloscope's logic: which span of a source is on the screen, and the picture of it.

A picture is either *running* or *held*. While it runs, each refresh makes one *sweep*: it takes a
snapshot of the source's store, looks for a trigger in the newest events, and puts the middle of the
screen there. The view's mode says what happens without a trigger. "auto" then shows the newest
events, while "normal" and "single" keep the last picture. "single" holds the picture at its first
trigger. A held picture keeps its snapshot, so it can be moved and zoomed while the board runs on.

All of this is in one immutable `_State`. A sweep works on a copy, outside the lock, and its result
is dropped if the user has moved or held the picture meanwhile.
"""

import math
import threading
import time
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from firmware_interface.model import Profile, Waveform
from firmware_interface.protocol import Reference
from station.live.curves import Polyline, Span
from station.live.dataset import Dataset
from station.live.frame import ScreenFrame, compose
from station.live.marks import Mark
from station.live.scene import Scene
from station.live.scene_decoding import context_seconds, max_scene_duration
from station.live.slicing import events_between, events_of_channels
from station.live.stimulus import GeneratorSetting
from station.live.stores import TOO_MUCH, EventStore
from station.live.view import MAX_DURATION, MIN_DURATION, View, clamp_duration, ladder_step

_ROLL_DURATION = 0.2  # s; in "auto", a screen this long scrolls instead of waiting for a trigger
_MAX_TRAIL = 0.02  # s that a board's picture lags, to have the events after its right edge
_LEAD_HALF_SCREENS = 10  # how far into a file with no bandwidth its first picture starts
_MAX_VISITED_EVENTS = 1e6  # on a screen that is widened to show a long mark
_VISIT_WIDTH = 2.2  # lengths of a mark; one that starts in the middle then ends on the screen
_FEW_EVENTS = 500  # a file with no bandwidth and fewer events is shown whole
_SLOW_REFRESH = 0.2  # s; a first refresh that takes longer is taken to be compiling
_TRIGGER_POINTS = 33  # between two points of the signal, so that a triggered picture does not shake
_TRIGGER_MARGIN = 8  # points to each side of a crossing, for the spline through it
_SAME_CURVE_DB = 50.0  # an SNR at which the input and the limit cross a level at the same pixel
_AUTO_SEARCH_SCREENS = 2  # in which "auto" looks for a trigger
_MAX_SEARCH_WITHOUT_BANDWIDTH = 1.0  # s that one sweep searches for a trigger


class ScopeSource(Protocol):
    """A board or a file. `Dataset` describes the attributes that the two share.

    Attributes:
        rate: Roughly its events a second, of all channels; zero if that is not known yet.
    """

    name: str
    address: str
    input_name: str | None
    reference: Reference | None
    simulated: bool
    complete: bool
    channels: int
    rate: float
    profile: Profile | None
    stimulus: GeneratorSetting | None

    @property
    def store(self) -> EventStore: ...

    def newest_time(self, context: float) -> float:
        """Return the newest time that can be shown, if ``context`` seconds must follow it."""

    def resume(self, position: float) -> None:
        """Play on from this time. A board has no choice, and ignores it."""

    def has_ended(self) -> bool:
        """Tell whether a file has played to its end."""

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """Return the event rate over all that can be shown, and the gaps and notes in it."""


@dataclass(frozen=True)
class _State:
    """Where the screen is, and how it got there.

    Attributes:
        store: The snapshot of the last sweep, so that a held picture stays true.
        stimulus: The generator's setting at that sweep, for the same reason.
        rate: The source's event rate. It follows only in leaps, so the time base holds still.
        centre: The board time in the middle of the screen.
        has_ended: Whether a file has played to its end.
        searched_until: The time up to which a trigger has been looked for.
    """

    view: View
    source: ScopeSource | None = None
    running: bool = True
    store: EventStore | None = None
    stimulus: GeneratorSetting | None = None
    rate: float = 0.0
    centre: float = 0.0
    triggered: bool = False
    has_ended: bool = False
    searched_until: float | None = None

    @property
    def duration(self) -> float:
        """The seconds across the screen. Unless the view sets them, a short file is shown whole."""
        source, view = self.source, self.view
        if source is None:
            return view.duration_for(None, 0.0)
        rate = source.rate if source.complete else self.rate
        duration = view.duration_for(source.profile, rate / source.channels)
        if view.duration is None and source.complete:
            first, last = source.store.extent
            length = last - first
            is_sparse = not view.bandwidth_for(source.profile) and rate * length < _FEW_EVENTS
            if length > 0 and (is_sparse or duration > length):
                return clamp_duration(ladder_step(length * 0.999, 1))  # the rung at or above it
        return duration

    @property
    def shown_store(self) -> EventStore | None:
        """A board's snapshot, or a file's own store, which changes when a channel is picked."""
        return self.source.store if self.source and self.source.complete else self.store

    @property
    def dataset(self) -> Dataset | None:
        """What the picture is made from; None before the first sweep."""
        source, store = self.source, self.shown_store
        if source is None or store is None:
            return None
        return Dataset(
            store,
            source.profile,
            self.stimulus,
            source.name,
            source.address,
            source.input_name,
            source.simulated,
            source.reference,
            source.complete,
            source.channels,
        )


class Scope:
    """The screen of one source. A board's picture starts running, and a file's starts held.

    One thread calls `refresh`. Any other may use the rest, which never waits for a refresh.

    Attributes:
        frame: The newest picture.
    """

    def __init__(self, source: ScopeSource | None = None, view: View | None = None) -> None:
        state = _State(view or View(), source)
        if source and source.complete:
            first, last = source.store.extent
            half_screen = state.duration / 2
            # The very start is known less well, and would give a poor first impression.
            lead = context_seconds(source.profile, state.view) or _LEAD_HALF_SCREENS * half_screen
            centre = min(first + lead + half_screen, (first + last) / 2)
            state = replace(state, running=False, store=source.store.snapshot(), centre=centre)
        self.frame = ScreenFrame(state.centre, state.duration)
        self._state = state
        self._lock = threading.Lock()
        self._frame_inputs: object = None  # what `frame` was made from
        self._refresh_began: float | None = None  # None between two refreshes
        self._has_iterated = False

    @property
    def view(self) -> View:
        return self._state.view

    @property
    def source(self) -> ScopeSource | None:
        return self._state.source

    @property
    def running(self) -> bool:
        return self._state.running

    @property
    def activity(self) -> str:
        """The state of the trigger, as an oscilloscope shows it in its corner."""
        state = self._state
        if state.source is None:
            return ""
        if not state.running:
            return "Paused"
        if state.triggered:
            return "Triggered"
        return "Auto" if state.view.mode == "auto" else "Waiting"

    @property
    def duration(self) -> float:
        """The seconds across the screen, also where the view leaves that open."""
        return self._state.duration

    @property
    def centre(self) -> float:
        """The board time in the middle of the screen. `frame` follows it at the next refresh."""
        return self._state.centre

    @property
    def extent(self) -> Span:
        """The first and the last time that the screen can be moved to."""
        state = self._state
        store = state.source.store if state.source and state.running else state.shown_store
        return store.extent if store else (0.0, 0.0)

    @property
    def warming_up(self) -> bool:
        """Whether the first reconstruction is taking long, as it does while it is compiled."""
        began = self._refresh_began
        if self._has_iterated or began is None:
            return False
        return time.monotonic() - began > _SLOW_REFRESH

    def adjust(self, **settings: Any) -> None:
        """Change fields of the `View`. A change of the mode starts the trigger's search anew."""
        with self._lock:
            state = self._state
            view = replace(state.view, **settings)
            searched_until = state.searched_until if view.mode == state.view.mode else None
            self._state = replace(state, view=view, searched_until=searched_until)

    def run(self) -> None:
        """Let the picture run. A file plays on from the screen, or from its start if it ended."""
        with self._lock:
            state = self._state
            if source := state.source:
                first, last = source.store.extent
                right_edge = state.centre + state.duration / 2
                is_at_end = state.has_ended or right_edge >= last
                source.resume(first + state.duration if is_at_end else right_edge)
            self._state = replace(
                state, running=True, triggered=False, has_ended=False, searched_until=None
            )

    def pause(self) -> None:
        """Hold the picture. A board goes on, and so does its recording."""
        with self._lock:
            self._state = _hold(self._state)

    def seek(self, moment: float) -> None:
        """Put a time in the middle of the screen, or the nearest time that there is."""
        with self._lock:
            state = self._state
            if state.source:
                store = state.shown_store or state.source.store.snapshot()
                first, last = store.extent
                centre = min(max(moment, first), last)
                state.source.resume(centre + state.duration / 2)
                self._state = replace(
                    state, store=store, centre=centre, has_ended=False, searched_until=None
                )

    def pan(self, seconds: float) -> None:
        """Hold the picture, and move along the time axis."""
        self.pause()
        self.seek(self._state.centre + seconds)

    def zoom(self, steps: int, about: float = 0.0) -> None:
        """Lengthen the time base by so many steps of 1, 2, 5, 10. Negative steps shorten it.

        In a held picture, the time ``about`` seconds from the middle stays where it is.
        """
        before = self.duration
        self.adjust(duration=clamp_duration(ladder_step(before, steps)))
        if about and not self.running:
            self.seek(self.centre + about * (1 - self.duration / before))

    def show_span(self, start: float, stop: float) -> None:
        """Hold the picture, and fill the screen with this span."""
        self.pause()
        self.adjust(duration=clamp_duration(stop - start))
        self.seek((start + stop) / 2)

    def visit(self, start: float, stop: float) -> None:
        """Hold the picture at a mark's ``start``, near enough to see single events.

        The time base is at most the automatic one, unless it takes more to show ``stop`` too.
        """
        self.pause()
        before = self.duration
        self.adjust(duration=None)
        automatic = self.duration
        needed = ladder_step(_VISIT_WIDTH * (stop - start) or MIN_DURATION, 1)
        duration = max(min(before, automatic), needed)
        if duration != automatic:
            self.adjust(duration=min(duration, self._max_visit_duration()))
        self.seek(start)

    def fit(self) -> None:
        """Show all of a file, however long it is. A board gets its automatic time base."""
        first, last = self.extent
        if self.source and self.source.complete and last > first:
            self.show_span(first, last)
        else:
            self.adjust(duration=None)

    def refresh(self) -> None:
        """Sweep if the picture is running, and make `frame` anew if what it shows has changed."""
        self._refresh_began = time.monotonic()
        try:
            self._compose(self._advance())
        finally:
            self._refresh_began = None
            if self.frame.iterate_waveform is not None:
                self._has_iterated = True

    def _max_visit_duration(self) -> float:
        """Return the seconds of the longest screen that is still read and reconstructed."""
        source = self.source
        rate = source.rate if source else 0.0
        duration = min(_MAX_VISITED_EVENTS / (rate or 1), MAX_DURATION)
        if source and source.profile:
            return min(duration, 0.99 * max_scene_duration(source.profile, self.view))
        return duration

    def _limit_agrees_with_input(self) -> bool:
        """Tell whether the last picture's limit lay on a recorded input, to within a pixel."""
        scene, snr = self.frame.scene, self.frame.limit_quality.snr
        return bool(scene and scene.recorded_input and snr and snr > _SAME_CURVE_DB)

    def _advance(self) -> _State:
        """Sweep once if the picture is running, and return the state that then holds."""
        before = after = self._state
        if before.running and before.source:
            after = _sweep(before, before.source, self._limit_agrees_with_input())
        with self._lock:
            # The sweep is kept if only the view has changed meanwhile. Otherwise the picture would
            # stand still while a control is dragged.
            view = self._state.view
            if self._state == replace(before, view=view) and view.mode == before.view.mode:
                self._state = replace(after, view=view)
            return self._state

    def _compose(self, state: _State) -> None:
        dataset, duration, centre = state.dataset, state.duration, state.centre
        inputs = (dataset, state.view, centre, duration)
        if dataset is None or state.source is None or inputs == self._frame_inputs:
            return
        self._frame_inputs = inputs
        scene = Scene(dataset, state.view, centre - duration / 2, centre + duration / 2)
        frame = compose(scene, centre, duration)
        if scene.notice == TOO_MUCH:  # the outline is all that can be drawn
            rate, _ = state.source.outline()
            frame = replace(frame, rate=Polyline(rate.x - centre, rate.y))
        self.frame = frame


def _hold(state: _State) -> _State:
    """Return the state with the picture held.

    It gets a new snapshot, with the events since the last sweep. If the history has already
    forgotten the screen's left edge, the old snapshot is kept.
    """
    if not (state.running and state.source):
        return state
    store = state.source.store.snapshot()
    if state.store is None:
        return replace(state, running=False, store=store, centre=state.source.newest_time(0.0))
    covers_screen = store.extent[0] <= state.centre - state.duration / 2
    return replace(state, running=False, store=store if covers_screen else state.store)


def _sweep(state: _State, source: ScopeSource, limit_agrees_with_input: bool) -> _State:
    """Return the state after one more sweep."""
    if source.rate and not state.rate / 2 <= source.rate <= state.rate * 2:
        state = replace(state, rate=source.rate)
    view, duration = state.view, state.duration
    state = replace(state, has_ended=source.has_ended())
    store = source.store.snapshot()
    first, last = store.extent

    # A slow board's first screen fills before the events after it have come.
    first_screen_edge = min(source.newest_time(0.0), first + duration)
    trail = min(context_seconds(source.profile, view), _MAX_TRAIL)
    latest_centre = max(source.newest_time(trail), first_screen_edge) - duration / 2
    has_same_events = state.store and state.store.extent == store.extent
    if first == last or (has_same_events and latest_centre == state.searched_until):
        return _hold(state) if state.has_ended else state

    trigger = None
    if view.mode != "auto" or duration < _ROLL_DURATION:
        earliest_centre = _search_start(state, source, latest_centre)
        if earliest_centre < latest_centre:
            dataset = _dataset_for_trigger(store, source, view, limit_agrees_with_input)
            scene = Scene(dataset, view.chosen_only(), earliest_centre, latest_centre)
            trigger = _find_trigger(scene)
    state = replace(state, triggered=trigger is not None, searched_until=latest_centre)
    if trigger is not None or view.mode == "auto":
        centre = latest_centre if trigger is None else trigger
        state = replace(state, store=store, stimulus=source.stimulus, centre=centre)
    if state.has_ended or (view.mode == "single" and state.triggered):
        return _hold(state)
    return state


def _dataset_for_trigger(
    store: EventStore, source: ScopeSource, view: View, limit_agrees_with_input: bool
) -> Dataset:
    """Return the dataset in which the trigger is sought.

    In "auto" the trigger only holds the picture still. If the limit agrees with the recorded
    input, the profile is then left out, so that the trigger is sought in the input. That spares
    each picture a second reconstruction.
    """
    dataset = Dataset(store, source.profile, complete=source.complete, channels=source.channels)
    is_mixed = source.profile and source.profile.mixing
    if limit_agrees_with_input and view.mode == "auto" and not is_mixed:
        return replace(dataset, profile=None, reference=source.reference)
    return dataset


def _search_start(state: _State, source: ScopeSource, search_stop: float) -> float:
    """Return the time from which a trigger is sought.

    "normal" and "single" go on from the last search, and so miss no trigger unless the computer
    falls far behind. Their first sweep only arms the trigger, and searches nothing.
    """
    max_seconds = _MAX_SEARCH_WITHOUT_BANDWIDTH
    if source.profile and state.view.bandwidth_for(source.profile):
        max_seconds = max_scene_duration(source.profile, state.view.chosen_only()) / 2
    if state.view.mode == "auto":
        return search_stop - min(_AUTO_SEARCH_SCREENS * state.duration, max_seconds)
    if state.searched_until is None:
        return math.inf
    return max(search_stop - max_seconds, state.searched_until)


def _find_trigger(scene: Scene) -> float | None:
    """Return the time at which the first signal shown crosses the view's level, if it does.

    A single sweep takes the first crossing. Otherwise the steepest is taken, which holds a
    periodic signal still even if it crosses the level several times a period. With no signal
    to look at, an event is the trigger.
    """
    signal, view = scene.limit or scene.input, scene.view
    if not signal:
        return _find_trigger_event(scene)
    height = (signal.columns[:, 0] - view.level) * (1 if view.rising else -1)
    valid = signal.of_signal(0).valid
    crosses = (height[:-1] < 0) & (height[1:] >= 0) & valid[:-1] & valid[1:]
    is_inside = (signal.time[1:] > scene.start) & (signal.time[1:] <= scene.stop)
    crossings = np.flatnonzero(crosses & is_inside)  # each lies between this point and the next
    if not crossings.size:
        return None
    if view.mode == "single":
        index = crossings[0]
    else:
        index = crossings[np.argmax(height[crossings + 1] - height[crossings])]
    first, last = max(index - _TRIGGER_MARGIN, 0), index + 2 + _TRIGGER_MARGIN
    nearby = Waveform(signal.time, height)[first:last]
    times = np.linspace(signal.time[index], signal.time[index + 1], _TRIGGER_POINTS)
    # The running maximum never falls, so it can be inverted.
    return float(np.interp(0.0, np.maximum.accumulate(nearby.at(times)), times))


def _find_trigger_event(scene: Scene) -> float | None:
    """Return the time of the chosen channel's last event with the view's slope, if there is one.

    A single sweep takes the first such event.
    """
    events = events_between(scene.events, scene.start, scene.stop)
    events = events_of_channels(events, scene.shown_channels[:1])
    if events.polarity is not None:
        events = events.select((events.polarity > 0) == scene.view.rising)
    if not len(events):
        return None
    return float(events.times[0 if scene.view.mode == "single" else -1])
