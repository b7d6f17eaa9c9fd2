"""The oscilloscope: which stretch of a source is on the screen, and the picture of it."""

import math
import threading
import time
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from firmware_interface.model import Profile, Waveform
from firmware_interface.protocol import Reference
from station.live.curves import Polyline
from station.live.frame import ScreenFrame, compose
from station.live.marks import Mark
from station.live.scene import Dataset, Scene, context_of, longest_scene
from station.live.stimulus import GeneratorSetting
from station.live.stores import TOO_MUCH, EventStore, events_between, events_of_channels
from station.live.view import SPANS, View, climb

_ROLL = 0.2  # s; a screen this long scrolls instead of waiting for a trigger
_TRAIL = 0.02  # s that a board's picture waits for the events after it
_LEAD = 10  # half screens into a file with no bandwidth, where its first picture is
_VISITED_EVENTS = 1e6  # on a screen that is to show a long mark
_FEW_EVENTS = 500  # a file with no more is shown whole
_SLOW = 0.2  # s
_REFINEMENT = 33  # points between two samples, so that a triggered picture does not shake
_SAME_CURVE_DB = 50.0  # an SNR at which the input and the limit cross a level at the same pixel
_SEARCH = 2  # screens in which "auto" looks for one
_UNKNOWN_BAND_SEARCH = 1.0  # s


class ScopeSource(Protocol):
    """A board or a file.

    Attributes:
        input_name: What its store's reference is, if it has one.
        reference: What its board states of that, if it is a board's channel.
        complete: Whether all its events are there from the start.
        channels: How many channels of events it has.
        rate: Its events a second, roughly; zero if not known yet.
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

    def head(self, context: float) -> float:
        """The newest time that can be shown, if so many more seconds of events are needed."""

    def resume(self, position: float) -> None:
        """Go on from this time, if there is a choice."""

    def ended(self) -> bool:
        """Whether `head` has stopped for good."""

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """The event rate over all that can be shown, and the gaps and notes in it."""


@dataclass(frozen=True)
class _State:
    """``store`` and ``stimulus`` are as they were at the sweep, so a held picture stays true."""

    view: View
    source: ScopeSource | None = None
    running: bool = True
    store: EventStore | None = None
    stimulus: GeneratorSetting | None = None
    rate: float = 0.0  # follows the source's in leaps, so that the time base holds still
    centre: float = 0.0
    triggered: bool = False
    over: bool = False  # a file has played to its end
    searched: float | None = None  # up to here no trigger was found


class Scope:
    """One thread calls `refresh`. Any other may use the rest, which never has to wait for it."""

    def __init__(self, source: ScopeSource | None = None, view: View | None = None) -> None:
        """A board's picture runs from the start, and a file's is held at its beginning."""
        state = _State(view or View(), source)
        if source and source.complete:
            (first, last), half = source.store.extent, _span(state) / 2
            # The very start is known less well, and would give a poor first impression.
            lead = context_of(source.profile, state.view) or _LEAD * half
            centre = min(first + lead + half, (first + last) / 2)
            state = replace(state, running=False, store=source.store.frozen(), centre=centre)
        self._state, self.frame = state, ScreenFrame(state.centre, _span(state))
        self._lock = threading.Lock()
        self._composed: object = None
        self._began: float | None = None  # the refresh under way
        self._warm = False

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
        """What an oscilloscope would show in its corner."""
        state = self._state
        if state.source is None or not state.running:
            return "Paused" if state.source else ""
        if state.triggered:
            return "Triggered"
        return "Auto" if state.view.mode == "auto" else "Waiting"

    @property
    def span(self) -> float:
        """Seconds across the screen, also where the view leaves that open."""
        return _span(self._state)

    @property
    def centre(self) -> float:
        """The board's time in the middle of the screen, which `frame` follows."""
        return self._state.centre

    @property
    def extent(self) -> tuple[float, float]:
        """The times that the screen can be moved to."""
        state = self._state
        store = _store(state) if not state.running else state.source and state.source.store
        return store.extent if store else (0.0, 0.0)

    def adjust(self, **settings: Any) -> None:
        """Change fields of the `View`."""
        with self._lock:
            state = self._state
            view = replace(state.view, **settings)
            searched = state.searched if view.mode == state.view.mode else None
            self._state = replace(state, view=view, searched=searched)

    def run(self) -> None:
        with self._lock:
            state = self._state
            if source := state.source:
                (first, last), right = source.store.extent, state.centre + _span(state) / 2
                source.resume(first + _span(state) if state.over or right >= last else right)
            self._state = replace(state, running=True, triggered=False, over=False, searched=None)

    def pause(self) -> None:
        """Hold the picture. The source goes on, and so does its recording."""
        with self._lock:
            self._state = _held(self._state)

    def seek(self, moment: float) -> None:
        """Put a time in the middle of the screen."""
        with self._lock:
            state = self._state
            if state.source:
                store = _store(state) or state.source.store.frozen()
                centre = min(max(moment, store.extent[0]), store.extent[1])
                state.source.resume(centre + _span(state) / 2)
                self._state = replace(state, store=store, centre=centre, over=False, searched=None)

    def pan(self, seconds: float) -> None:
        """Hold the picture, and move along the time axis."""
        self.pause()
        self.seek(self._state.centre + seconds)

    def zoom(self, steps: int, about: float = 0.0) -> None:
        """Climb the ladder of time bases. A held picture keeps ``about`` in its place.

        That is in seconds from the middle of the screen.
        """
        before = self.span
        self.adjust(span=min(max(climb(before, steps), SPANS[0]), SPANS[1]))
        if about and not self.running:
            self.seek(self.centre + about * (1 - self.span / before))

    def frame_times(self, start: float, stop: float) -> None:
        """Hold the picture, and fill the screen with this stretch."""
        self.pause()
        self.adjust(span=min(max(stop - start, SPANS[0]), SPANS[1]))
        self.seek((start + stop) / 2)

    def visit(self, start: float, stop: float) -> None:
        """Hold the picture at ``start``, near enough to see single events, and ``stop`` too."""
        self.pause()
        before = self.span
        self.adjust(span=None)
        wanted = max(min(before, self.span), climb(2.2 * (stop - start) or SPANS[0], 1))
        if wanted != self.span:
            self.adjust(span=min(wanted, self._longest()))
        self.seek(start)

    def fit(self) -> None:
        """Show all of a file, however long it is. A board gets its usual time base."""
        source, (first, last) = self.source, self.extent
        if not (source and source.complete and last > first):
            self.adjust(span=None)
            return
        self.frame_times(first, last)

    def _longest(self) -> float:
        """The longest screen that is still reconstructed."""
        source = self.source
        longest = min(_VISITED_EVENTS / ((source and source.rate) or 1), SPANS[1])
        if source and source.profile:
            return min(longest, 0.99 * longest_scene(source.profile, self.view))
        return longest

    @property
    def warming_up(self) -> bool:
        """Whether the first reconstruction is taking long, as it does while it is compiled."""
        began = self._began
        return not self._warm and began is not None and time.monotonic() - began > _SLOW

    def refresh(self) -> None:
        """Sweep, and make `frame` anew if anything that it shows has changed."""
        self._began = time.monotonic()
        try:
            self._refresh()
        finally:
            self._began, self._warm = None, self._warm or self.frame.estimate is not None

    @property
    def _agrees_with_input(self) -> bool:
        """Whether the last picture's limit lay on a recorded input, to within a pixel."""
        scene, snr = self.frame.scene, self.frame.limit.snr
        return bool(scene and scene.recorded_input and snr and snr > _SAME_CURVE_DB)

    def _refresh(self) -> None:
        before = self._state
        state = before
        if before.running and before.source:
            state = _swept(before, before.source, self._agrees_with_input)
        with self._lock:
            # A control that is being dragged must not hold up the sweeps.
            view = self._state.view
            if self._state == replace(before, view=view) and view.mode == before.view.mode:
                self._state = replace(state, view=view)
            state = self._state
        dataset, span, centre = _dataset(state), _span(state), state.centre
        wanted = (dataset, state.view, centre, span)
        if dataset is None or state.source is None or wanted == self._composed:
            return
        self._composed = wanted
        scene = Scene(dataset, state.view, centre - span / 2, centre + span / 2)
        frame = compose(scene, centre, span)
        if scene.notice == TOO_MUCH:  # the outline is all that can be drawn
            rate = state.source.outline()[0]
            frame = replace(frame, rate=Polyline(rate.x - centre, rate.y))
        self.frame = frame


def _span(state: _State) -> float:
    source = state.source
    if source is None:
        return state.view.span_for(None, 0.0)
    view = state.view
    rate = source.rate if source.complete else state.rate
    span = view.span_for(source.profile, rate / source.channels)
    if view.span is None and source.complete:
        first, last = source.store.extent
        few = not view.bandwidth_for(source.profile) and source.rate * (last - first) < _FEW_EVENTS
        if last > first and (few or span > last - first):
            return min(max(climb((last - first) * 0.999, 1), SPANS[0]), SPANS[1])
    return span


def _store(state: _State) -> EventStore | None:
    """A file's store never grows, but is replaced when another of its channels is picked."""
    return state.source.store if state.source and state.source.complete else state.store


def _dataset(state: _State) -> Dataset | None:
    source, store = state.source, _store(state)
    if source is None or store is None:
        return None
    return Dataset(
        store,
        source.profile,
        state.stimulus,
        source.name,
        source.address,
        source.input_name,
        source.simulated,
        source.reference,
        source.complete,
        source.channels,
    )


def _held(state: _State) -> _State:
    if not (state.running and state.source):
        return state
    store = state.source.store.frozen()
    if state.store is None:
        return replace(state, running=False, store=store, centre=state.source.head(0.0))
    fuller = store.extent[0] <= state.centre - _span(state) / 2
    return replace(state, running=False, store=store if fuller else state.store)


def _swept(state: _State, source: ScopeSource, agrees_with_input: bool) -> _State:
    """Return the state after one more sweep.

    A trigger that only holds the picture still is sought in the input if the limit agrees with
    that, which spares each picture a second reconstruction.
    """
    if not state.rate / 2 <= source.rate <= state.rate * 2 and source.rate:
        state = replace(state, rate=source.rate)
    view, span = state.view, _span(state)
    state = replace(state, over=source.ended())
    store = source.store.frozen()
    # A slow board's first screen fills before the events after it have come.
    filling = min(source.head(0.0), store.extent[0] + span)
    latest = max(source.head(min(context_of(source.profile, view), _TRAIL)), filling) - span / 2
    unchanged = state.store and state.store.extent == store.extent and latest == state.searched
    if unchanged or store.extent[0] == store.extent[1]:
        return _held(state) if state.over else state
    trigger = None
    if view.mode != "auto" or span < _ROLL:
        dataset = Dataset(store, source.profile, complete=source.complete, channels=source.channels)
        if (
            agrees_with_input
            and view.mode == "auto"
            and not (source.profile and source.profile.mixing)
        ):
            dataset = replace(dataset, profile=None, reference=source.reference)
        earliest = _search_start(state, source, latest)
        if earliest < latest:
            trigger = _find_trigger(Scene(dataset, view.alone(), earliest, latest))
    state = replace(state, triggered=trigger is not None, searched=latest)
    if trigger is not None or view.mode == "auto":
        centre = latest if trigger is None else trigger
        state = replace(state, store=store, stimulus=source.stimulus, centre=centre)
    return _held(state) if state.over or (view.mode == "single" and state.triggered) else state


def _search_start(state: _State, source: ScopeSource, latest: float) -> float:
    """Normal and single sweeps miss no trigger, unless the computer falls far behind."""
    bandwidth, span = state.view.bandwidth_for(source.profile), _span(state)
    longest = _UNKNOWN_BAND_SEARCH
    if bandwidth and source.profile:
        longest = longest_scene(source.profile, state.view.alone()) / 2
    if state.view.mode == "auto":
        return latest - min(_SEARCH * span, longest)
    return max(latest - longest, math.inf if state.searched is None else state.searched)


def _find_trigger(scene: Scene) -> float | None:
    """The time at which the first signal shown crosses the view's level.

    A single sweep takes the first crossing. Otherwise the steepest is taken, which holds a
    periodic signal still even if it crosses the level several times a period. With no signal
    to look at, an event is the trigger.
    """
    signal, view = scene.limit or scene.input, scene.view
    if not signal:
        return _edge(scene)
    above = (signal.columns[:, 0] - view.level) * (1 if view.rising else -1)
    valid = signal.of_signal(0).valid
    crosses = (above[:-1] < 0) & (above[1:] >= 0) & valid[:-1] & valid[1:]
    found = np.flatnonzero(
        crosses & (signal.time[1:] > scene.start) & (signal.time[1:] <= scene.stop)
    )
    if not found.size:
        return None
    index = found[0 if view.mode == "single" else np.argmax(above[found + 1] - above[found])]
    near = Waveform(signal.time, above)[max(index - 8, 0) : index + 10]
    times = np.linspace(signal.time[index], signal.time[index + 1], _REFINEMENT)
    return float(np.interp(0.0, np.maximum.accumulate(near.at(times)), times))


def _edge(scene: Scene) -> float | None:
    events = events_between(scene.events, scene.start, scene.stop)
    events = events_of_channels(events, scene.view.shown_channels(scene.channels)[:1])
    if events.polarity is not None:
        events = events.select((events.polarity > 0) == scene.view.rising)
    return float(events.times[0 if scene.view.mode == "single" else -1]) if len(events) else None
