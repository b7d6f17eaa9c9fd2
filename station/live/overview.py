"""A pass through all of a source, a tile at a time, for its marks and its trends."""

import math
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Waveform
from firmware_interface.support.errors import InputError, collected_warnings
from station import calibrate
from station.live.analysis import raw_tone_of, tone_of
from station.live.board import LiveBoard
from station.live.curves import NO_CURVE, Polyline, Span
from station.live.marks import PLURALS, Mark, MarkKind, counted
from station.live.measurements import event_rate
from station.live.playback import Playback
from station.live.scene import Dataset, Scene, context_of, longest_scene
from station.live.stores import EventStore, events_between, events_of_channels
from station.live.trends import Trend, TrendPoint
from station.live.view import FEW_CHANNELS, View

MAX_MARKS = 20_000
_MARKS_A_TILE = 20  # of each kind; all are counted
_TILE, _LEAST_PERIODS, _LEAST_EVENTS, _MOST_EVENTS = 1.0, 256, 200, 50_000  # the first in s
_MOST_READ = 500_000  # events of all channels in a tile
_FILE_POINTS = (50, 200)  # of a trend, where the file is long enough
_MEASURED_PERIODS = 2048  # of a tile, for its SINAD and its threshold
_EARLY, _SPARSEST = 20.0, 5.0  # s; a board has a point a second at first, and then fewer
_TURN = 0.1  # s of work in one step


class Overview:
    """One thread calls `step`, and any may read the attributes.

    Of a board with many channels, only the chosen one is searched for glitches.

    Attributes:
        rate: Events a second against the board's time, over all that can be shown.
        marks: Sorted. Those of a board's past that has been forgotten are dropped.
        trend: That of the chosen channel. A board's goes on through a restart, with the time
            before it added, and waits while another channel is chosen.
        done: The share of a file that has been searched.
        overloaded: Whether the last tile had an overload.
    """

    def __init__(self, source: LiveBoard | Playback) -> None:
        self.source = source
        self.rate: Polyline = NO_CURVE
        self.marks: tuple[Mark, ...] = ()
        self.trend, self.done = Trend.empty(), 0.0
        self.overloaded = False
        self._counts: Counter[MarkKind] = Counter()
        self._found: list[Mark] = []
        self._gaps: list[Span] = []
        self._basis: object = None
        self._store: EventStore | None = None
        self._position = self._before = self._measured = -math.inf
        self._searches = self._skipped = False
        self._exported, self._channel = -math.inf, 0
        self._waiting: dict[int, Trend] = {}  # the trends of the channels that were chosen before
        self._newest = 0.0  # the time of the last point, in any trend

    @property
    def summary(self) -> str:
        """What has been found, in a few words."""
        counts = Counter(mark.kind for mark in self.marks) | self._counts
        found = counted((kind, counts[kind]) for kind in PLURALS)
        if self.source.complete and self.done < 1:
            return f"{found or 'No gap or glitch'} in the first {100 * self.done:.0f} %"
        if not self._searches:
            return f"{found or 'No gap'}; glitches need a profile"
        found = found or "No gap or glitch"
        if self.source.channels > FEW_CHANNELS:
            found += " on this channel"
        return f"{found}; not all was searched" if self._skipped else found

    @property
    def unsaved(self) -> float:
        """The seconds of the trend since it was last exported."""
        time = self.trend["time"]
        return float(time[-1] - max(time[0], self._exported)) if len(time) else 0.0

    def export(self, path: Path) -> None:
        trend = self.trend
        if path.resolve() == Path(self.source.address).resolve():
            raise InputError(f"{path} is the file that is being shown. Name another.")
        trend.write(path, self.source.simulated)
        self._exported = float(trend["time"][-1])

    def step(self, view: View) -> None:
        """Go on for a moment. A file is searched anew once its profile or its band has changed."""
        view = view.alone() if self.source.channels > FEW_CHANNELS else replace(view, beside=None)
        self._follow(view.channel)
        source, deadline = self.source, time.monotonic() + _TURN
        if isinstance(source, Playback) and not source.outlined:
            self.rate = source.outline()[0]
            return  # the search would hold up the rest
        bandwidth = view.bandwidth_for(source.profile)
        model = source.profile, bandwidth, view.model, view.band, view.signal, view.channel
        if (basis := (source.store, source.complete and model)) != self._basis:
            self._basis = basis
            self._restart()
        self._searches = bandwidth is not None
        if source.complete:
            self._gaps = [(m.start, m.stop) for m in source.outline()[1] if m.kind == "gap"]
        while self._advance(view) and time.monotonic() < deadline:
            pass
        first = source.store.extent[0] if not source.complete else -math.inf
        self._found = [mark for mark in self._found[-MAX_MARKS:] if mark.stop >= first]
        self.rate, told = source.outline()
        marks = tuple(sorted([*self._found, *(m for m in told[-MAX_MARKS:] if m.stop >= first)]))
        self.marks = self.marks if marks == self.marks else marks

    def _follow(self, channel: int) -> None:
        """Put one channel's trend aside, and take up another's."""
        if channel == self._channel:
            return
        self._waiting[self._channel] = self.trend
        self._channel, self.trend = channel, self._waiting.pop(channel, Trend.empty())
        if len(self.trend):
            self.trend = self.trend.with_outage(float(self.trend["time"][-1]), self._newest)
        if self.source.channels > FEW_CHANNELS:
            self._found, self._counts = [], Counter()

    def _restart(self) -> None:
        source = self.source
        self._store = source.store.for_reading_through()
        self._before = self._newest
        if source.complete:
            self.trend, self._before = Trend.empty(), 0.0
        self._position = self._measured = -math.inf
        self._skipped = False
        self._found, self._counts, self.done = [], Counter(), 0.0

    def _advance(self, view: View) -> bool:
        """Search one tile, if there is one."""
        source, store = self.source, self._store
        assert store is not None
        first, last = store.extent
        start = max(self._position, first)
        stop = start + self._tile(view)
        if source.complete and start >= last:
            self.done = 1.0
            return False
        if source.complete:
            stop = last if last - stop < (stop - start) / 2 else stop
        elif stop > last - context_of(source.profile, view, measuring=True):
            return False
        self._skipped |= -math.inf < self._position < start
        self._position = stop
        dataset = Dataset(
            store,
            source.profile,
            reference=source.reference,
            complete=source.complete,
            channels=source.channels,
        )
        scene = Scene(dataset, view, start, stop, measuring=True)
        self._skipped |= self._searches and scene.limit is None and len(scene.events) > 1
        self._collect([mark for mark in scene.marks if start <= mark.start < stop])
        heard = events_between(scene.events, start, stop)
        # Deep inside a recording's long gap, the stretch that was read does not show that gap.
        gaps = [*scene.gaps, *self._gaps]
        outages = sorted((low, high) for low, high in gaps if low < stop and start < high)
        for low, high in outages:
            within = self._before + max(low, start), self._before + min(high, stop)
            self.trend = self.trend.with_outage(*within)
        if start >= self._measured and (len(heard) or not outages):
            point = self._point(scene)
            self.trend, self._newest = self.trend.plus(point), point.time
            spacing = (last - first) / _FILE_POINTS[1]
            if not source.complete:
                spacing = min(max(start / _EARLY, _TILE), _SPARSEST)
            self._measured = start + 0.99 * spacing
        self.done = (stop - first) / (last - first)
        return True

    def _tile(self, view: View) -> float:
        source = self.source
        (first, last), rate = source.store.extent, source.rate or _LEAST_EVENTS
        seconds = min(_TILE, (last - first) / _FILE_POINTS[0]) if source.complete else _TILE
        if not (source.profile and (bandwidth := view.bandwidth_for(source.profile))):
            return min(max(seconds, _LEAST_EVENTS / rate), _MOST_EVENTS / rate)
        most = min(longest_scene(source.profile, view) / 2, _MOST_EVENTS * source.channels / rate)
        most = min(most, _MOST_READ / rate)
        return min(max(seconds, _LEAST_PERIODS / (2 * bandwidth)), most)

    def _collect(self, marks: list[Mark]) -> None:
        seen = Counter(mark.kind for mark in marks)
        for kind, count in seen.items():
            own = [mark for mark in marks if mark.kind == kind]
            self._found += own[:: math.ceil(count / _MARKS_A_TILE)]
        self._counts, self.overloaded = self._counts + seen, "overload" in seen
        if len(self._found) > MAX_MARKS and self.source.complete:
            self._found = self._found[::2]

    def _point(self, scene: Scene) -> TrendPoint:
        events = events_between(scene.events, scene.start, scene.stop)
        middle = (scene.start + scene.stop) / 2
        point = TrendPoint(self._before + middle, rate=event_rate(events, scene.scale))
        if not (
            scene.limit
            and scene.diagnosis
            and scene.bandwidth
            and scene.limit.valid_by_signal.any()
        ):
            return point
        if scene.diagnosis.residual:
            point = replace(point, residual=20 * math.log10(scene.diagnosis.residual))
        half = min(_MEASURED_PERIODS / (4 * scene.bandwidth), middle - scene.start)
        if tone := tone_of(scene, middle - half, middle + half, bool(self.source.stimulus)):
            raw = raw_tone_of(scene, middle - half, middle + half, tone)
            point = replace(point, sinad=tone.sinad_db, raw_sinad=raw.sinad_db if raw else math.nan)
        with suppress(InputError), collected_warnings():
            point = _with_drift(point, scene, middle - half, middle + half)
        return point


def _with_drift(point: TrendPoint, scene: Scene, start: float, stop: float) -> TrendPoint:
    """The threshold and the leak of the channel that hears most of the source shown."""
    profile, known = scene.profile, scene.recorded_input
    if not (profile and known):
        return point
    gains, channel = profile.mixing_matrix, scene.shown[0]
    heard = known.of_signal(0)
    if profile.mixing:
        channel = int(np.argmax(np.abs(gains[:, scene.shown[0]])))
        if len(scene.shown) < scene.sources:  # the channel also hears sources that are not shown
            every = replace(scene.view, signal=None, beside=tuple(range(scene.channels)))
            scene = Scene(scene.dataset, every, start, stop, measuring=True)
            known = scene.recorded_input or known
        heard = Waveform(known.time, known.columns @ gains[channel, scene.shown], known.valid)
    events = events_of_channels(events_between(scene.events, start, stop), [channel])
    single = replace(profile.of_channel(channel), bandwidth=scene.bandwidth)
    drift = calibrate.track_drift(events, single, heard, seconds=stop - start)
    return replace(point, threshold=float(drift.threshold[0]), leak=float(drift.leak[0]))
