"""Placing an input in time against the events, closely enough for a fit to take over.

All of this works on `Intervals.rough_input`, which estimates the input from the event rate and
needs no fitted key. Its correlation with the known input shows the sign, the lag and the shift.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.signal import correlate
from scipy.stats import rankdata

from calibration.fits.set_up import MAX_CLOCK_ERROR, SetUp
from calibration.solver.intervals import Intervals
from calibration.solver.parameters import may_invert
from calibration.solver.problem import Measurement
from firmware_interface.model import Encoder, Floats, Waveform, format_si
from firmware_interface.model.completion import Miscount
from firmware_interface.support.errors import InputError

_MIN_CORRELATION = 0.3  # above this, the events are taken to follow the input
_CORRELATED_INTERVALS = 1500  # about so many are used to find the lag
_MAX_LAG = 8.0  # Nyquist periods by which events on the input's clock may be late
_MAX_LAGS_PER_SIDE = 48
_MAX_LEAD = 0.45  # radians of the input's highest frequency, by which a capacitor may lead
_MIN_VOTING_RUN = 8  # regular intervals in a row; fewer cannot show which edges are the rising ones
_PADDING = 16  # a tone's record is padded to so many times its length, to find its frequency
_MAX_CELLS = 1 << 21  # of the grid on which a shift is sought
_REPEAT_MARGIN = 0.002  # correlations this near to the best are repeats of a periodic input
_INVERTED_OR_LATE = (
    "The input repeats, so the fit cannot tell an inversion from a delay of half a period. The "
    "sign may be wrong. Calibrate on several tones."
)


@dataclass(frozen=True)
class Alignment:
    """Some measurements read as one kind, with the input's sign and lag as the events show them.

    Attributes:
        encoder: The circuit to start from, inverted if need be.
        set_up: The measurements, with the lag that was found.
        correlation: The correlation of the event rate with the input.
        notes: What the user should know about how the input was placed.
    """

    encoder: Encoder
    set_up: SetUp
    correlation: float
    notes: tuple[str, ...] = ()

    @property
    def follows(self) -> bool:
        """Whether the events follow the input well enough for a fit."""
        return self.correlation > _MIN_CORRELATION

    def require_following(self, advice: str) -> None:
        """Raise `InputError` where free keys would be fitted to nothing but noise."""
        if self.correlation < -_MIN_CORRELATION:
            raise InputError(
                "The calibration failed: the rate falls as the input rises, and this model has no "
                "negative gain. Use --model auto, or change the input's sign."
            )
        if not self.follows:
            raise InputError(
                "The calibration failed: the events do not follow the input. A fit would explain "
                f"under 1 dB of it, and 10 dB are needed. {advice}"
            )


def align(encoder: Encoder, set_up: SetUp, model: str, seek_lag: bool) -> Alignment:
    """Find the sign, and with ``seek_lag`` the lag, at which the events follow the input best."""
    top_hz = max(measurement.stimulus.top_hz for measurement in set_up.measurements)
    top_hz = top_hz or set_up.bandwidth
    lags = _trial_lags(top_hz, set_up.bandwidth) if seek_lag else np.zeros(1)
    correlations = _correlations_by_lag(encoder, set_up, lags)

    size = np.abs(correlations)
    if size.any():
        is_peak = (size >= np.roll(size, 1)) & (size >= np.roll(size, -1))
        # An input that repeats has many peaks, which the coarse steps make unequal.
        peaks = np.flatnonzero(is_peak & (size > 0.9 * size.max()))
    else:
        peaks = np.array([len(lags) // 2])
    # A circuit can be late by any part of a cycle, but early only by a capacitor's slight lead.
    angles = 2 * np.pi * top_hz * lags
    possible_peaks = [peak for peak in peaks if angles[peak] >= -_MAX_LEAD] or list(peaks)
    best = int(min(possible_peaks, key=lambda peak: abs(lags[peak])))
    both_signs_fit = np.ptp(np.sign(correlations[peaks])) > 0
    notes = (_INVERTED_OR_LATE,) if both_signs_fit and abs(angles[best]) > _MAX_LEAD else ()

    lag, correlation = float(lags[best]), float(correlations[best])
    if 0 < best < len(lags) - 1:  # a parabola gives the peak's place between the steps
        before, here, after = size[best - 1 : best + 2]
        offset = (after - before) / 2 / max(2 * here - before - after, 1e-12)
        lag += float(offset * (lags[1] - lags[0]))
    if correlation < 0 and may_invert(encoder, model):
        encoder, correlation = encoder.with_inverted_input(), -correlation
    return Alignment(encoder, replace(set_up, lag=lag), correlation, notes)


def _trial_lags(top_hz: float, bandwidth: float) -> Floats:
    """Return even lags about zero, in seconds, at least 16 to a cycle of the fastest input."""
    max_lag = _MAX_LAG / (2 * bandwidth)
    step = min(1 / (16 * top_hz), max_lag / 4)
    count = min(round(max_lag / step), _MAX_LAGS_PER_SIDE)
    return np.linspace(-count * step, count * step, 2 * count + 1)


def _correlations_by_lag(encoder: Encoder, set_up: SetUp, lags: Floats) -> Floats:
    """Return the correlation of the event rate with the input as it was each lag earlier."""
    stride = set_up.interval_count // _CORRELATED_INTERVALS | 1  # odd, to meet both edges
    rough_parts, known_parts = [], []
    for measurement in set_up.measurements:
        intervals = measurement.intervals
        chosen = np.flatnonzero(intervals.usual())[::stride]
        rough_parts.append(intervals.rough_input(encoder)[chosen])
        times = intervals.middle[chosen] - lags[:, None]
        known_parts.append(_sensed_input(encoder, measurement, set_up, times))
    rough, known = np.concatenate(rough_parts), np.hstack(known_parts)
    # Ranks withstand wild intervals, and values withstand a record that is mostly silence.
    of_ranks = _correlations(rankdata(rough), rankdata(known, axis=1))
    of_values = _correlations(rough, known)
    return max(of_ranks, of_values, key=lambda correlations: np.abs(correlations).max())


def _correlations(signal: Floats, rows: Floats) -> Floats:
    """Return a signal's correlation with each row, which is zero where either is constant."""
    if len(signal) < 2 or not np.ptp(signal):
        return np.zeros(len(rows))
    signal = signal - signal.mean()
    centred = rows - rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(signal) * np.linalg.norm(centred, axis=1)
    return np.asarray(centred @ signal / np.where(np.ptp(rows, axis=1) > 0, norms, np.inf))


def _sensed_input(
    encoder: Encoder, measurement: Measurement, set_up: SetUp, times: Floats
) -> Floats:
    """Return the input, or its slope if the kind senses that, at times of the board's clock."""
    expected, stimulus = set_up.expected, measurement.stimulus
    times = times / (1 + expected["clock_ppm"] * 1e-6) - measurement.shift_in(expected)
    if encoder.senses_change:
        return stimulus.filtered(lambda s: s)(times)
    level = 0.0 if set_up.corner else stimulus.level
    return stimulus.filtered(np.ones_like)(times) + level


def find_miscounts(encoder: Encoder, set_up: SetUp) -> tuple[Miscount, ...]:
    """Return where the known input shows that edges with no polarity lack one, or have one more.

    Each such place swaps all later edges, and leaves an irregular interval. Between two of those,
    the sign of the correlation shows whether the edges are the same way round as before.
    """
    miscounts = []
    last_correlation = 0.0
    for measurement in set_up.measurements:
        intervals = measurement.intervals
        rough = intervals.rough_input(encoder)
        known = _sensed_input(encoder, measurement, set_up, intervals.middle)
        breaks = ~intervals.usual() | np.append(False, ~intervals.joined)
        for run in np.split(np.arange(len(intervals)), np.flatnonzero(breaks)):
            regular = run[1:]  # each run begins with its irregular interval
            if len(regular) < _MIN_VOTING_RUN:
                continue
            correlation = float(_correlations(rough[regular], known[None, regular])[0])
            if abs(correlation) > 2 * _MIN_CORRELATION:
                if correlation * last_correlation < 0:
                    miscounts.append(Miscount(int(intervals.number[regular[0]]), 1))
                last_correlation = correlation
    return tuple(miscounts)


class Tone(NamedTuple):
    """The intervals that a generator's sine caused, and the frequency that it was set to."""

    intervals: Intervals
    frequency: float


def find_clock(tones: Sequence[Tone], encoder: Encoder, nominal_ppm: float) -> float:
    """Return the clock's error, in ppm, at which the event rates hold most of the tones' power."""
    most_cycles = max(np.ptp(tone.intervals.start) * tone.frequency for tone in tones)
    errors = np.arange(-MAX_CLOCK_ERROR, MAX_CLOCK_ERROR, 1 / (_PADDING * max(most_cycles, 100)))
    errors += nominal_ppm * 1e-6
    power = np.zeros(len(errors))
    for intervals, frequency in tones:
        step = 1 / (8 * frequency)
        values = _cell_means(*_usual_rough_input(intervals, encoder), step)
        size = next_fast_len(_PADDING * len(values))
        spectrum = np.abs(rfft(values - values.mean(), size)) ** 2
        bins = frequency / (1 + errors) * size * step
        power += np.interp(bins, np.arange(len(spectrum)), spectrum)
    return float(errors[np.argmax(power)] * 1e6)


def find_peak(tone: Tone, encoder: Encoder, clock_ppm: float) -> float:
    """Return a time, in true seconds, at which the tone is at its highest."""
    time, values = _usual_rough_input(tone.intervals, encoder)
    omega = 2 * np.pi * tone.frequency
    cosine, sine, _ = fit_sinusoid(omega * time / (1 + clock_ppm * 1e-6), values)
    lead = np.pi / 2 if encoder.senses_change else 0.0  # of a slope over its sine
    return float((np.arctan2(sine, cosine) + lead) / omega)


def fit_sinusoid(angle: Floats, values: Floats) -> Floats:
    """Return ``a``, ``b`` and ``c`` of the ``a cos(angle) + b sin(angle) + c`` that fits best."""
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    return np.asarray(np.linalg.lstsq(basis, values)[0])


def find_shifts(intervals: Intervals, encoder: Encoder, waveform: Waveform) -> Floats:
    """Return the seconds to add to the waveform's times, so that it matches the events.

    For an input that repeats, several shifts fit alike. The smallest comes first.
    """
    time, rough_input = _usual_rough_input(intervals, encoder)
    step = float(np.median(intervals.length)) / 2
    if max(np.ptp(time), np.ptp(waveform.time)) > _MAX_CELLS * step:
        raise InputError(
            f"A shift is sought in records of up to {format_si(_MAX_CELLS * step, 's', 3)} at this "
            "event rate. Cut the events and the waveform to the part that they share."
        )
    rough = _cell_means(time, rough_input, step)
    known = _cell_means(waveform.time, waveform.value, step)
    if encoder.senses_change:
        known = np.gradient(known)
    correlation = _sliding_correlation(rough - rough.mean(), known - known.mean())
    # The input may be inverted. But an inverted sine is only a shifted one, so an inversion is
    # believed only if it fits clearly better.
    can_invert = encoder.with_inverted_input() != encoder
    if can_invert and -correlation.min() > correlation.max() + 5 * _REPEAT_MARGIN:
        correlation = -correlation

    shifts = time[0] - waveform.time[0] + (np.arange(len(correlation)) - len(known) + 1) * step
    before, here, after = correlation[:-2], correlation[1:-1], correlation[2:]
    peaks = np.flatnonzero((here > before) & (here >= after))
    if not len(peaks):
        return np.array([shifts[np.argmax(correlation)]])
    # A parabola through each peak gives its place and its height between the cells.
    tilt = (after - before)[peaks] / 2
    bend = (2 * here - before - after)[peaks]
    heights = here[peaks] + tilt**2 / bend / 2
    peak_shifts = shifts[peaks + 1] + step * tilt / bend
    best_shifts = peak_shifts[heights >= heights.max() - _REPEAT_MARGIN]
    return np.asarray(best_shifts[np.argsort(np.abs(best_shifts))])


def _sliding_correlation(rough: Floats, known: Floats) -> Floats:
    """Return the correlation of two signals over their overlap, for every shift between them.

    It is zero where they overlap by less than a third of the shorter one.
    """

    def sums(rough_power: int, known_power: int) -> Floats:
        return np.asarray(correlate(rough**rough_power, known**known_power, method="fft"))

    count = np.maximum(np.rint(sums(0, 0)), 1)
    rough_sum, known_sum = sums(1, 0), sums(0, 1)
    variances = (sums(2, 0) - rough_sum**2 / count) * (sums(0, 2) - known_sum**2 / count)
    # The floor keeps two silences from matching perfectly.
    floor = 1e-4 * count**2 * rough.var() * known.var()
    if not floor.all():
        raise InputError(
            "The input or the events' rate is constant, so no shift between them can be found. "
            "Use an input that varies."
        )
    covariance = sums(1, 1) - rough_sum * known_sum / count
    correlation = covariance / np.sqrt(np.maximum(variances, floor))
    correlation[count < min(len(rough), len(known)) / 3] = 0
    return np.asarray(correlation)


def _usual_rough_input(intervals: Intervals, encoder: Encoder) -> tuple[Floats, Floats]:
    """Return the middle of each usual interval, and the rough input there."""
    usual = intervals.usual()
    return intervals.middle[usual], intervals.rough_input(encoder)[usual]


def _cell_means(time: Floats, values: Floats, step: float) -> Floats:
    """Return means over cells of ``step`` seconds. The first cell's middle is at ``time[0]``."""
    integral = np.append(0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2))
    edges = time[0] + (np.arange(max(int(np.ptp(time) / step), 2) + 1) - 0.5) * step
    edges = np.clip(edges, time[0], None)
    return np.asarray(np.diff(np.interp(edges, time, integral)) / np.diff(edges))
