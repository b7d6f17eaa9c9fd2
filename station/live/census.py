"""A figure for every channel of a chip, which the map and the table of channels show."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Profile, format_si
from firmware_interface.model.units import with_unit
from firmware_interface.support.display import channels_called
from station import files
from station.live.frame import ScreenFrame
from station.live.scene import Dataset, Scene
from station.live.stores import events_between
from station.live.trust import NO_PROFILE, Trust, trust_in_channel

FIGURES = {"snr": "SNR", "rate": "Event rate", "threshold": "Threshold", "state": "State"}
SILENT = "silent"  # the state of a channel that sends nothing, though no calibration found it dead

_BATCH = 8  # channels whose SNR is measured in one step
_PERIODS = 200  # Nyquist periods over which it is measured
_COUNTED_EVENTS = 400  # of an average channel, for the rates


@dataclass(frozen=True, eq=False)
class ChannelTable:
    """A row for each channel. A figure that is not known is NaN.

    Attributes:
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
        trust = self.trusts[number]
        is_known_to_fail = trust is not NO_PROFILE and not trust.level
        return SILENT if self.rate[number] == 0 and not is_known_to_fail else trust.state

    def is_out(self, number: int) -> bool:
        """Tell whether a channel gives no signal, since it is silent or its calibration failed."""
        trust = self.trusts[number]
        return bool(self.rate[number] == 0 or (trust is not NO_PROFILE and not trust.level))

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
        return sorted(range(len(values)), key=lambda n: (not self.is_out(n), values[n]))

    def span_of(self, figure: str) -> tuple[float, float]:
        """Return the lowest and the highest figure of the working channels; NaN with none."""
        values = [own for n, own in enumerate(self.values(figure)) if not self.is_out(n)]
        return float(np.fmin.reduce([math.nan, *values])), float(
            np.fmax.reduce([math.nan, *values])
        )

    @property
    def summary(self) -> str:
        """The worst working channel, the usual state, and the channels in any other state."""
        by_state: dict[str, list[str]] = {}
        for number, name in enumerate(self.names):
            by_state.setdefault(self.state(number), []).append(name)
        (usual, most), *others = sorted(by_state.items(), key=lambda entry: -len(entry[1]))
        sentences = [f"{usual.capitalize()}: {len(most)} of {len(self.names)}."]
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
        known = np.flatnonzero(np.isfinite(self.snr))
        return int(known[np.argmin(self.snr[known])]) if len(known) else None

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

    A round measures all channels on the same stretch, and its SNRs are shown only once it is whole,
    so that the worst channel is the worst of all.
    """

    def __init__(self) -> None:
        self.table: ChannelTable | None = None
        self._basis: object = None
        self._scene: Scene | None = None  # the picture at which the round began
        self._snrs: list[float] = []

    def step(self, frame: ScreenFrame, names: tuple[str, ...]) -> None:
        if (scene := frame.scene) is None:
            return
        names = names if len(names) == scene.channels else tuple(map(str, range(scene.channels)))
        basis = scene.profile, scene.bandwidth, scene.view.model, scene.dataset.stimulus, names
        if basis != self._basis or self.table is None:
            self._basis, self._scene = basis, None
            self.table = _unmeasured(scene.profile, names, scene.dataset.simulated)
        if self._scene is None or len(self._snrs) >= scene.sources:
            if self._scene is not None and _same_place(self._scene, scene):
                return
            self._scene, self._snrs = scene, []
            self.table = replace(self.table, rate=_rates(scene))
        self._snrs += _next_snrs(self._scene, len(self._snrs))
        if len(self._snrs) >= scene.sources:
            self.table = replace(self.table, snr=_by_channel(scene, np.array(self._snrs)))


def _same_place(first: Scene, second: Scene) -> bool:
    return first.dataset.store is second.dataset.store and first.stop == second.stop


def _unmeasured(profile: Profile | None, names: tuple[str, ...], simulated: bool) -> ChannelTable:
    """Return the table with all that the profile alone says."""
    unknown = np.full(len(names), math.nan)
    trusts, thresholds, unit = [NO_PROFILE] * len(names), unknown.copy(), ""
    for number, encoder in enumerate(profile.channels if profile else ()):
        assert profile is not None
        trusts[number] = trust_in_channel(profile, number)
        key = "threshold" if "threshold" in encoder.parameters else next(iter(encoder.parameters))
        unit = unit or encoder.schema()[key].unit
        if number not in profile.failures and encoder.schema()[key].unit == unit:
            thresholds[number] = encoder.parameters[key]
    return ChannelTable(names, tuple(trusts), unknown, unknown, thresholds, unit, simulated)


def _stretch(dataset: Dataset, stop: float, seconds: float) -> tuple[float, float]:
    """Return so many seconds of the store that end at ``stop``, or as near there as can be."""
    first, last = dataset.store.extent
    start = max(min(stop, last) - seconds, first)
    return start, min(start + seconds, last)


def _rates(scene: Scene) -> Floats:
    """Return each channel's events a second, with the time in gaps left out."""
    dataset, times = scene.dataset, scene.events.times
    usual = len(times) / np.ptp(times) if len(times) > 1 and np.ptp(times) else 0.0
    if not usual:
        return np.full(scene.channels, math.nan)
    start, stop = _stretch(dataset, scene.stop, _COUNTED_EVENTS * scene.channels / usual)
    excerpt = dataset.store.between(start, stop)
    lost = sum(max(min(high, stop) - max(low, start), 0.0) for low, high in excerpt.gaps)
    numbers = events_between(excerpt.events, start, stop).channel_numbers
    seconds = (stop - start - lost) * scene.scale
    return np.bincount(numbers, minlength=scene.channels) / (seconds if seconds > 0 else math.nan)


def _next_snrs(shown: Scene, done: int) -> list[float]:
    """Return the SNRs of the next few sources. Mixed ones are decoded together in any case."""
    profile, period = shown.profile, shown.view.period_for(shown.profile)
    if not (profile and period):
        return [math.nan] * shown.sources
    first, *others = range(
        done, shown.sources if profile.mixing else min(done + _BATCH, shown.sources)
    )
    view = replace(shown.view, channel=first, beside=tuple(others), signal=None, raster=False)
    scene = Scene(shown.dataset, view, *_stretch(shown.dataset, shown.final, _PERIODS * period))
    errors = scene.errors([scene.limit]) if scene.limit else []
    snrs = (scene.snr(errors[0], column) if errors else None for column in range(1 + len(others)))
    return [math.nan if snr is None else snr for snr in snrs]


def _by_channel(scene: Scene, snrs: Floats) -> Floats:
    """Give each channel the SNR of its own source, or else of the one that it hears most."""
    if scene.sources == scene.channels:
        return snrs
    by_channel = np.full(scene.channels, math.nan)
    if scene.profile:
        heard = np.argmax(np.abs(scene.profile.mixing_matrix), axis=1)
        by_channel[: len(heard)] = snrs[heard]
    return by_channel
