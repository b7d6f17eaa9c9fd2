"""A pass through all of a source, for its marks and its trends.

The source is decoded one *tile* at a time: a span of about a second, which is short enough not to
hold up the picture. Every tile gives its glitches, overloads and gaps, and some also give a point
of the trend. A file is searched once, and again when its profile or its band changes. A board is
followed as its events come.
"""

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
from station.live.dataset import Dataset
from station.live.marks import PLURALS, Mark, MarkKind, counts_text
from station.live.measurements import event_rate
from station.live.playback import Playback
from station.live.scene import Scene
from station.live.scene_decoding import context_seconds, max_scene_duration
from station.live.slicing import events_between, events_of_channels
from station.live.stores import EventStore
from station.live.trends import Trend, TrendPoint
from station.live.view import FEW_CHANNELS, View

MAX_MARKS = 20_000
_MAX_MARKS_A_TILE = 20  # of each kind that are kept; all are counted
_STEP_SECONDS = 0.1  # of work in one call of `step`

# A longer tile wastes less work on its context, but takes more time and memory at once.
_TILE_SECONDS = 1.0
_MIN_TILE_PERIODS = 256  # Nyquist periods
_MIN_TILE_EVENTS = 200  # where there is no bandwidth
_MAX_TILE_EVENTS = 50_000  # of one channel; where there is no bandwidth, of all
_MAX_TILE_EVENTS_READ = 500_000  # of all channels

_MIN_FILE_POINTS = 50  # of a trend, if the file is long enough for so many tiles
_MAX_FILE_POINTS = 200
# The spacing of a board's trend points is its running time divided by this, so that a young trend
# fills quickly.
_BOARD_POINT_DIVISOR = 20.0
_MAX_BOARD_POINT_SPACING = 5.0  # s
_MEASURED_PERIODS = 2048  # Nyquist periods in the middle of a tile, for its SINAD and its threshold


class Overview:
    """The marks and the trend of one source. One thread calls `step`, and any may read.

    Of a board with many channels, only the chosen one is searched for glitches.

    Attributes:
        rate: Events a second against board time, over all that can be shown.
        marks: Sorted by time. Those that a board's history has forgotten are dropped.
        trend: The chosen channel's. It waits while another channel is chosen. A board's goes on
            through a restart of the board, with the time before the restart added.
        done: The share of a file that has been searched.
        overloaded: Whether the last tile had an overload.
    """

    def __init__(self, source: LiveBoard | Playback) -> None:
        self.source = source
        self.rate: Polyline = NO_CURVE
        self.marks: tuple[Mark, ...] = ()
        self.trend = Trend.empty()
        self.done = 0.0
        self.overloaded = False

        self._search_inputs: object = None  # the search starts again when these change
        self._store: EventStore | None = None
        self._searched_until = -math.inf
        self._finds_glitches = False
        self._has_skipped = False  # whether some events were forgotten first, or failed to decode
        self._decoded_marks: list[Mark] = []  # glitches and overloads, thinned if there are many
        self._mark_counts: Counter[MarkKind] = Counter()  # of those, before the thinning
        self._file_gaps: list[Span] = []

        self._trend_channel = 0
        self._other_trends: dict[int, Trend] = {}  # of the channels that were chosen before
        self._trend_offset = -math.inf  # added to board time, to give a trend's time
        self._next_point_from = -math.inf  # in board time
        self._newest_point = 0.0  # the time of the last point of any trend
        self._exported_until = -math.inf

    @property
    def summary(self) -> str:
        """What has been found, in a few words."""
        # Of each kind the larger count is taken, since `marks` may have been thinned.
        counts = Counter(mark.kind for mark in self.marks) | self._mark_counts
        listed = counts_text((kind, counts[kind]) for kind in PLURALS)
        if self.source.complete and self.done < 1:
            return f"{listed or 'No gap or glitch'} in the first {100 * self.done:.0f} %"
        if not self._finds_glitches:
            return f"{listed or 'No gap'}; glitches need a profile"
        text = listed or "No gap or glitch"
        if self.source.channels > FEW_CHANNELS:
            text += " on this channel"
        return f"{text}; not all was searched" if self._has_skipped else text

    @property
    def unexported_seconds(self) -> float:
        """How far the trend has grown since it was last exported."""
        times = self.trend["time"]
        return float(times[-1] - max(times[0], self._exported_until)) if len(times) else 0.0

    def export(self, path: Path) -> None:
        """Write the trend as CSV."""
        trend = self.trend
        if path.resolve() == Path(self.source.address).resolve():
            raise InputError(f"{path} is the file that is being shown. Name another.")
        trend.write(path, self.source.simulated)
        self._exported_until = float(trend["time"][-1])

    def step(self, view: View) -> None:
        """Search tiles for a moment, and bring the attributes up to date."""
        source = self.source
        view = view.chosen_only() if source.channels > FEW_CHANNELS else replace(view, beside=None)
        self._switch_trend(view.channel)
        deadline = time.monotonic() + _STEP_SECONDS
        if isinstance(source, Playback) and not source.outlined:
            self.rate, _ = source.outline()
            return  # the search would slow down the reading of the outline
        bandwidth = view.bandwidth_for(source.profile)
        settings = source.profile, bandwidth, view.model, view.band, view.signal, view.channel
        inputs = (source.store, settings if source.complete else None)
        if inputs != self._search_inputs:
            self._search_inputs = inputs
            self._restart()
        self._finds_glitches = bandwidth is not None
        if source.complete:
            _, marks = source.outline()
            self._file_gaps = [(mark.start, mark.stop) for mark in marks if mark.kind == "gap"]
        while self._search_next_tile(view) and time.monotonic() < deadline:
            pass
        self._publish_rate_and_marks()

    def _publish_rate_and_marks(self) -> None:
        oldest = -math.inf if self.source.complete else self.source.store.extent[0]

        def still_shown(marks: list[Mark]) -> list[Mark]:
            return [mark for mark in marks[-MAX_MARKS:] if mark.stop >= oldest]

        self._decoded_marks = still_shown(self._decoded_marks)
        self.rate, gaps_and_notes = self.source.outline()
        marks = tuple(sorted(self._decoded_marks + still_shown(gaps_and_notes)))
        if marks != self.marks:
            self.marks = marks

    def _switch_trend(self, channel: int) -> None:
        """Put the trend aside if another channel has been chosen, and take up that channel's."""
        if channel == self._trend_channel:
            return
        self._other_trends[self._trend_channel] = self.trend
        self._trend_channel = channel
        self.trend = self._other_trends.pop(channel, Trend.empty())
        if len(self.trend):
            self.trend = self.trend.with_outage(float(self.trend["time"][-1]), self._newest_point)
        if self.source.channels > FEW_CHANNELS:
            self._forget_decoded_marks()

    def _forget_decoded_marks(self) -> None:
        self._decoded_marks = []
        self._mark_counts = Counter()

    def _restart(self) -> None:
        self._store = self.source.store.for_reading_through()
        if self.source.complete:
            self.trend = Trend.empty()
            self._trend_offset = 0.0
        else:  # a board that is restarted counts its time from zero again
            self._trend_offset = self._newest_point
        self._searched_until = self._next_point_from = -math.inf
        self._has_skipped = False
        self._forget_decoded_marks()
        self.done = 0.0

    def _search_next_tile(self, view: View) -> bool:
        """Search one tile. Return False if a file is finished, or a board has none ready."""
        source, store = self.source, self._store
        assert store is not None
        first, last = store.extent
        start = max(self._searched_until, first)
        stop = start + self._tile_duration(view)
        if source.complete:
            if start >= last:
                self.done = 1.0
                return False
            if last - stop < (stop - start) / 2:  # less than half a tile would be left
                stop = last
        elif stop > last - context_seconds(source.profile, view, measuring=True):
            return False
        if -math.inf < self._searched_until < start:  # the history has outrun the search
            self._has_skipped = True
        self._searched_until = stop
        dataset = Dataset(
            store,
            source.profile,
            reference=source.reference,
            complete=source.complete,
            channels=source.channels,
        )
        scene = Scene(dataset, view, start, stop, measuring=True)
        if self._finds_glitches and scene.limit is None and len(scene.events) > 1:
            self._has_skipped = True
        self._collect_marks([mark for mark in scene.marks if start <= mark.start < stop])
        self._extend_trend(scene, last - first)
        self.done = (stop - first) / (last - first)
        return True

    def _tile_duration(self, view: View) -> float:
        source = self.source
        rate = source.rate or _MIN_TILE_EVENTS
        seconds = _TILE_SECONDS
        if source.complete:
            first, last = source.store.extent
            seconds = min(seconds, (last - first) / _MIN_FILE_POINTS)
        profile = source.profile
        bandwidth = view.bandwidth_for(profile)
        if not (profile and bandwidth):
            return min(max(seconds, _MIN_TILE_EVENTS / rate), _MAX_TILE_EVENTS / rate)
        return min(
            max(seconds, _MIN_TILE_PERIODS / (2 * bandwidth)),
            max_scene_duration(profile, view) / 2,
            _MAX_TILE_EVENTS * source.channels / rate,
            _MAX_TILE_EVENTS_READ / rate,
        )

    def _collect_marks(self, marks: list[Mark]) -> None:
        """Count all of a tile's marks, and keep an evenly spread few of each kind."""
        counts = Counter(mark.kind for mark in marks)
        for kind, count in counts.items():
            of_this_kind = [mark for mark in marks if mark.kind == kind]
            self._decoded_marks += of_this_kind[:: math.ceil(count / _MAX_MARKS_A_TILE)]
        self._mark_counts = self._mark_counts + counts  # a new one, since other threads read it
        self.overloaded = "overload" in counts
        if len(self._decoded_marks) > MAX_MARKS and self.source.complete:
            self._decoded_marks = self._decoded_marks[::2]

    def _extend_trend(self, tile: Scene, store_duration: float) -> None:
        """Add a tile's gaps to the trend as outages, and a point if one is due."""
        start, stop, offset = tile.start, tile.stop, self._trend_offset
        # Deep inside a recording's long gap, the span that was read does not show that gap.
        outages = sorted(
            (gap_start, gap_stop)
            for gap_start, gap_stop in (*tile.gaps, *self._file_gaps)
            if gap_start < stop and start < gap_stop
        )
        for gap_start, gap_stop in outages:
            self.trend = self.trend.with_outage(
                offset + max(gap_start, start), offset + min(gap_stop, stop)
            )
        is_all_lost = outages and not len(events_between(tile.events, start, stop))
        if start < self._next_point_from or is_all_lost:
            return
        point = self._measure_point(tile)
        self.trend = self.trend.with_point(point)
        self._newest_point = point.time
        if self.source.complete:
            spacing = store_duration / _MAX_FILE_POINTS
        else:
            spacing = min(
                max(start / _BOARD_POINT_DIVISOR, _TILE_SECONDS), _MAX_BOARD_POINT_SPACING
            )
        self._next_point_from = start + 0.99 * spacing  # so that rounding skips no tile

    def _measure_point(self, tile: Scene) -> TrendPoint:
        events = events_between(tile.events, tile.start, tile.stop)
        middle = (tile.start + tile.stop) / 2
        point = TrendPoint(self._trend_offset + middle, rate=event_rate(events, tile.clock_scale))
        has_valid_values = tile.limit and tile.limit.valid_by_signal.any()
        if not (has_valid_values and tile.diagnosis and tile.bandwidth):
            return point
        if tile.diagnosis.residual:
            point = replace(point, residual=20 * math.log10(tile.diagnosis.residual))
        half_duration = min(_MEASURED_PERIODS / (4 * tile.bandwidth), middle - tile.start)
        start, stop = middle - half_duration, middle + half_duration
        if tone := tone_of(tile, start, stop, expected=bool(self.source.stimulus)):
            raw = raw_tone_of(tile, start, stop, tone)
            point = replace(point, sinad=tone.sinad_db, raw_sinad=raw.sinad_db if raw else math.nan)
        with suppress(InputError), collected_warnings():
            point = _add_drift(point, tile, start, stop)
        return point


def _add_drift(point: TrendPoint, scene: Scene, start: float, stop: float) -> TrendPoint:
    """Return the point with a threshold and a leak fitted to the recorded input, if there is one.

    They are those of the channel in which the first source shown has the largest gain.
    """
    profile, inputs = scene.profile, scene.recorded_input
    if not (profile and inputs):
        return point
    channel, channel_input = scene.shown[0], inputs.of_signal(0)
    if profile.mixing:
        gains = profile.mixing_matrix
        channel = int(np.argmax(np.abs(gains[:, scene.shown[0]])))
        if len(scene.shown) < scene.sources:  # sources that are not shown reach the channel too
            all_shown = replace(scene.view, signal=None, beside=tuple(range(scene.channels)))
            scene = Scene(scene.dataset, all_shown, start, stop, measuring=True)
            inputs = scene.recorded_input or inputs
        mixed = inputs.columns @ gains[channel, scene.shown]
        channel_input = Waveform(inputs.time, mixed, inputs.valid)
    events = events_of_channels(events_between(scene.events, start, stop), [channel])
    channel_profile = replace(profile.of_channel(channel), bandwidth=scene.bandwidth)
    drift = calibrate.track_drift(events, channel_profile, channel_input, seconds=stop - start)
    return replace(point, threshold=float(drift.threshold[0]), leak=float(drift.leak[0]))
