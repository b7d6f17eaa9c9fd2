"""Figures over minutes and hours."""

import math
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_interface.model import Floats, format_si
from firmware_interface.support.errors import InputError
from station import files
from station.live.curves import Polyline, Span, blanked

MAX_POINTS = 20_000  # beyond these, neighbours are averaged
# The name, the unit and the column in a table.
QUANTITIES = {
    "threshold": ("Threshold", "V·s", "threshold_vs"),
    "leak": ("Leak", "/s", "leak_per_s"),
    "rate": ("Event rate", "/s", "event_rate_hz"),
    "sinad": ("SINAD", "dB", "sinad_db"),
    "residual": ("Residual", "dB", "residual_db"),
    "raw_sinad": ("Raw SINAD", "dB", "raw_sinad_db"),
}
_NOTABLE = 0.01  # of a trend's length: outages that add up to less hide no drift
_FEWEST = 6  # points from which a change is judged
_CLEAR = 4.0  # standard errors
_LEAST_SHARE, _LEAST_DB = 1e-5, 0.1  # a smaller change is none


@dataclass(frozen=True)
class TrendPoint:
    """The figures of one stretch around ``time``. NaN where one cannot be measured."""

    time: float
    threshold: float = math.nan
    leak: float = math.nan
    rate: float = math.nan
    sinad: float = math.nan
    residual: float = math.nan
    raw_sinad: float = math.nan  # only where the profile corrects something


_NAMES = [field.name for field in fields(TrendPoint)]


@dataclass(frozen=True, eq=False)
class Trend:
    """A row for each `TrendPoint`, and the stretches in which nothing could be measured."""

    rows: Floats
    outages: tuple[Span, ...] = ()

    @classmethod
    def empty(cls) -> "Trend":
        return cls(np.zeros((0, len(_NAMES))))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Floats:
        return self.rows[:, _NAMES.index(name)]

    def plus(self, point: TrendPoint) -> "Trend":
        rows = self.rows
        if len(rows) >= MAX_POINTS:
            first, second = rows[: len(rows) // 2 * 2 : 2], rows[1::2]
            rows = (np.fmin(first, second) + np.fmax(first, second)) / 2
        return replace(self, rows=np.vstack([rows, astuple(point)]))

    def with_outage(self, start: float, stop: float) -> "Trend":
        """Return the trend with one more outage, which is joined to the last if they meet."""
        earlier = self.outages[-MAX_POINTS:]
        if earlier and start <= earlier[-1][1]:
            start, stop = min(start, earlier[-1][0]), max(stop, earlier[-1][1])
            earlier = earlier[:-1]
        return replace(self, outages=(*earlier, (start, stop)))

    def curve(self, name: str) -> Polyline:
        """Return a quantity against time, broken over each outage that is long enough to see."""
        time, values = self.known(name)
        shortest = _NOTABLE * np.ptp(time) if len(time) else 0.0
        return blanked(Polyline(time, values), [s for s in self.outages if s[1] - s[0] > shortest])

    def known(self, name: str) -> tuple[Floats, Floats]:
        """The times at which a quantity was measured, and its values."""
        finite = np.isfinite(self[name])
        return self["time"][finite], self[name][finite]

    def verdict(self, name: str) -> str:
        """Say whether a quantity has moved, and first of all for how long it was not measured."""
        course, missing = self._course(name), sum(stop - start for start, stop in self.outages)
        if course and missing > _NOTABLE * np.ptp(self["time"]):
            return f"Nothing was measured for {duration_text(missing)}. In the rest: {course}"
        return course

    def _course(self, name: str) -> str:
        """Say whether a quantity has moved from the start to now, or in between."""
        (title, unit, _), (time, values) = QUANTITIES[name], self.known(name)
        if not len(values):
            return ""
        if name == "sinad" and len(self.known("raw_sinad")[0]):
            title = "Corrected SINAD"
        if len(values) < _FEWEST:
            return f"{title} {_written(values[-1], unit)}"
        # Second differences leave the scatter without the slope.
        scatter = float(np.median(np.abs(np.diff(values, 2)))) / (0.6745 * math.sqrt(6))
        least = _LEAST_DB if unit == "dB" else _LEAST_SHARE * abs(float(np.median(values)))
        # Three points at each end follow a fast change, and a tenth of all shows a faint one.
        for count in (3, max(len(values) // 10, 3)):
            first, last = float(np.median(values[:count])), float(np.median(values[-count:]))
            if moved := abs(last - first) > max(_CLEAR * scatter * math.sqrt(3 / count), least):
                break
        during, course = duration_text(time[-1] - time[0]), ""
        smooth = np.median(sliding_window_view(values, 3), axis=1)
        if np.ptp(smooth) - abs(last - first) > max(2 * _CLEAR * scatter, least):
            course = f"; it ranged from {_written(smooth.min(), unit)} to "
            course += _written(smooth.max(), unit)
        if not moved:
            how = "ends where it began," if course else "held steady"
            return f"{title} {how} at {_written(last, unit)} over {during}{course}"
        size = f"{abs(last - first):.2g} dB" if unit == "dB" else _written(abs(last - first), unit)
        if name in ("threshold", "rate") and first:
            size = f"{100 * abs(last / first - 1):.2g} %"
        way = "rose" if last > first else "fell"
        return f"{title} {way} by {size} in {during}, to {_written(last, unit)}{course}"

    def write(self, path: Path, simulated: bool) -> None:
        """As CSV. What was not measured is an empty cell."""
        if not len(self):
            raise InputError("There is no trend yet. Let the board run, or open a longer file.")
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path} is no name for a table. End it in .csv.")
        names = {"time": "time_s"} | {name: entry[2] for name, entry in QUANTITIES.items()}
        columns = {
            column: [None if math.isnan(value) else value for value in self[name].tolist()]
            for name, column in names.items()
        }
        files.write_table(path, columns, simulated=simulated)


def duration_text(seconds: float) -> str:
    if seconds < 120:
        return format_si(seconds, "s", 3)
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _written(value: float, unit: str) -> str:
    return f"{value:.1f} dB" if unit == "dB" else format_si(float(value), unit, 5)
