"""Rows that lie on one curve, and what a curve along the amplitude gives: the dynamic range."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, format_si
from station.plans.conditions import describe
from station.plans.rows import SWEPT, Row, channels_of

OVERLOAD_DB = 3.0  # below the peak SINAD, where the dynamic range ends
_STEADY_RATE = 0.5  # of the largest tone's event rate, which a biased circuit keeps for any tone
_CLOSE_POINTS = 10 ** (3 / 20)  # the ratio of two amplitudes between which SINAD is about straight


@dataclass(frozen=True)
class SweepCurve:
    """The rows of one sweep that differ only in the column ``along``, and in their repeat.

    ``is_one_of_many`` says that other channels have the same curve.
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
        """What is held still, such as ``500 mV, 100 mV offset, vdd = 1.8``."""
        row, parts = self.rows[0], []
        for column, unit in (SWEPT | {"second_frequency_hz": "Hz"}).items():
            if column != self.along and row[column]:
                suffix = " offset" if column == "offset_v" else ""
                parts.append(format_si(row[column], unit) + suffix)
        held = {name: value for name, value in row.conditions.items() if name != self.along}
        return ", ".join(filter(None, [*parts, describe(held)]))

    def means(self, column: str) -> tuple[Floats, Floats]:
        """Return each swept value in rising order, and the mean of its repeats."""
        repeats = defaultdict(list)
        for row in self.rows:
            repeats[row[self.along]].append(row[column])
        swept = sorted(repeats)
        return np.array(swept), np.array([sum(repeats[x]) / len(repeats[x]) for x in swept])


@dataclass(frozen=True)
class DynamicRange:
    """From the amplitude at which SINAD is 0 dB up to where it is 3 dB below its peak.

    Attributes:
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
    """Return all that was set for a row, which is the same in its repeats and in another run."""
    columns = (*SWEPT, "second_frequency_hz", *sorted(row.conditions))
    return tuple(row[column] for column in columns if column != but)


def curves(rows: Iterable[Row], along: str) -> list[SweepCurve]:
    """Return every curve with at least two values of ``along``."""
    rows = list(rows)
    groups = defaultdict(list)
    for row in rows:
        channel = None if along == "channel" else row.channel
        groups[row.sweep, channel, stimulus_of(row, but=along)].append(row)
    is_one_of_many = along != "channel" and len(channels_of(rows)) > 1
    varied = (group for group in groups.values() if len({row[along] for row in group}) > 1)
    return [SweepCurve(along, tuple(group), is_one_of_many) for group in varied]


def dynamic_range(curve: SweepCurve, column: str = "sinad_db") -> DynamicRange | None:
    """Return that of a curve along the amplitude, or None if the tone never left the noise."""
    amplitude, sinad = curve.means(column)
    above = np.isfinite(sinad) & (sinad > 0)
    if not above.any():
        return None
    top = bottom = peak = int(np.argmax(np.where(above, sinad, 0)))
    overload = sinad[peak] - OVERLOAD_DB
    while top + 1 < len(sinad) and sinad[top + 1] >= overload:
        top += 1
    while bottom and above[bottom - 1]:
        bottom -= 1

    low = float(amplitude[bottom])  # all that is known if the board was silent just below
    # A board that fires only while its input is large or moves falls silent for a small tone.
    rates = curve.means("event_rate_hz")[1]
    is_extrapolated = not bottom and not rates[0] < _STEADY_RATE * rates[-1]
    if is_extrapolated:
        # Harmonics vanish faster than their tone, so it is the SNR that falls dB for dB.
        snr = curve.means(column.replace("sinad", "snr"))[1][0]
        low *= 10 ** (-np.fmax(snr, sinad[0]) / 20)
    elif bottom and np.isfinite(sinad[bottom - 1]):
        low = _crossing(0, amplitude, sinad, [bottom - 1, bottom])
    high, is_open_ended = float(amplitude[top]), top == len(sinad) - 1
    if not is_open_ended and amplitude[top + 1] <= _CLOSE_POINTS * high:
        high = float(np.fmax(_crossing(overload, amplitude, sinad, [top + 1, top]), high))
    return DynamicRange(float(low), high, is_extrapolated, is_open_ended)


def _crossing(level: float, amplitude: Floats, sinad: Floats, pair: Sequence[int]) -> float:
    """Return the amplitude at which SINAD passes a level, between a lower and a higher point."""
    return float(np.exp(np.interp(level, sinad[list(pair)], np.log(amplitude[list(pair)]))))
