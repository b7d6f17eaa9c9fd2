"""The same events reconstructed with the nominal profile and with the calibrated one."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calibration import Fit, Setting
from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.support.errors import InputError
from station import metrics
from station.reconstruction import reconstruct

_MAX_EVENTS = 6000
_MAX_PERIODS = 6000  # Nyquist periods
_OVERSAMPLING = 16  # times the bandwidth, for smooth curves
_MIN_POINTS = 64


@dataclass(frozen=True, eq=False)
class Comparison:
    """Both reconstructions over the middle 80 % of a record, where they are valid.

    Attributes:
        subject: What the record is, in words.
        errors: Each one less the known input; None if the input is not known.
    """

    subject: str
    time: Floats
    before: Floats
    after: Floats
    errors: tuple[Floats, Floats] | None = None

    @property
    def snr_before(self) -> float | None:
        return self.errors and self._snr(self.before, self.errors[0])

    @property
    def snr_after(self) -> float | None:
        return self.errors and self._snr(self.after, self.errors[1])

    @property
    def limited_by_input(self) -> bool:
        return bool(self.errors and metrics.mostly_white(self.errors[1]))

    @staticmethod
    def _snr(estimate: Floats, error: Floats) -> float:
        """A DC level is no signal, unless there is no other. An error in it still counts."""
        truth = estimate - error
        level = truth.mean() if truth.std() > 0.01 * abs(truth.mean()) else 0.0
        return metrics.snr_db(truth - level, estimate - level)


def compare(events: Events, nominal: Profile, fit: Fit, subject: str) -> Comparison | None:
    """None if the events cannot be reconstructed: with no bandwidth, or too few of them."""
    if nominal.bandwidth is None or not len(events):
        return None
    half, reach = len(events) // 2, _MAX_PERIODS / (4 * nominal.bandwidth)
    first, last = np.searchsorted(events.since(int(events.ticks[half])), [-reach, reach])
    part = events[max(first, half - _MAX_EVENTS // 2) : min(last, half + _MAX_EVENTS // 2)]
    # Both get the measured clock, or the comparison would show nothing but its drift.
    before = replace(nominal, clock_ppm=fit.clock_ppm, calibration={})
    after, rate = replace(before, channels=(fit.encoder,)), _OVERSAMPLING * nominal.bandwidth
    try:
        new = old = reconstruct(part, after, rate=rate, quiet=True)
        with suppress(InputError):  # a nominal profile can be too wrong to decode with
            old = reconstruct(part, before, rate=rate, quiet=True)
    except InputError:
        return None
    time, here, there = np.intersect1d(old.time, new.time, return_indices=True)
    kept = new.valid[there]
    kept[: len(time) // 10] = kept[len(time) - len(time) // 10 :] = False
    if np.count_nonzero(kept) < _MIN_POINTS:
        return None
    earlier = old.value[here][kept] * (old is not new)
    return Comparison(subject, time[kept], earlier, new.value[there][kept])


def against_waveform(comparison: Comparison, waveform: Waveform) -> Comparison | None:
    """With the errors against a recorded input, on the reconstructions' time axis."""
    first, last = np.searchsorted(waveform.time, comparison.time[[0, -1]])
    near = waveform[max(int(first) - 20, 0) : int(last) + 20]
    if len(near) < 2:
        return None
    near = near[:: max(len(near) // (8 * len(comparison.time)), 1)]
    truth = near[near.valid].at(comparison.time)
    known = np.isfinite(truth) & (np.interp(comparison.time, near.time, near.valid) == 1)
    if np.count_nonzero(known) < _MIN_POINTS or not truth[known].any():
        return None
    before, after, truth = comparison.before[known], comparison.after[known], truth[known]
    errors = before - truth, after - truth
    return Comparison(comparison.subject, comparison.time[known], before, after, errors)


def against_tone(comparison: Comparison, tone: Setting) -> Comparison:
    """With the errors against a generator's tone, of which only the phase is fitted."""
    angle = 2 * np.pi * tone.frequency * comparison.time
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])

    def error(estimate: Floats) -> Floats:
        even, odd, _ = np.linalg.lstsq(basis, estimate)[0]
        truth = tone.level + tone.amplitude * np.cos(angle - np.arctan2(odd, even))
        return np.asarray(estimate - truth)

    return replace(comparison, errors=(error(comparison.before), error(comparison.after)))
