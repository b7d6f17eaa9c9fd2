"""What a table's rows say together: curves, the dynamic range, the change since another run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from firmware_interface.model import Floats, format_si
from station.plans.results import Results, Row, channels_of, count_points

SWEPT = {"amplitude_v": "V", "frequency_hz": "Hz", "offset_v": "V"}

_OVERLOAD_DB = 3.0  # below the peak SINAD
_MAX_RANGES = 4
_NAMED_CHANNELS = 8  # in one line
_DECIMALS = {"sinad_db": 1, "enob": 2, "thd_db": 1, "sfdr_db": 1, "gain_db": 3}
_HEADINGS = (
    *("Point", "Amplitude", "Frequency", "Offset"),
    *("SINAD dB", "ENOB", "THD dB", "SFDR dB", "Gain dB", "Events/s", "Lost", ""),
)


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
        return self.stimulus + f", channel {self.rows[0].channel}" * self.is_one_of_many

    @property
    def stimulus(self) -> str:
        """What is held still, such as ``500 mV, 100 mV offset``."""
        held = {key: getattr(self.rows[0], key) for key in SWEPT if key != self.along}
        return ", ".join(
            format_si(value, SWEPT[key]) + (" offset" if key == "offset_v" else "")
            for key, value in held.items()
            if value
        )

    def means(self, column: str) -> tuple[Floats, Floats]:
        """Each swept value in rising order, and the mean of its repeats."""
        repeats = defaultdict(list)
        for row in self.rows:
            repeats[getattr(row, self.along)].append(getattr(row, column))
        swept = sorted(repeats)
        return np.array(swept), np.array([sum(repeats[x]) / len(repeats[x]) for x in swept])


@dataclass(frozen=True)
class DynamicRange:
    """From the amplitude at which SINAD is 0 dB up to the last within 3 dB of the peak.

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


def curves(rows: Sequence[Row], along: str) -> list[SweepCurve]:
    """Every curve with at least two values of ``along``."""
    groups, held = defaultdict(list), [key for key in (*SWEPT, "channel") if key != along]
    for row in rows:
        groups[row.sweep, *(getattr(row, key) for key in held)].append(row)
    is_one_of_many = along != "channel" and len(channels_of(rows)) > 1
    varied = (own for own in groups.values() if len({getattr(row, along) for row in own}) > 1)
    return [SweepCurve(along, tuple(own), is_one_of_many) for own in varied]


def dynamic_range(curve: SweepCurve) -> DynamicRange | None:
    """That of a curve along the amplitude; None if the tone never rose above the noise."""
    amplitude, sinad = curve.means("sinad_db")
    above = np.isfinite(sinad) & (sinad > 0)
    if not above.any():
        return None
    top = bottom = peak = int(np.argmax(np.where(above, sinad, 0)))
    while top + 1 < len(sinad) and sinad[top + 1] >= sinad[peak] - _OVERLOAD_DB:
        top += 1
    while bottom and above[bottom - 1]:
        bottom -= 1
    low = amplitude[bottom]  # all that is known if the board was silent just below
    if not bottom:
        low *= 10 ** (-sinad[0] / 20)
    elif np.isfinite(sinad[bottom - 1]):
        pair = slice(bottom - 1, bottom + 1)
        low = np.exp(np.interp(0, sinad[pair], np.log(amplitude[pair])))
    return DynamicRange(float(low), float(amplitude[top]), not bottom, top == len(sinad) - 1)


def changes(rows: Sequence[Row], earlier: Sequence[Row]) -> Floats:
    """How far SINAD and gain have moved: a line for each stimulus that both runs have.

    It is NaN where only one of them could measure. A tone that both found below the noise has no
    gain to speak of, and is left out. Of several channels, each is compared with itself.
    """
    are_many = max(len(channels_of(rows)), len(channels_of(earlier))) > 1
    keys = (*SWEPT, "channel") if are_many else tuple(SWEPT)

    def means(own: Sequence[Row]) -> dict[tuple[float, ...], Floats]:
        found = defaultdict(list)
        for row in own:
            found[tuple(getattr(row, key) for key in keys)].append((row.sinad_db, row.gain_db))
        return {stimulus: np.mean(figures, axis=0) for stimulus, figures in found.items()}

    before = means(earlier)
    pairs = [(now, before[key]) for key, now in means(rows).items() if key in before]
    return np.array([now - then for now, then in pairs if now[0] > 0 or then[0] > 0]).reshape(-1, 2)


def table_cells(results: Results) -> list[tuple[str, ...]]:
    """The headings and the rows of the table's main columns, rounded.

    Of several channels, each point shows its worst.
    """
    if len(channels_of(results.rows)) == 1:
        return [_HEADINGS, *map(_cells, results.rows)]
    worst = [max(rows, key=_badness) for _, rows in groupby(results.rows, lambda row: row.point)]
    lines = [_HEADINGS, *map(_cells, worst)]
    channels = ["Worst channel", *(str(row.channel) for row in worst)]
    return [(line[0], channel, *line[1:]) for line, channel in zip(lines, channels, strict=True)]


def _badness(row: Row) -> tuple[bool, bool, float]:
    """Rank by a missed limit, then by a low SINAD. Dead channels are named among the findings."""
    is_measured = not math.isnan(row.sinad_db)
    return is_measured, bool(row.missed), -row.sinad_db if is_measured else 0.0


def table_lines(results: Results) -> list[str]:
    """The table's main columns, rounded and aligned."""
    cells = table_cells(results)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)][:-1]
    return ["  ".join([*map(str.rjust, own, widths), own[-1]]).rstrip() for own in cells]


def findings(results: Results) -> Iterator[tuple[str, str]]:
    """Headings, each with a line."""
    rows = results.rows
    yield "Board", _board(results)
    yield "Started", _date(results)
    channels, points = channels_of(rows), count_points(rows)
    if len(channels) > 1:
        yield "Channels", f"{len(channels)} at each point"
        if blank := [row for row in rows if math.isnan(row.sinad_db)]:
            yield "Not measured", _where(blank, rows)
    if measured := [row for row in rows if not math.isnan(row.sinad_db)]:
        yield "Peak SINAD", _peak_sinad(measured, len(channels) > 1)
    for line in list(_dynamic_ranges(rows))[:_MAX_RANGES]:
        yield "Dynamic range", line
    if results.earlier:
        yield "Change", _change(results, results.earlier)
    if broken := count_points(row for row in rows if row.gaps):
        yield "Losses", f"events are missing at {broken} of {points} points"
    if missed := [row for row in rows if row.missed]:
        yield "Limits", f"MISSED {_where(missed, rows)}"
    elif any(row.verdict for row in rows):
        yield "Limits", "all met"


def place_of(row: Row, rows: Sequence[Row]) -> str:
    """Return a row's point, with its channel if the table has several."""
    return f"{row.point}" + f", channel {row.channel}" * (len(channels_of(rows)) > 1)


def _where(some: Sequence[Row], rows: Sequence[Row]) -> str:
    """Say at how many points some of the rows lie, and on which of several channels."""
    where = f"at {count_points(some)} of {count_points(rows)} points"
    if len(channels_of(rows)) == 1:
        return where
    channels = channels_of(some)
    named = ", ".join(map(str, channels[:_NAMED_CHANNELS]))
    more = f" and {len(channels) - _NAMED_CHANNELS} more" * (len(channels) > _NAMED_CHANNELS)
    return f"{where}, on channel{'s' * (len(channels) > 1)} {named}{more}"


def _peak_sinad(measured: Sequence[Row], are_many: bool) -> str:
    if are_many:
        rising = sorted(measured, key=lambda row: row.sinad_db)  # a channel's peak comes last
        return _spread({row.channel: row.sinad_db for row in rising})
    best = max(measured, key=lambda row: row.sinad_db)
    where = f"{format_si(best.amplitude_v, 'V')} at {format_si(best.frequency_hz, 'Hz')}"
    return f"{best.sinad_db:.1f} dB, with {where}"


def _dynamic_ranges(rows: Sequence[Row]) -> Iterator[str]:
    """Yield a line for each sweep of the amplitude, which sums up all its channels."""
    by_stimulus: dict[tuple[str, str], dict[int, DynamicRange]] = defaultdict(dict)
    for curve in curves(rows, "amplitude_v"):
        if found := dynamic_range(curve):
            by_stimulus[curve.rows[0].sweep, curve.stimulus][curve.rows[0].channel] = found
    for (_, stimulus), ranges in by_stimulus.items():
        if len(channels_of(rows)) == 1:
            yield f"{ranges[rows[0].channel]}, at {stimulus}"
            continue
        spread = _spread({channel: found.decibels for channel, found in ranges.items()})
        low = ", extrapolated" * any(found.extrapolated for found in ranges.values())
        high = ", up to the sweep's end" * any(found.open_ended for found in ranges.values())
        yield f"{spread}{low}{high}, at {stimulus}"


def _spread(decibels: dict[int, float]) -> str:
    """Say which channels have the least and the most of a figure."""
    ranked = sorted(decibels, key=decibels.__getitem__)
    ends = dict.fromkeys((ranked[0], ranked[-1]))
    return " to ".join(f"{decibels[channel]:.1f} dB (channel {channel})" for channel in ends)


def _cells(row: Row) -> tuple[str, ...]:
    def figure(column: str, form: str) -> str:
        value = getattr(row, column)
        return "-" if math.isnan(value) else format(value, form)

    return (
        str(row.point),
        format_si(row.amplitude_v, "V"),
        format_si(row.frequency_hz, "Hz"),
        format_si(row.offset_v, "V"),
        *(figure(column, f"z.{decimals}f") for column, decimals in _DECIMALS.items()),
        figure("event_rate_hz", ",.0f"),
        "?" if row.gaps and not row.lost else f"{row.lost:,}",
        f"MISSED: {row.missed}" if row.missed else "see note" if row.note else "",
    )


def _board(results: Results) -> str:
    return f"{results.board} (simulated)" if results.simulated else results.board


def _date(results: Results) -> str:
    return f"{results.started.astimezone():%Y-%m-%d %H:%M %Z}"


def _change(results: Results, earlier: Results) -> str:
    since = f"since {_date(earlier)}"
    if (earlier.board, earlier.simulated) != (results.board, results.simulated):
        since = f"against {_board(earlier)} on {_date(earlier)}"
    moved = changes(results.rows, earlier.rows)
    known = moved[np.isfinite(moved).all(axis=1)]
    parts = []
    if len(known):
        least, most = known.min(axis=0), known.max(axis=0)
        parts.append(f"SINAD {least[0]:+z.1f} to {most[0]:+z.1f} dB")
        parts.append(f"gain {least[1]:+z.3f} to {most[1]:+z.3f} dB")
    if len(known) < len(moved):
        parts.append(f"{len(moved) - len(known)} of {len(moved)} tones measured in only one run")
    return f"{', '.join(parts) or 'no tone in common'} {since}"
