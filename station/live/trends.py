"""Figures over minutes and hours, and whether they drift.

A quantity has *moved* if the median of its last points differs from that of its first by more than
four standard errors. The scatter is taken from the second differences, which a slope leaves alone.
An *outage* is a span in which nothing could be measured.
"""

import math
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_interface.model import Floats, format_si
from firmware_interface.model.units import significant
from firmware_interface.support.errors import InputError
from station import files
from station.live.curves import Dimension, Polyline, Span, blanked

MAX_POINTS = 20_000  # beyond these, neighbours are averaged
QUANTITIES = {
    "threshold": Dimension("Threshold", "V·s", "threshold_vs"),
    "leak": Dimension("Leak", "/s", "leak_per_s"),
    "rate": Dimension("Event rate", "/s", "event_rate_hz"),
    "sinad": Dimension("SINAD", "dB", "sinad_db"),
    "residual": Dimension("Residual", "dB", "residual_db"),
    "raw_sinad": Dimension("Raw SINAD", "dB", "raw_sinad_db"),
}

_NOTABLE_OUTAGE = 0.01  # of a trend's duration; shorter outages hide no drift
_END_POINTS = 3  # the fewest at each end, whose median ignores one stray point
_STANDARD_ERRORS = 4.0  # that a change must exceed
_MIN_RELATIVE_CHANGE = 1e-5  # a smaller one is not reported, however clear it is
_MIN_CHANGE_DB = 0.1  # the same, for a quantity in dB
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)  # in magnitude, of white noise with sigma 1


@dataclass(frozen=True)
class TrendPoint:
    """The `QUANTITIES` of one span around ``time``. One that cannot be measured is NaN."""

    time: float
    threshold: float = math.nan
    leak: float = math.nan
    rate: float = math.nan
    sinad: float = math.nan
    residual: float = math.nan
    raw_sinad: float = math.nan  # only where the profile corrects something


_COLUMN_NAMES = [field.name for field in fields(TrendPoint)]


@dataclass(frozen=True, eq=False)
class Trend:
    """A row for each `TrendPoint`, and the outages. ``trend["rate"]`` gives one column."""

    rows: Floats
    outages: tuple[Span, ...] = ()

    @classmethod
    def empty(cls) -> "Trend":
        return cls(np.zeros((0, len(_COLUMN_NAMES))))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Floats:
        return self.rows[:, _COLUMN_NAMES.index(name)]

    def with_point(self, point: TrendPoint) -> "Trend":
        """Return the trend with one more point. A full one is first halved, by averaging pairs."""
        rows = self.rows
        if len(rows) >= MAX_POINTS:
            first, second = rows[:-1:2], rows[1::2]
            # This is the mean, or the one value of a pair whose other is NaN.
            rows = (np.fmin(first, second) + np.fmax(first, second)) / 2
        return replace(self, rows=np.vstack([rows, astuple(point)]))

    def with_outage(self, start: float, stop: float) -> "Trend":
        """Return the trend with one more outage, which is joined to the last if they meet."""
        earlier = self.outages[-MAX_POINTS:]
        if earlier:
            last_start, last_stop = earlier[-1]
            if start <= last_stop:
                start, stop = min(start, last_start), max(stop, last_stop)
                earlier = earlier[:-1]
        return replace(self, outages=(*earlier, (start, stop)))

    def measured(self, name: str) -> Polyline:
        """Return a quantity against time, at only the times at which it was measured."""
        finite = np.isfinite(self[name])
        return Polyline(self["time"][finite], self[name][finite])

    def curve(self, name: str) -> Polyline:
        """Return a quantity against time, broken over each outage that is long enough to see."""
        curve = self.measured(name)
        shortest = _NOTABLE_OUTAGE * np.ptp(curve.x) if len(curve) else 0.0
        notable = [(start, stop) for start, stop in self.outages if stop - start > shortest]
        return blanked(curve, notable)

    def verdict(self, name: str) -> str:
        """Say whether a quantity has moved, and first of all for how long it was not measured."""
        course = self._describe_course(name)
        missing = sum(stop - start for start, stop in self.outages)
        if course and missing > _NOTABLE_OUTAGE * np.ptp(self["time"]):
            return f"Nothing was measured for {duration_text(missing)}. In the rest: {course}"
        return course

    def write(self, path: Path, simulated: bool) -> None:
        """Write the trend as CSV. What was not measured is an empty cell."""
        if not len(self):
            raise InputError("There is no trend yet. Let the board run, or open a longer file.")
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path} is not a table's name. End it in .csv.")
        headings = {"time": "time_s"} | {name: axis.column for name, axis in QUANTITIES.items()}
        columns = {
            heading: [None if math.isnan(value) else value for value in self[name].tolist()]
            for name, heading in headings.items()
        }
        files.write_table(path, columns, simulated=simulated)

    def _describe_course(self, name: str) -> str:
        """Say whether a quantity has moved from the start to now, or in between."""
        title, unit = QUANTITIES[name].name, QUANTITIES[name].unit
        curve = self.measured(name)
        values = curve.y
        if not len(values):
            return ""
        if name == "sinad" and len(self.measured("raw_sinad")):
            title = "Corrected SINAD"
        if len(values) < 2 * _END_POINTS:
            return f"{title} {_value_text(values[-1], unit)}"

        scatter = float(np.median(np.abs(np.diff(values, 2)))) / _MEDIAN_SECOND_DIFFERENCE
        min_change = _MIN_CHANGE_DB
        if unit != "dB":
            min_change = _MIN_RELATIVE_CHANGE * abs(float(np.median(values)))
        first, last, has_moved = _compare_ends(values, scatter, min_change)
        change = abs(last - first)

        excursion = ""
        filtered = np.median(sliding_window_view(values, _END_POINTS), axis=1)
        if np.ptp(filtered) - change > max(2 * _STANDARD_ERRORS * scatter, min_change):
            lowest, highest = _value_text(filtered.min(), unit), _value_text(filtered.max(), unit)
            excursion = f"; it ranged from {lowest} to {highest}"

        duration, now = duration_text(curve.x[-1] - curve.x[0]), _value_text(last, unit)
        if not has_moved:
            course = "ends where it began," if excursion else "held steady"
            return f"{title} {course} at {now} over {duration}{excursion}"
        if name in ("threshold", "rate") and first:
            amount = f"{significant(100 * abs(last / first - 1))} %"
        elif unit == "dB":
            amount = f"{significant(change)} dB"
        else:
            amount = _value_text(change, unit)
        direction = "rose" if last > first else "fell"
        return f"{title} {direction} by {amount} in {duration}, to {now}{excursion}"


def duration_text(seconds: float) -> str:
    """Return a duration in seconds, from two minutes on in minutes, and from two hours in hours."""
    if seconds < 120:
        return format_si(seconds, "s", 3)
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _compare_ends(values: Floats, scatter: float, min_change: float) -> tuple[float, float, bool]:
    """Return the value at the start, the value at the end, and whether the two clearly differ.

    A few points at each end follow a fast change. If those show none, a tenth of all points is
    tried, which shows a faint one.
    """
    for count in (_END_POINTS, max(len(values) // 10, _END_POINTS)):
        first, last = float(np.median(values[:count])), float(np.median(values[-count:]))
        # A median's variance is about 1.5 / count times a point's, and two medians are compared.
        clear_change = _STANDARD_ERRORS * scatter * math.sqrt(3 / count)
        if abs(last - first) > max(clear_change, min_change):
            return first, last, True
    return first, last, False


def _value_text(value: float, unit: str) -> str:
    return f"{value:.1f} dB" if unit == "dB" else format_si(float(value), unit, 5)
