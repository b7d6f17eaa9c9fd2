"""The small plots as data. The window draws a `Drawing`, and `export` saves the very same one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.model import format_si
from station.calibrate import Calibration
from station.live.analysis import Analysis
from station.live.curves import Polyline
from station.live.frame import ScreenFrame
from station.live.lesson import Convergence
from station.live.trends import QUANTITIES, Trend


class Dimension(NamedTuple):
    """What an axis shows: its name, its unit, and its column in a table."""

    name: str
    unit: str
    column: str

    def text(self, value: float) -> str:
        """Return a value with the unit."""
        if not self.unit or self.unit.startswith("dB"):
            return f"{value:.4g} {self.unit}".strip()
        return format_si(value, self.unit)


class DrawnCurve(NamedTuple):
    """One curve, whose ``style`` is ``line``, ``dots``, ``joined dots`` or ``crosses``.

    One with no name only marks places on the first.
    """

    name: str
    curve: Polyline
    style: str = "line"


@dataclass(frozen=True, eq=False)
class Drawing:
    """One plot.

    Attributes:
        caption: What it shows, or why it is empty.
        logarithmic: Whether the horizontal axis is.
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
_NO_TREND = {
    "threshold": "The threshold needs a profile and a recorded input.",
    "leak": "The leak needs a profile and a recorded input.",
    "sinad": "SINAD needs a profile and a single tone.",
    "raw_sinad": "It needs a single tone, and a profile that corrects something.",
    "residual": "The residual needs a profile.",
}


def spectrum_drawing(analysis: Analysis) -> Drawing:
    if not len(analysis.spectrum):
        reason = "The spectrum has not been measured yet."
        if analysis.with_spectrum:
            reason = "There is no valid reconstruction to measure."
        return Drawing(_FREQUENCY, _AMPLITUDE, (), reason)
    over = format_si(analysis.stretch[1] - analysis.stretch[0], "s", 3)
    caption = f"Over {over}. SINAD and the like need a single tone."
    if tone := analysis.tone:
        peak, rms = (format_si(tone.sine.amplitude / k, "V") for k in (1, np.sqrt(2)))
        frequency = format_si(tone.sine.frequency, "Hz", 6)
        caption = f"A tone of {frequency}, {peak} peak, {rms} rms, over {over}."
    if analysis.corrected_for:
        caption += f" Corrected for: {analysis.corrected_for}."
    return Drawing(_FREQUENCY, _AMPLITUDE, [DrawnCurve("Spectrum", analysis.spectrum)], caption)


def intervals_drawing(analysis: Analysis) -> Drawing:
    curve = analysis.intervals
    caption = f"{curve.y.sum() / 2:,.0f} intervals" if len(curve) else "There are no intervals."
    axes = Dimension("Interval", "s", "interval_s"), Dimension("Count", "", "count")
    return Drawing(*axes, [DrawnCurve("Intervals", curve)], caption)


def trend_drawing(trend: Trend, name: str) -> Drawing:
    absent = _NO_TREND.get(name, "") if len(trend) else "There is no trend yet."
    quantity, curve = Dimension(*QUANTITIES[name]), trend.curve(name)
    series = [DrawnCurve(quantity.name, curve)] if len(curve) > 1 else []
    return Drawing(TIME, quantity, series, trend.verdict(name) or absent)


def convergence_drawing(convergence: Convergence, relaxation: float, iteration: int) -> Drawing:
    """The curve of ``relaxation`` comes first, and a dot marks ``iteration`` on it."""
    name = "Error" if convergence.against_input else "Residual"
    axes = Dimension("Iteration", "", "iteration"), Dimension(name, "dB", f"{name.lower()}_db")
    curves = convergence.curves
    if relaxation not in curves:
        return Drawing(*axes, (), "There are no iterates here.")
    own = curves[relaxation]
    series = [
        DrawnCurve(f"λ = {each:g}" if len(curves) > 1 else "Iterates", curves[each])
        for each in sorted(curves, key=lambda each: each != relaxation)
    ]
    series.insert(1, DrawnCurve("Limit", Polyline(own.x, np.full(len(own), convergence.floor))))
    shown = Polyline(np.array([float(iteration)]), np.array([own.at(iteration)]))
    return Drawing(*axes, [*series, DrawnCurve("", shown, "dots")], f"{name} against iteration")


def fit_drawing(result: Calibration, along: str) -> Drawing:
    """What a fit leaves of each interval, against ``time`` or ``input``."""
    residuals, used = result.residuals, result.residuals.used
    x, y = getattr(residuals, along)[used], residuals.error[used]
    axis = TIME if along == "time" else Dimension("Input", "V", "input_v")
    series = [DrawnCurve("Residual", Polyline(x, y), "dots")]
    return Drawing(
        axis, Dimension("Residual", "V", "residual_v"), series, f"Residual against {along}"
    )


def error_drawing(frame: ScreenFrame) -> Drawing:
    """The lowest of the main plots, at the board's times."""
    curves = {f"{own.name}, limit": own.limit_error for own in frame.signals}
    curves |= {f"{own.name}, iterate": own.iterate_error for own in frame.signals}
    curves |= {f"Channel {n}": own for n, own in zip(frame.channels, frame.residuals, strict=False)}
    name = "Residual" if frame.residuals else "Error"
    series = [
        DrawnCurve(label, Polyline(curve.x + frame.centre, curve.y))
        for label, curve in curves.items()
        if len(curve)
    ]
    return Drawing(TIME, Dimension(name, "V", f"{name.lower()}_v"), series, name)


def rate_drawing(rate: Polyline) -> Drawing:
    """The overview's curve."""
    axis = Dimension("Event rate", "/s", "event_rate_hz")
    return Drawing(TIME, axis, [DrawnCurve("Event rate", rate)], "Event rate of all channels")
