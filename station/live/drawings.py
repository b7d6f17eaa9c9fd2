"""The small plots as data. The window draws a `Drawing`, and `export` saves the very same one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.model import format_si
from station.calibrate import Calibration
from station.live.analysis import Analysis
from station.live.convergence import Convergence
from station.live.curves import Dimension, Polyline
from station.live.frame import ScreenFrame
from station.live.trends import QUANTITIES, Trend


class DrawnCurve(NamedTuple):
    """One curve, whose ``style`` is ``line``, ``dots``, ``joined dots`` or ``crosses``.

    A curve with no name only marks points of the first curve, and takes its colour.
    """

    name: str
    curve: Polyline
    style: str = "line"


@dataclass(frozen=True, eq=False)
class Drawing:
    """One plot.

    Attributes:
        caption: What it shows, or why it is empty.
        logarithmic: Whether the horizontal axis is logarithmic.
    """

    x: Dimension
    y: Dimension
    series: Sequence[DrawnCurve] = ()
    caption: str = ""
    logarithmic: bool = False

    @property
    def is_empty(self) -> bool:
        return not any(np.isfinite(series.curve.y).any() for series in self.series)

    def reading(self, x: float) -> str:
        """Return the first curve's point that is nearest to ``x``, in words."""
        curve = self.series[0].curve
        nearest = np.argmin(np.abs(curve.x - x))
        value = self.y.text(curve.y[nearest]) if np.isfinite(curve.y[nearest]) else "no value"
        return f"{self.x.text(curve.x[nearest])}, {value}"


TIME = Dimension("Time", "s", "time_s")
_FREQUENCY = Dimension("Frequency", "Hz", "frequency_hz")
_AMPLITUDE = Dimension("Peak amplitude", "dBV", "peak_amplitude_dbv")
_WHY_NO_TREND = {
    "threshold": "The threshold needs a profile and a recorded input.",
    "leak": "The leak needs a profile and a recorded input.",
    "sinad": "SINAD needs a profile and a single tone.",
    "raw_sinad": "Raw SINAD needs a single tone, and a profile that corrects something.",
    "residual": "The residual needs a profile.",
}


def spectrum_drawing(analysis: Analysis) -> Drawing:
    """Return the spectrum, with a caption that gives the tone if there is one."""
    if not len(analysis.spectrum):
        reason = "The spectrum has not been measured yet."
        if analysis.with_spectrum:
            reason = "There is no valid reconstruction to measure."
        return Drawing(_FREQUENCY, _AMPLITUDE, (), reason)
    start, stop = analysis.span
    duration = format_si(stop - start, "s", 3)
    caption = f"Over {duration}. SINAD and the like need a single tone."
    if tone := analysis.tone:
        peak = format_si(tone.sine.amplitude, "V")
        rms = format_si(tone.sine.amplitude / np.sqrt(2), "V")
        frequency = format_si(tone.sine.frequency, "Hz", 6)
        caption = f"A tone of {frequency}, {peak} peak, {rms} rms, over {duration}."
    if analysis.corrected_for:
        caption += f" Corrected for: {analysis.corrected_for}."
    return Drawing(_FREQUENCY, _AMPLITUDE, [DrawnCurve("Spectrum", analysis.spectrum)], caption)


def intervals_drawing(analysis: Analysis) -> Drawing:
    curve = analysis.intervals
    count = curve.y.sum() / 2  # each bar has two corners
    caption = f"{count:,.0f} intervals" if len(curve) else "There are no intervals."
    axes = Dimension("Interval", "s", "interval_s"), Dimension("Count", "", "count")
    return Drawing(*axes, [DrawnCurve("Intervals", curve)], caption)


def trend_drawing(trend: Trend, name: str) -> Drawing:
    why_empty = _WHY_NO_TREND.get(name, "") if len(trend) else "There is no trend yet."
    quantity, curve = QUANTITIES[name], trend.curve(name)
    series = [DrawnCurve(quantity.name, curve)] if len(curve) > 1 else []
    return Drawing(TIME, quantity, series, trend.verdict(name) or why_empty)


def convergence_drawing(convergence: Convergence, relaxation: float, iteration: int) -> Drawing:
    """Return the curve of ``relaxation`` with a dot at ``iteration``, the limit, and the others."""
    name = "Error" if convergence.against_input else "Residual"
    axes = Dimension("Iteration", "", "iteration"), Dimension(name, "dB", f"{name.lower()}_db")
    curves = convergence.curves
    if relaxation not in curves:
        return Drawing(*axes, (), "There are no iterates here.")
    chosen = curves[relaxation]
    floor = Polyline(chosen.x, np.full(len(chosen), convergence.floor))
    dot = Polyline(np.array([float(iteration)]), np.array([chosen.at(iteration)]))
    series = [
        DrawnCurve(f"λ = {relaxation:g}" if len(curves) > 1 else "Iterates", chosen),
        DrawnCurve("Limit", floor),
        *(DrawnCurve(f"λ = {other:g}", curves[other]) for other in curves if other != relaxation),
        DrawnCurve("", dot, "dots"),
    ]
    return Drawing(*axes, series, f"{name} against iteration")


def fit_drawing(result: Calibration, along: str) -> Drawing:
    """Return the residual of each interval that a fit used, along "time" or "input"."""
    residuals, used = result.residuals, result.residuals.used
    x, y = getattr(residuals, along)[used], residuals.error[used]
    axis = TIME if along == "time" else Dimension("Input", "V", "input_v")
    series = [DrawnCurve("Residual", Polyline(x, y), "dots")]
    return Drawing(
        axis, Dimension("Residual", "V", "residual_v"), series, f"Residual against {along}"
    )


def error_drawing(frame: ScreenFrame) -> Drawing:
    """Return the curves of the main error plot, in board time."""
    curves = {f"{signal.name}, limit": signal.limit_error for signal in frame.signals}
    curves |= {f"{signal.name}, iterate": signal.iterate_error for signal in frame.signals}
    for channel, residual in zip(frame.channels, frame.residuals, strict=False):
        curves[f"Channel {channel}"] = residual
    name = "Residual" if frame.residuals else "Error"
    series = [
        DrawnCurve(label, Polyline(curve.x + frame.centre, curve.y))
        for label, curve in curves.items()
        if len(curve)
    ]
    return Drawing(TIME, Dimension(name, "V", f"{name.lower()}_v"), series, name)


def rate_drawing(rate: Polyline) -> Drawing:
    """Return the overview's curve of the event rate."""
    axis = Dimension("Event rate", "/s", "event_rate_hz")
    return Drawing(TIME, axis, [DrawnCurve("Event rate", rate)], "Event rate of all channels")
