"""Placing an input in time against the events, closely enough for a fit to take over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.signal import correlate

from calibration.solver.intervals import Intervals
from firmware_interface.model import Encoder, Floats, Waveform
from firmware_interface.support.errors import InputError

MAX_CLOCK_ERROR = 0.03
_MAX_CELLS = 1 << 21
_PADDING = 16
_AS_GOOD = 0.002  # correlations this near the best are repeats of a periodic input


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
    return float(np.arctan2(odd, even) / omega)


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
    if encoder.sign_key and -match.min() > match.max() + 5 * _AS_GOOD:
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
