"""Grouping rows into curves, and finding the dynamic range from SINAD against the amplitude."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, format_si
from station.plans.conditions import describe
from station.plans.rows import SWEPT, Row, channels_of

_OVERLOAD_DB = 3.0  # the dynamic range ends where SINAD has fallen this far below its peak
# With any tone, a biased circuit keeps at least this share of its event rate at the largest tone.
_STEADY_RATE_SHARE = 0.5
# Between two amplitudes up to this ratio apart, SINAD is straight enough to be interpolated.
_MAX_INTERPOLATED_RATIO = 10 ** (3 / 20)


class CurvePoints(NamedTuple):
    """The values ``x`` of a swept setting, and a figure ``y`` at each."""

    x: Floats
    y: Floats


@dataclass(frozen=True)
class SweepCurve:
    """The rows of one sweep that differ only in the column ``along``, and in their repeat.

    ``is_one_of_many`` says that other channels have such a curve too, so its label names its own.
    """

    along: str
    rows: tuple[Row, ...]
    is_one_of_many: bool = False

    @property
    def label(self) -> str:
        """The stimulus, and the channel if that tells the curve from others."""
        channel = f"channel {self.rows[0].channel}" if self.is_one_of_many else ""
        return ", ".join(filter(None, [self.stimulus, channel]))

    @property
    def stimulus(self) -> str:
        """The settings that stay fixed, such as ``500 mV, 100 mV offset, vdd = 1.8``."""
        row = self.rows[0]
        parts = []
        for column, unit in (SWEPT | {"second_frequency_hz": "Hz"}).items():
            if column != self.along and row[column]:
                suffix = " offset" if column == "offset_v" else ""
                parts.append(format_si(row[column], unit) + suffix)
        fixed = {name: value for name, value in row.conditions.items() if name != self.along}
        return ", ".join(filter(None, [*parts, describe(fixed)]))

    def means(self, column: str) -> CurvePoints:
        """Return each swept value in rising order, with a column's mean over the repeats there."""
        repeats = defaultdict(list)
        for row in self.rows:
            repeats[row[self.along]].append(row[column])
        swept = sorted(repeats)
        means = [sum(repeats[x]) / len(repeats[x]) for x in swept]
        return CurvePoints(np.array(swept), np.array(means))


@dataclass(frozen=True)
class DynamicRange:
    """The amplitudes from where SINAD is 0 dB up to where it is 3 dB below its peak.

    Attributes:
        low, high: Its ends, in volts peak.
        extrapolated: The sweep stayed above 0 dB, so its lowest point was continued dB for dB.
        open_ended: The sweep ended before the board was overloaded.
    """

    low: float
    high: float
    extrapolated: bool
    open_ended: bool

    @property
    def decibels(self) -> float:
        return 20 * math.log10(self.high / self.low)

    def __str__(self) -> str:
        low = format_si(self.low, "V", 3) + (" (extrapolated)" if self.extrapolated else "")
        high = format_si(self.high, "V", 3) + (" (the sweep's end)" if self.open_ended else "")
        return f"{self.decibels:.1f} dB, from {low} to {high}"


def stimulus_of(row: Row, but: str = "") -> tuple[float, ...]:
    """Return a row's settings, leaving out the column ``but``.

    They are equal in the row's repeats, and at the same point of another run.
    """
    columns = (*SWEPT, "second_frequency_hz", *sorted(row.conditions))
    return tuple(row[column] for column in columns if column != but)


def curves(rows: Iterable[Row], along: str) -> list[SweepCurve]:
    """Group the rows into curves along a column, and return those with two or more values of it."""
    rows = list(rows)
    groups = defaultdict(list)
    for row in rows:
        channel = None if along == "channel" else row.channel
        groups[row.sweep, channel, stimulus_of(row, but=along)].append(row)
    is_one_of_many = along != "channel" and len(channels_of(rows)) > 1
    varied = (group for group in groups.values() if len({row[along] for row in group}) > 1)
    return [SweepCurve(along, tuple(group), is_one_of_many) for group in varied]


def dynamic_range(curve: SweepCurve, column: str = "sinad_db") -> DynamicRange | None:
    """Return the dynamic range of an amplitude sweep; None if no tone rose above the noise."""
    amplitude, sinad = curve.means(column)
    above_noise = np.isfinite(sinad) & (sinad > 0)
    if not above_noise.any():
        return None
    # Walk outwards from the peak to the last point on each side that is still within the range.
    peak = int(np.argmax(np.where(above_noise, sinad, 0)))
    overload_db = sinad[peak] - _OVERLOAD_DB
    top = bottom = peak
    while top + 1 < len(sinad) and sinad[top + 1] >= overload_db:
        top += 1
    while bottom > 0 and above_noise[bottom - 1]:
        bottom -= 1

    # A circuit that fires only while its input is large or moves falls silent for a small tone.
    # Its SNR cannot be continued downwards.
    rates = curve.means("event_rate_hz").y
    falls_silent = rates[0] < _STEADY_RATE_SHARE * rates[-1]
    is_extrapolated = bottom == 0 and not falls_silent
    low = float(amplitude[bottom])  # all that is known if the board was silent just below
    if is_extrapolated:
        # Harmonics vanish faster than their tone, so it is the SNR that falls dB for dB.
        snr = curve.means(column.replace("sinad", "snr")).y[0]
        low *= 10 ** (-np.fmax(snr, sinad[0]) / 20)
    elif bottom > 0 and np.isfinite(sinad[bottom - 1]):
        low = _amplitude_at(0, amplitude, sinad, below=bottom - 1, above=bottom)

    high = float(amplitude[top])
    is_open_ended = top == len(sinad) - 1
    if not is_open_ended and amplitude[top + 1] <= _MAX_INTERPOLATED_RATIO * high:
        crossing = _amplitude_at(overload_db, amplitude, sinad, below=top + 1, above=top)
        high = float(np.fmax(crossing, high))
    return DynamicRange(float(low), high, is_extrapolated, is_open_ended)


def _amplitude_at(
    level_db: float, amplitude: Floats, sinad: Floats, below: int, above: int
) -> float:
    """Interpolate the amplitude at which SINAD passes a level, on a logarithmic axis.

    ``below`` and ``above`` are the indices of the points whose SINAD lies to each side of it.
    """
    pair = [below, above]
    return float(np.exp(np.interp(level_db, sinad[pair], np.log(amplitude[pair]))))
