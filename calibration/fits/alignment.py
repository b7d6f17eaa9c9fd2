"""Placing an input in time against the events, closely enough for a fit to take over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.signal import correlate
from scipy.stats import rankdata

from calibration.fits.set_up import SetUp
from calibration.solver.intervals import Intervals
from calibration.solver.parameters import may_turn
from calibration.solver.problem import Measurement
from firmware_interface.model import Encoder, Floats, Waveform
from firmware_interface.model.completion import Miscount
from firmware_interface.support.errors import InputError

MAX_CLOCK_ERROR = 0.03
_MAX_CELLS = 1 << 21
_PADDING = 16
_AS_GOOD = 0.002  # correlations this near the best are repeats of a periodic input
_FOLLOWS = 0.3  # the correlation from which events are taken to follow an input
_LONGEST_LAG, _LAGS_A_SIDE = 8.0, 48  # Nyquist periods by which events on one clock may be late
_MOST_LEAD = 0.45  # radians of the input's highest frequency
_INVERTED_OR_LATE = (
    "An input that repeats cannot tell an inversion from half a period's delay, so the sign may be "
    "wrong. Calibrate on several tones."
)
_LOOKED_AT = 1500  # intervals
_LEAST_VOTERS = 8  # intervals between two irregular ones, that can show which edge is which


@dataclass(frozen=True)
class Placed:
    """A kind's reading of some measurements, with the input's sign and place as the events show.

    Attributes:
        agreement: The correlation of the events' rates with the input.
    """

    encoder: Encoder
    set_up: SetUp
    agreement: float
    notes: tuple[str, ...] = ()

    @property
    def follows(self) -> bool:
        return self.agreement > _FOLLOWS

    def require_following(self, advice: str) -> None:
        """Raise `InputError` where free keys would be fitted to nothing but noise."""
        if self.agreement < -_FOLLOWS:
            raise InputError(
                "The calibration failed: the rate falls as the input rises, and this model has no "
                "negative gain. Use --model auto, or change the input's sign."
            )
        if not self.follows:
            raise InputError(
                "The calibration failed: the events do not follow the input. A fit would explain "
                f"under 1 dB of it, and 10 dB are needed. {advice}"
            )


def place(encoder: Encoder, set_up: SetUp, model: str, seek_lag: bool) -> Placed:
    """Return the circuit with the sign, and the lag, at which its events follow the input best."""
    lags: Floats = np.zeros(1)
    top = max(each.stimulus.top for each in set_up.measurements) or set_up.band
    if seek_lag:
        step = min(1 / (16 * top), _LONGEST_LAG / (2 * set_up.band) / 4)
        count = min(round(_LONGEST_LAG / (2 * set_up.band) / step), _LAGS_A_SIDE)
        lags = np.linspace(-count * step, count * step, 2 * count + 1)
    every = sum(len(each.intervals) for each in set_up.measurements) // _LOOKED_AT | 1
    rough, known = [], []
    for each in set_up.measurements:
        some = np.flatnonzero(each.intervals.usual())[::every]
        rough.append(each.intervals.rough_input(encoder)[some])
        known.append(_sensed(encoder, each, set_up, each.intervals.middle[some] - lags[:, None]))
    ours, theirs = np.concatenate(rough), np.hstack(known)
    # Ranks withstand wild intervals, and values a record that is mostly silence.
    match = max(
        _correlations(rankdata(ours), rankdata(theirs, axis=1)),
        _correlations(ours, theirs),
        key=lambda each: np.abs(each).max(),
    )
    size = np.abs(match)
    peaks = np.flatnonzero((size >= np.roll(size, 1)) & (size >= np.roll(size, -1)))
    # An input that repeats has many, which the coarse steps make unequal.
    peaks = peaks[size[peaks] > 0.9 * size.max()] if size.any() else np.array([len(lags) // 2])
    # A circuit can be late by any part of a cycle, but early only by a capacitor's slight lead.
    angles = 2 * np.pi * top * lags
    best = int(min(peaks, key=lambda peak: (angles[peak] < -_MOST_LEAD, abs(lags[peak]))))
    notes = [_INVERTED_OR_LATE] * bool(
        np.ptp(np.sign(match[peaks])) and abs(angles[best]) > _MOST_LEAD
    )
    lag, agreement = float(lags[best]), float(match[best])
    if 0 < best < len(lags) - 1:
        before, here, after = size[best - 1 : best + 2]
        tilt = (after - before) / 2 / max(2 * here - before - after, 1e-12)
        lag += float(tilt * (lags[1] - lags[0]))
    if agreement < 0 and may_turn(encoder, model):
        encoder, agreement = encoder.turned(), -agreement
    return Placed(encoder, replace(set_up, lag=lag), agreement, tuple(notes))


def _correlations(one: Floats, rows: Floats) -> Floats:
    """Return the correlation with each row; zero where either is constant."""
    if len(one) < 2 or not np.ptp(one):
        return np.zeros(len(rows))
    one, centred = one - one.mean(), rows - rows.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(one) * np.linalg.norm(centred, axis=1)
    return np.asarray(centred @ one / np.where(np.ptp(rows, axis=1) > 0, sizes, np.inf))


def _sensed(encoder: Encoder, measurement: Measurement, set_up: SetUp, times: Floats) -> Floats:
    """Return the input or its slope at times of the board's clock, in the expected set-up."""
    expected = set_up.expected
    times = times / (1 + expected["clock_ppm"] * 1e-6) - expected.get(measurement.shift or "", 0.0)
    if encoder.senses_change:
        return measurement.stimulus.filtered(lambda s: s)(times)
    varying = measurement.stimulus.filtered(np.ones_like)(times)
    return varying + measurement.stimulus.level * (not set_up.corner)


def miscounts(encoder: Encoder, set_up: SetUp) -> tuple[Miscount, ...]:
    """Return where the known input shows that an ASDM's bare list lacks an edge, or has one more.

    Each such place swaps all later edges, and leaves an irregular interval. Between two of those,
    the input shows whether the edges are the same way round as at the start.
    """
    found, last_vote = [], 0.0
    for measurement in set_up.measurements:
        intervals = measurement.intervals
        rough = intervals.rough_input(encoder)
        known = _sensed(encoder, measurement, set_up, intervals.middle)
        breaks = ~intervals.usual() | np.append(False, ~intervals.joined)
        for run in np.split(np.arange(len(intervals)), np.flatnonzero(breaks)):
            if len(run) <= _LEAST_VOTERS:
                continue
            vote = float(_correlations(rough[run[1:]], known[None, run[1:]])[0])
            if abs(vote) > 2 * _FOLLOWS:
                if vote * last_vote < 0:
                    found.append(Miscount(int(intervals.number[run[1]]), 1))
                last_vote = vote
    return tuple(found)


class Tone(NamedTuple):
    intervals: Intervals
    frequency: float


def find_clock(tones: Sequence[Tone], encoder: Encoder, nominal_ppm: float) -> float:
    """The clock's error in ppm at which the events hold most of the tones."""
    longest = max(np.ptp(tone.intervals.start) * tone.frequency for tone in tones)
    errors = np.arange(-MAX_CLOCK_ERROR, MAX_CLOCK_ERROR, 1 / (_PADDING * max(longest, 100)))
    errors += nominal_ppm * 1e-6
    power = np.zeros(len(errors))
    for intervals, frequency in tones:
        step = 1 / (8 * frequency)
        values = _on_grid(*_rough_input(intervals, encoder), step)
        size = next_fast_len(_PADDING * len(values))
        lines = np.abs(rfft(values - values.mean(), size)) ** 2
        power += np.interp(frequency / (1 + errors) * size * step, np.arange(len(lines)), lines)
    return float(errors[np.argmax(power)] * 1e6)


def find_peak(tone: Tone, encoder: Encoder, clock_ppm: float) -> float:
    """A time, in true seconds, at which the tone is at its highest."""
    time, values = _rough_input(tone.intervals, encoder)
    omega = 2 * np.pi * tone.frequency
    angle = omega * time / (1 + clock_ppm * 1e-6)
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(time))])
    even, odd, _ = np.linalg.lstsq(basis, values)[0]
    lead = np.pi / 2 if encoder.senses_change else 0.0  # of a slope over its sine
    return float((np.arctan2(odd, even) + lead) / omega)


def find_shifts(intervals: Intervals, encoder: Encoder, waveform: Waveform) -> Floats:
    """The seconds to add to the waveform's times. Several may fit alike; the smallest is first."""
    time, rough_input = _rough_input(intervals, encoder)
    step = float(np.median(intervals.length)) / 2
    if max(np.ptp(time), np.ptp(waveform.time)) > _MAX_CELLS * step:
        raise InputError(
            f"A shift is sought in records of up to {_MAX_CELLS * step:.3g} s at this event rate. "
            "Cut the events and the waveform to the part that they share."
        )
    ours, theirs = _on_grid(time, rough_input, step), _on_grid(waveform.time, waveform.value, step)
    theirs = np.gradient(theirs) if encoder.senses_change else theirs
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()

    def sums(ours_power: int, theirs_power: int) -> Floats:
        return np.asarray(correlate(ours**ours_power, theirs**theirs_power, method="fft"))

    count = np.maximum(np.rint(sums(0, 0)), 1)
    our_sum, their_sum = sums(1, 0), sums(0, 1)
    spread = (sums(2, 0) - our_sum**2 / count) * (sums(0, 2) - their_sum**2 / count)
    # The floor keeps two silences from matching perfectly.
    floor = 1e-4 * count**2 * ours.var() * theirs.var()
    if not floor.all():
        raise InputError(
            "The input or the events' rate is constant, so no shift between them can be found. "
            "Use an input that varies."
        )
    match = (sums(1, 1) - our_sum * their_sum / count) / np.sqrt(np.maximum(spread, floor))
    match[count < min(len(ours), len(theirs)) / 3] = 0
    # The input may be inverted, but a sine fits so too, half a period on.
    if encoder.turned() != encoder and -match.min() > match.max() + 5 * _AS_GOOD:
        match = -match
    shifts = time[0] - waveform.time[0] + (np.arange(len(match)) - len(theirs) + 1) * step
    before, here, after = match[:-2], match[1:-1], match[2:]
    peaks = np.flatnonzero((here > before) & (here >= after))
    if not len(peaks):
        return np.array([shifts[np.argmax(match)]])
    # A parabola through each peak gives its place and its height between the cells.
    tilt, bend = (after - before)[peaks] / 2, (2 * here - before - after)[peaks]
    places, heights = shifts[peaks + 1] + step * tilt / bend, here[peaks] + tilt**2 / bend / 2
    places = places[heights >= heights.max() - _AS_GOOD]
    return np.asarray(places[np.argsort(np.abs(places))])


def _rough_input(intervals: Intervals, encoder: Encoder) -> tuple[Floats, Floats]:
    usual = intervals.usual()
    return intervals.middle[usual], intervals.rough_input(encoder)[usual]


def _on_grid(time: Floats, values: Floats, step: float) -> Floats:
    """Means over cells of ``step`` seconds, the first of which has its middle at ``time[0]``."""
    running = np.append(0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2))
    edges = time[0] + (np.arange(max(int(np.ptp(time) / step), 2) + 1) - 0.5) * step
    edges = np.clip(edges, time[0], None)
    return np.asarray(np.diff(np.interp(edges, time, running)) / np.diff(edges))
