"""The same events reconstructed with the nominal profile and with the calibrated one.

`compare` makes the two reconstructions. `against_held_out` and `against_tone` add their errors
against a known input, from which come the SNR before and after.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from calibration import Fit, Setting
from calibration.fits.alignment import fit_sinusoid
from firmware_interface.model import Encoder, Events, Floats, Mask, Profile
from firmware_interface.model.sampler import longest_unbroken
from firmware_interface.support.errors import InputError
from station import metrics
from station.reconstruction import reconstruct
from station.reconstruction.coupling import remove_below_corner

_MAX_EVENTS = 6000  # that are reconstructed
_MAX_PERIODS = 6000  # Nyquist periods that are reconstructed
_OVERSAMPLING = 16  # times the bandwidth, for smooth curves
_MIN_POINTS = 64
# Of the error's power. An input with that much noise costs the SNR about a decibel.
_LIMITING_NOISE_SHARE = 0.25


class ErrorPair(NamedTuple):
    """A reconstruction less the known input, with the nominal and with the calibrated profile."""

    before: Floats
    after: Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    """Both reconstructions over the middle 80 % of a record, where the calibrated one is valid.

    Attributes:
        subject: What was reconstructed, in words such as "the unknown signal".
        before: The volts with the nominal profile; zeros if there is none that decodes.
        after: The volts with the calibrated profile.
        errors: Each of the two less the known input; None if the input is not known.
        scored: Marks the times that count in the SNR; None for all.
        input_noise: The rms volts of its own noise that the known input still has.
        remark: Any sentences that tell the user which errors count in the SNR.
    """

    subject: str
    time: Floats
    before: Floats
    after: Floats
    errors: ErrorPair | None = None
    scored: Mask | None = None
    input_noise: float = 0.0
    remark: str = ""

    @property
    def snr_before(self) -> float | None:
        return self._snr_db(self.before, self.errors.before) if self.errors else None

    @property
    def snr_after(self) -> float | None:
        return self._snr_db(self.after, self.errors.after) if self.errors else None

    @property
    def limited_by_input(self) -> bool:
        """Whether the known input's own noise makes the SNR only a lower bound."""
        if self.errors is None:
            return False
        return bool(self.input_noise**2 > _LIMITING_NOISE_SHARE * np.mean(self.errors.after**2))

    def _snr_db(self, estimate: Floats, error: Floats) -> float:
        """Return the SNR in dB. A DC level is no signal, but an error in it counts."""
        if self.scored is not None:
            estimate, error = estimate[self.scored], error[self.scored]
        return metrics.snr_db(estimate - error, estimate, count_dc=False)


def compare(
    events: Events, nominal: Profile | None, encoder: Encoder, fit: Fit, subject: str
) -> Comparison | None:
    """Reconstruct the middle of a record with the nominal circuit, and with ``encoder``.

    ``fit`` supplies the bandwidth and the clock. Return None if the events cannot be reconstructed:
    with no bandwidth, or too few of them.
    """
    bandwidth = fit.bandwidth or (nominal.bandwidth if nominal else None)
    if bandwidth is None or not len(events):
        return None
    if encoder.senses_change:  # its level is lost at a gap, and nothing after that is valid
        events = replace(longest_unbroken(events), past=None)
    events = _middle_of(events, bandwidth)
    # Both get the measured clock, or the comparison would show nothing but its drift.
    calibrated = Profile((encoder,), bandwidth, None, fit.clock_ppm)
    rate = _OVERSAMPLING * bandwidth
    try:
        after = reconstruct(events, calibrated, rate=rate, quiet=True)
    except InputError:
        return None
    before = None
    if nominal:
        with suppress(InputError):  # a nominal profile can be too wrong to decode with
            uncalibrated = replace(calibrated, channels=nominal.channels)
            before = reconstruct(events, uncalibrated, rate=rate, quiet=True)

    before_time = after.time if before is None else before.time
    time, in_before, in_after = np.intersect1d(before_time, after.time, return_indices=True)
    kept = after.valid[in_after]
    tenth = len(time) // 10
    kept[:tenth] = False
    kept[len(time) - tenth :] = False
    if np.count_nonzero(kept) < _MIN_POINTS:
        return None
    before_volts = np.zeros(len(time)) if before is None else before.value[in_before]
    return Comparison(subject, time[kept], before_volts[kept], after.value[in_after][kept])


def _middle_of(events: Events, bandwidth: float) -> Events:
    """Return as much of a record's middle as is quick to reconstruct."""
    middle = len(events) // 2
    reach = _MAX_PERIODS / (4 * bandwidth)
    first, last = np.searchsorted(events.since(int(events.ticks[middle])), [-reach, reach])
    return events[max(first, middle - _MAX_EVENTS // 2) : min(last, middle + _MAX_EVENTS // 2)]


def against_held_out(events: Events, nominal: Profile | None, fit: Fit) -> Comparison | None:
    """Compare with a recorded input, within the band and in the blocks that were held out."""
    held_out = fit.held_out
    assert held_out and fit.bandwidth
    # A long record is fitted in runs, and only those have a known input.
    traces = held_out.traces
    true_times = events.times * (1 / (1 + fit.clock_ppm * 1e-6))
    first, last = np.searchsorted(true_times, [traces[0].start, traces[-1].stop])
    if last - first > 2 * _MAX_EVENTS:
        middle = traces[len(traces) // 2]
        first, last = np.searchsorted(true_times, [middle.start, middle.stop])
    subject = "a third of the record, which a trial fit left out"
    remark = "Only errors within the band count."
    if fit.encoder.senses_change:
        remark += " An offset and a steady drift do not, since this encoder cannot see the level."
    whole = compare(events[first:last], nominal, held_out.encoder, fit, subject)
    if whole is None:
        return None

    truth = held_out.input_at(whole.time)
    is_known = np.isfinite(truth)
    time, truth = whole.time[is_known], truth[is_known]
    before, after = whole.before[is_known], whole.after[is_known]
    scored = held_out.covers(time)
    if np.count_nonzero(scored) < _MIN_POINTS:
        return None
    if held_out.encoder.senses_change:
        before = truth + _without_a_line(time, before - truth)
        after = truth + _without_a_line(time, after - truth)
    corner = held_out.encoder.input_corner
    errors = ErrorPair(
        _within_band(time, before - truth, fit.bandwidth, corner),
        _within_band(time, after - truth, fit.bandwidth, corner),
    )
    return Comparison(subject, time, before, after, errors, scored, held_out.noise, remark)


def against_tone(comparison: Comparison, tone: Setting, level_is_unknown: bool) -> Comparison:
    """Add the errors against a generator's tone, of which only the phase is fitted."""
    angle = 2 * np.pi * tone.frequency * comparison.time

    def error_of(estimate: Floats) -> Floats:
        cosine, sine, _ = fit_sinusoid(angle, estimate)
        truth = tone.level + tone.amplitude * np.cos(angle - np.arctan2(sine, cosine))
        error = np.asarray(estimate - truth)
        return _without_a_line(comparison.time, error) if level_is_unknown else error

    errors = ErrorPair(error_of(comparison.before), error_of(comparison.after))
    return replace(comparison, errors=errors)


def _within_band(time: Floats, error: Floats, bandwidth: float, corner: float) -> Floats:
    """Return an error without what lies above the band, or far below a capacitor's corner.

    ``time`` is the reconstruction's even grid, with holes where it was not valid.
    """
    rate = _OVERSAMPLING * bandwidth
    indices = np.rint((time - time[0]) * rate).astype(np.int64)
    count = indices[-1] + 1
    if corner:
        even = remove_below_corner(np.interp(range(count), indices, error), rate, corner)
    else:
        even = np.zeros(count)
        even[indices] = error
    cosines = dct(even)
    cosines[2 * len(even) // _OVERSAMPLING + 1 :] = 0
    return np.asarray(idct(cosines)[indices])


def _without_a_line(time: Floats, error: Floats) -> Floats:
    """Take out the level that a delta modulator cannot know, and that level's steady drift."""
    return np.asarray(error - np.polynomial.Polynomial.fit(time, error, 1)(time))
