"""One picture of the screen, with a bounded number of points however much it shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError
from station.live.curves import (
    COLUMNS,
    NO_CURVE,
    Polyline,
    Span,
    blanked,
    envelope,
    resampled,
    smooth,
    spikes,
    square_wave,
)
from station.live.marks import Mark
from station.live.scene import Scene
from station.live.stores import around

MAX_SIGNALS, MAX_CHANNELS = 4, 16  # on one screen


@dataclass(frozen=True)
class SignalCurves:
    """One source's curves, in volts. Those that cannot be known are empty."""

    name: str
    input: Polyline = NO_CURVE
    iterate: Polyline = NO_CURVE
    limit: Polyline = NO_CURVE
    iterate_error: Polyline = NO_CURVE
    limit_error: Polyline = NO_CURVE
    extremes: Span = (math.nan, math.nan)  # of what is valid


@dataclass(frozen=True)
class Quality:
    """In dB. There is no SNR without a known input."""

    snr: float | None = None
    residual: float | None = None
    limited_by_reference: bool = False

    def __str__(self) -> str:
        name, value = ("Residual", self.residual) if self.snr is None else ("SNR", self.snr)
        if self.limited_by_reference:
            name += " ≥"
        return "" if value is None else f"{name} {value:.1f} dB".replace("-", "−")


@dataclass(frozen=True, eq=False)
class ScreenFrame:
    """``span`` seconds around the board's time ``centre``, from which the curves count theirs.

    Attributes:
        events: A curve for each channel, between -1 and 1.
        residuals: For each channel, where no input is known and so no error.
        marks: The glitches and overloads, at the board's times.
        provisional: The newest stretch, if later events will still change it.
        scene: The data behind the curves, and ``estimate`` the iterate among them.
    """

    centre: float
    span: float
    signals: tuple[SignalCurves, ...] = ()
    events: tuple[Polyline, ...] = ()
    residuals: tuple[Polyline, ...] = ()
    gaps: tuple[Span, ...] = ()
    invalid: tuple[Span, ...] = ()
    marks: tuple[Mark, ...] = ()
    provisional: tuple[Span, ...] = ()
    iterate: Quality = Quality()
    limit: Quality = Quality()
    notice: str = ""
    scene: Scene | None = field(default=None, repr=False)
    estimate: Waveform | None = field(default=None, repr=False)

    @property
    def reconstructs(self) -> bool:
        """Whether there is a profile and a bandwidth, and so an error or a residual to show."""
        return bool(self.scene and self.scene.bandwidth)

    def volts_at(self, time: float) -> float:
        """The first signal's limit, or else its input, at a time on the screen; NaN if unknown."""
        scene, moment = self.scene, self.centre + time
        signal = scene and (scene.limit or scene.input)
        if not (scene and signal) or any(low <= time <= high for low, high in self.invalid):
            return math.nan
        values = resampled(around(signal, moment, moment), np.array([moment]))
        return float(values[0, shown_sources(scene)[0]])

    @property
    def centre_text(self) -> str:
        """With the digits that the time base calls for."""
        return f"{self.centre:.{min(max(3 - math.floor(math.log10(self.span)), 0), 9)}f} s"

    @property
    def largest_error(self) -> float:
        """Of all the errors and residuals, in volts; NaN if there are none."""
        errors = [
            curve for signal in self.signals for curve in (signal.iterate_error, signal.limit_error)
        ]
        return _extremes([abs(curve.y) for curve in (*errors, *self.residuals)])[1]


def shown_sources(scene: Scene) -> list[int]:
    """The numbers of the sources that the view asks for."""
    wanted = scene.view.signal
    if wanted is not None and wanted < scene.sources:
        return [wanted]
    return list(range(min(scene.sources, MAX_SIGNALS)))


def compose(scene: Scene, centre: float, span: float, channels: int) -> ScreenFrame:
    """The picture of a scene that lasts ``span`` seconds around ``centre``."""
    screen = (-span / 2, span / 2)
    gaps = _on_screen(scene.gaps, centre, screen)
    frame = ScreenFrame(centre, span, gaps=gaps, notice=scene.notice, scene=scene)
    frame = replace(frame, events=_event_curves(scene, frame, channels))
    if scene.limit is None or scene.diagnosis is None:
        invalid = (screen,) if scene.bandwidth and len(scene.events) < 2 else ()
        return replace(frame, signals=_signals(scene, frame, []), invalid=invalid)

    residuals = [scene.diagnosis.residual]
    try:
        for estimate, residual in scene.iterates(scene.view.iterations):
            frame = replace(frame, estimate=estimate)
            residuals.append(residual)
    except InputError as error:
        frame = replace(frame, notice=str(error))
    errors = scene.errors([signal for signal in (scene.limit, frame.estimate) if signal])
    shown = shown_sources(scene)
    qualities = [
        Quality(scene.snr(error, shown), None, scene.is_limited_by_reference(error, shown))
        for error in errors
    ]
    valid = scene.limit.valid_by_signal.reshape(scene.limit.columns.shape)[:, shown].all(axis=1)
    if not errors and valid.any():
        qualities = [
            Quality(residual=20 * math.log10(size) if size else None) for size in residuals
        ]
    limit, iterate, *_ = *qualities, Quality(), Quality()
    spans = Waveform(scene.limit.time, scene.limit.time, valid).invalid_spans()
    # No figure takes anything between a valid sample and one that is not.
    step = 0.999 * float(np.ptp(scene.limit.time[:2])) if scene.limit else 0.0
    doubted = [(a - step, b + step) for a, b in spans if a <= scene.final]
    newest = [(scene.final, scene.stop)] if scene.final < scene.stop else []
    frame = replace(
        frame,
        invalid=_on_screen(doubted, centre, screen),
        marks=tuple(scene.marks),
        provisional=_on_screen(newest, centre, screen),
    )
    return replace(
        frame,
        signals=_signals(scene, frame, errors),
        residuals=() if errors else _residual_curves(scene, frame),
        limit=limit,
        iterate=iterate,
    )


def _signals(scene: Scene, frame: ScreenFrame, errors: list[Floats]) -> tuple[SignalCurves, ...]:
    shown = shown_sources(scene)

    def curves(time: Floats, named: dict[str, Floats]) -> dict[str, list[Polyline]]:
        columns = np.hstack([values[:, shown] for values in named.values()])
        found = smooth(Waveform(time - frame.centre, columns), -frame.span / 2, frame.span / 2)
        return {name: found[k * len(shown) :][: len(shown)] for k, name in enumerate(named)}

    drawn: dict[str, list[Polyline]] = {}
    if scene.input:
        drawn |= curves(scene.input.time, {"input": scene.input.columns})
        if named := dict(zip(("limit_error", "iterate_error"), errors, strict=False)):
            drawn |= curves(scene.input.time, named)
    if scene.limit:
        estimates = {"limit": scene.limit, "iterate": frame.estimate}
        drawn |= curves(
            scene.limit.time, {k: signal.columns for k, signal in estimates.items() if signal}
        )
    signals, unknown = [], frame.gaps + _beyond_the_events(scene, frame)
    for place, number in enumerate(shown):
        lines = {name: found[place] for name, found in drawn.items()}
        lines |= {k: blanked(lines[k], unknown) for k in ("limit", "iterate") if k in lines}
        trusted = [blanked(lines[k], frame.invalid).y for k in ("limit", "iterate") if k in lines]
        extremes = _extremes([lines.get("input", NO_CURVE).y, *trusted])
        name = "Signal" if scene.sources == 1 else f"Source {number}"
        signals.append(SignalCurves(name, extremes=extremes, **lines))
    return tuple(signals)


def _beyond_the_events(scene: Scene, frame: ScreenFrame) -> tuple[Span, ...]:
    if not scene.limit:
        return ()
    first, last = scene.events.times[[0, -1]].tolist()
    spans = [(-math.inf, first), (last, math.inf)]
    return _on_screen(spans, frame.centre, (-frame.span / 2, frame.span / 2))


def _event_curves(scene: Scene, frame: ScreenFrame, channels: int) -> tuple[Polyline, ...]:
    screen, curves = (-frame.span / 2, frame.span / 2), []
    encoders = scene.profile.channels if scene.profile else ()
    for number in range(min(channels, MAX_CHANNELS)):
        events = scene.events.of_channel(number)
        signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
        if number < len(encoders):
            level = encoders[number].alternates
        else:  # a gap may part two edges of one sign
            level = len(events) > 1 and int(np.sum(signs[1:] == signs[:-1])) <= len(events.gaps)
        curve = (square_wave if level else spikes)(events.times - frame.centre, signs, screen)
        curves.append(blanked(curve, frame.gaps))
    return tuple(curves)


def _residual_curves(scene: Scene, frame: ScreenFrame) -> tuple[Polyline, ...]:
    curves = []
    for _, residual in sorted(scene.residuals().items())[:MAX_CHANNELS]:
        shown = residual.between(scene.start, scene.stop)
        curve = envelope(shown.time - frame.centre, shown.value)
        curves.append(blanked(curve, frame.gaps + frame.invalid))
    return tuple(curves)


def _on_screen(spans: list[Span], centre: float, screen: Span) -> tuple[Span, ...]:
    """Spans cut to the screen. Those less than a column apart become one."""
    joined: list[Span] = []
    for start, stop in spans:
        start, stop = max(start - centre, screen[0]), min(stop - centre, screen[1])
        if start > stop:
            continue
        if joined and start - joined[-1][1] < (screen[1] - screen[0]) / COLUMNS:
            joined[-1] = (joined[-1][0], max(stop, joined[-1][1]))
        else:
            joined.append((start, stop))
    return tuple(joined)


def _extremes(arrays: list[Floats]) -> Span:
    values = np.concatenate([[math.nan], *arrays])
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
