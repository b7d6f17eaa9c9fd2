"""A figure for every channel of a chip, which the map and the table of channels show.

Decoding every channel at once would hold up the picture. So a *census* goes round the channels, a
few at a time.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Profile, format_si
from firmware_interface.model.units import with_unit
from firmware_interface.support.display import channels_called
from station import files
from station.live.dataset import Dataset
from station.live.frame import ScreenFrame
from station.live.scene import Scene
from station.live.slicing import events_between
from station.live.trust import NO_PROFILE, Trust, TrustLevel, trust_in_channel

FIGURES = {"snr": "SNR", "rate": "Event rate", "threshold": "Threshold", "state": "State"}
SILENT = "silent"  # the state of a channel that sends nothing, though no calibration found it dead

_CHANNELS_A_STEP = 8  # whose SNR is measured in one step
_SNR_PERIODS = 200  # Nyquist periods over which it is measured
_COUNTED_EVENTS = 400  # of an average channel, for the rates


@dataclass(frozen=True, eq=False)
class ChannelTable:
    """A row for each channel. A figure that is not known is NaN.

    Attributes:
        trusts: How far each channel's values can be trusted.
        rate: Events a second.
        snr: In dB against the known input.
        threshold: In ``threshold_unit``; for a kind with no threshold, its first value.
    """

    names: tuple[str, ...]
    trusts: tuple[Trust, ...]
    rate: Floats
    snr: Floats
    threshold: Floats
    threshold_unit: str = ""
    simulated: bool = False

    def state(self, number: int) -> str:
        """Return a word for a channel, such as ``calibrated``, ``dead`` or ``silent``."""
        if self.rate[number] == 0 and not self._has_failed(number):
            return SILENT
        return self.trusts[number].state

    def gives_no_signal(self, number: int) -> bool:
        """Tell whether a channel is silent, or its calibration failed."""
        return bool(self.rate[number] == 0 or self._has_failed(number))

    def _has_failed(self, number: int) -> bool:
        trust = self.trusts[number]
        return trust is not NO_PROFILE and trust.level == TrustLevel.NO_VALUES

    def values(self, figure: str) -> Floats:
        """Return one of `FIGURES` for each channel. A state counts as its level of trust."""
        if figure == "state":
            return np.array([float(trust.level) for trust in self.trusts])
        return np.asarray(getattr(self, figure))

    def text(self, figure: str, number: int) -> str:
        """Return one of `FIGURES` for one channel, with its unit."""
        if figure == "state":
            return self.state(number)
        return self.value_text(figure, float(self.values(figure)[number]))

    def value_text(self, figure: str, value: float) -> str:
        """Return any value of a figure other than the state, with its unit."""
        if math.isnan(value):
            return "–"
        if figure == "snr":
            return f"{value:.1f} dB"
        if figure == "rate":
            return format_si(value, "/s", 3)
        return with_unit(value, self.threshold_unit, 4)

    def order_by(self, figure: str) -> list[int]:
        """Return the channels from the lowest figure up, after those that give no signal."""
        values = np.nan_to_num(self.values(figure), nan=math.inf)
        return sorted(
            range(len(values)),
            key=lambda number: (not self.gives_no_signal(number), values[number]),
        )

    def range_of(self, figure: str) -> tuple[float, float]:
        """Return the lowest and the highest figure of the working channels; NaN with none."""
        values = [math.nan] + [
            value
            for number, value in enumerate(self.values(figure))
            if not self.gives_no_signal(number)
        ]
        return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))

    @property
    def summary(self) -> str:
        """Sentences on the commonest state, the channels in other states, and the worst SNR."""
        names_by_state: dict[str, list[str]] = {}
        for number, name in enumerate(self.names):
            names_by_state.setdefault(self.state(number), []).append(name)
        (usual_state, usual_names), *others = sorted(
            names_by_state.items(), key=lambda entry: -len(entry[1])
        )
        sentences = [f"{usual_state.capitalize()}: {len(usual_names)} of {len(self.names)}."]
        sentences += [f"{state.capitalize()}: {channels_called(names)}." for state, names in others]
        if (worst := self.worst) is not None:
            sentences.append(
                f"Worst SNR: channel {self.names[worst]}, {self.text('snr', worst)} "
                f"(median {np.nanmedian(self.snr):.1f} dB)."
            )
        return " ".join(sentences)

    @property
    def columns(self) -> int:
        """How many channels a row of the map has: a power of two, so that addresses line up."""
        return min(len(self.names), 8 if len(self.names) <= 64 else 16)

    @property
    def worst(self) -> int | None:
        """The working channel with the lowest SNR, once all have been measured."""
        measured = np.flatnonzero(np.isfinite(self.snr))
        return int(measured[np.argmin(self.snr[measured])]) if len(measured) else None

    def write(self, path: Path) -> None:
        """Write the table as CSV. What is not known is an empty cell."""
        figures = {"event_rate_hz": self.rate, "snr_db": self.snr, "threshold": self.threshold}
        columns: dict[str, list[object]] = {
            "channel": list(self.names),
            "state": [self.state(number) for number in range(len(self.names))],
        }
        for name, values in figures.items():
            columns[name] = [None if math.isnan(value) else value for value in values.tolist()]
        files.write_table(path, columns, simulated=self.simulated)


class Census:
    """Goes round the channels, a few in each `step`. Any thread may read `table`.

    A round measures all channels on the same span. Its SNRs are shown only once it is complete, so
    that the worst channel is the worst of all.
    """

    def __init__(self) -> None:
        self.table: ChannelTable | None = None
        self._table_inputs: object = None  # the table is made anew when these change
        self._round_scene: Scene | None = None  # the picture at which the round began
        self._round_snrs: list[float] = []

    def step(self, frame: ScreenFrame, names: tuple[str, ...]) -> None:
        """Measure the next few channels. A new round begins once the picture has moved."""
        scene = frame.scene
        if scene is None:
            return
        if len(names) != scene.channels:
            names = tuple(map(str, range(scene.channels)))
        inputs = scene.profile, scene.bandwidth, scene.view.model, scene.dataset.stimulus, names
        if inputs != self._table_inputs or self.table is None:
            self._table_inputs = inputs
            self._round_scene = None
            self.table = _unmeasured_table(scene.profile, names, scene.dataset.simulated)
        if self._round_scene is None or len(self._round_snrs) >= scene.sources:
            if self._round_scene is not None and _is_same_place(self._round_scene, scene):
                return
            self._round_scene = scene
            self._round_snrs = []
            self.table = replace(self.table, rate=_channel_rates(scene))
        self._round_snrs += _next_snrs(self._round_scene, len(self._round_snrs))
        if len(self._round_snrs) >= scene.sources:
            snrs = _snrs_by_channel(scene, np.array(self._round_snrs))
            self.table = replace(self.table, snr=snrs)


def _is_same_place(first: Scene, second: Scene) -> bool:
    return first.dataset.store is second.dataset.store and first.stop == second.stop


def _unmeasured_table(
    profile: Profile | None, names: tuple[str, ...], simulated: bool
) -> ChannelTable:
    """Return the table with all that the profile alone says."""
    unknown = np.full(len(names), math.nan)
    trusts = [NO_PROFILE] * len(names)
    thresholds = unknown.copy()
    unit = ""  # that of the first channel; a threshold in another unit is left out
    if profile:
        for number, encoder in enumerate(profile.channels):
            trusts[number] = trust_in_channel(profile, number)
            values = encoder.parameters
            key = "threshold" if "threshold" in values else next(iter(values))
            unit = unit or encoder.schema()[key].unit
            if number not in profile.failures and encoder.schema()[key].unit == unit:
                thresholds[number] = values[key]
    return ChannelTable(names, tuple(trusts), unknown, unknown, thresholds, unit, simulated)


def _span_ending_at(dataset: Dataset, stop: float, seconds: float) -> tuple[float, float]:
    """Return so many seconds of the store that end at ``stop``, or as near there as can be."""
    first, last = dataset.store.extent
    start = max(min(stop, last) - seconds, first)
    return start, min(start + seconds, last)


def _channel_rates(scene: Scene) -> Floats:
    """Return each channel's events a second, with the time in gaps left out."""
    dataset, times = scene.dataset, scene.events.times
    if len(times) < 2 or not np.ptp(times):
        return np.full(scene.channels, math.nan)
    rough_total_rate = len(times) / np.ptp(times)
    duration = _COUNTED_EVENTS * scene.channels / rough_total_rate
    start, stop = _span_ending_at(dataset, scene.stop, duration)
    excerpt = dataset.store.between(start, stop)
    seconds_lost = sum(
        max(min(gap_stop, stop) - max(gap_start, start), 0.0)
        for gap_start, gap_stop in excerpt.gaps
    )
    seconds = (stop - start - seconds_lost) * scene.clock_scale
    numbers = events_between(excerpt.events, start, stop).channel_numbers
    return np.bincount(numbers, minlength=scene.channels) / (seconds if seconds > 0 else math.nan)


def _next_snrs(screen: Scene, first: int) -> list[float]:
    """Return the SNRs of a few sources from number ``first`` on; NaN where there is none.

    Mixed sources are decoded together in any case, so they are all measured at once.
    """
    profile, period = screen.profile, screen.view.period_for(screen.profile)
    if not (profile and period):
        return [math.nan] * screen.sources
    end = screen.sources if profile.mixing else min(first + _CHANNELS_A_STEP, screen.sources)
    beside = tuple(range(first + 1, end))
    view = replace(screen.view, channel=first, beside=beside, signal=None, raster=False)
    start, stop = _span_ending_at(screen.dataset, screen.final_until, _SNR_PERIODS * period)
    scene = Scene(screen.dataset, view, start, stop)
    errors = scene.errors([scene.limit]) if scene.limit else []
    snrs = (scene.snr(errors[0], column) if errors else None for column in range(end - first))
    return [math.nan if snr is None else snr for snr in snrs]


def _snrs_by_channel(scene: Scene, snrs: Floats) -> Floats:
    """Return for each channel the SNR of its own source, or of that with its largest gain."""
    if scene.sources == scene.channels:
        return snrs
    by_channel = np.full(scene.channels, math.nan)
    if scene.profile:
        strongest_source = np.argmax(np.abs(scene.profile.mixing_matrix), axis=1)
        by_channel[: len(strongest_source)] = snrs[strongest_source]
    return by_channel
