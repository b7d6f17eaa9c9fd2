"""The same events reconstructed with the nominal profile and with the calibrated one."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct, idct

from calibration import Fit, Setting
from firmware_interface.model import Encoder, Events, Floats, Mask, Profile
from firmware_interface.model.sampler import longest_unbroken
from firmware_interface.support.errors import InputError
from station import metrics
from station.reconstruction import reconstruct
from station.reconstruction.coupling import without_the_slowest

_MAX_EVENTS = 6000
_MAX_PERIODS = 6000  # Nyquist periods
_OVERSAMPLING = 16  # times the bandwidth, for smooth curves
_MIN_POINTS = 64
_LIMITING = 0.25  # of the error's power: an input's noise that costs the SNR about a decibel


@dataclass(frozen=True, eq=False)
class Comparison:
    """Both reconstructions over the middle 80 % of a record, where they are valid.

    Attributes:
        subject: What the record is, in words.
        errors: Each one less the known input; None if the input is not known.
        scored: The times that count in the SNR; None for all.
        input_noise: The rms volts of its own noise that the known input still has.
    """

    subject: str
    time: Floats
    before: Floats
    after: Floats
    errors: tuple[Floats, Floats] | None = None
    scored: Mask | None = None
    input_noise: float = 0.0

    @property
    def snr_before(self) -> float | None:
        return self.errors and self._snr(self.before, self.errors[0])

    @property
    def snr_after(self) -> float | None:
        return self.errors and self._snr(self.after, self.errors[1])

    @property
    def limited_by_input(self) -> bool:
        """Whether the known input's own noise makes the SNR only a lower bound."""
        return bool(self.errors and self.input_noise**2 > _LIMITING * np.mean(self.errors[1] ** 2))

    def _snr(self, estimate: Floats, error: Floats) -> float:
        """Return the SNR in dB. A DC level is no signal, but an error in it counts."""
        if self.scored is not None:
            estimate, error = estimate[self.scored], error[self.scored]
        return metrics.snr_db(estimate - error, estimate, count_dc=False)


def compare(
    events: Events, nominal: Profile | None, encoder: Encoder, fit: Fit, subject: str
) -> Comparison | None:
    """Reconstruct the middle of a record with the nominal circuit, and with ``encoder``.

    Return None if the events cannot be reconstructed: with no bandwidth, or too few of them.
    """
    bandwidth = fit.bandwidth or (nominal.bandwidth if nominal else None)
    if bandwidth is None or not len(events):
        return None
    if encoder.senses_change:  # its level is lost at a gap, and nothing after that is valid
        events = replace(longest_unbroken(events), past=None)
    half, reach = len(events) // 2, _MAX_PERIODS / (4 * bandwidth)
    first, last = np.searchsorted(events.since(int(events.ticks[half])), [-reach, reach])
    part = events[max(first, half - _MAX_EVENTS // 2) : min(last, half + _MAX_EVENTS // 2)]
    # Both get the measured clock, or the comparison would show nothing but its drift.
    after, rate = Profile((encoder,), bandwidth, None, fit.clock_ppm), _OVERSAMPLING * bandwidth
    try:
        new = old = reconstruct(part, after, rate=rate, quiet=True)
        if nominal:
            with suppress(InputError):  # a nominal profile can be too wrong to decode with
                before = replace(after, channels=nominal.channels)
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


def against_held_out(events: Events, nominal: Profile | None, fit: Fit) -> Comparison | None:
    """Return the errors against a recorded input, within the band, where the fit did not look."""
    held_out, scale = fit.held_out, 1 / (1 + fit.clock_ppm * 1e-6)
    assert held_out and fit.bandwidth
    # A long record is fitted in runs, and only those have a known input.
    traces, times = held_out.traces, events.times * scale
    middle = traces[len(traces) // 2]
    first, last = np.searchsorted(times, [traces[0].start, traces[-1].stop])
    if last - first > 2 * _MAX_EVENTS:
        first, last = np.searchsorted(times, [middle.start, middle.stop])
    subject = "of a third of the record that was held out of a fit, within the band"
    subject += ", a straight line apart" * fit.encoder.senses_change
    found = compare(events[first:last], nominal, held_out.encoder, fit, subject)
    if found is None:
        return None
    truth = held_out.input_at(found.time)
    known = np.isfinite(truth)
    time, before, after, truth = (x[known] for x in (found.time, found.before, found.after, truth))
    if np.count_nonzero(scored := held_out.covers(time)) < _MIN_POINTS:
        return None
    rate = _OVERSAMPLING * fit.bandwidth
    places = np.rint((time - time[0]) * rate).astype(np.int64)

    def in_band(error: Floats) -> Floats:
        even = np.zeros(places[-1] + 1)
        even[places] = error
        if corner := held_out.encoder.input_corner:
            even = without_the_slowest(np.interp(range(len(even)), places, error), rate, corner)
        cosines = dct(even)
        cosines[2 * len(even) // _OVERSAMPLING + 1 :] = 0
        return np.asarray(idct(cosines)[places])

    if held_out.encoder.senses_change:
        before, after = (truth + _without_a_line(time, each - truth) for each in (before, after))
    errors = in_band(before - truth), in_band(after - truth)
    return Comparison(subject, time, before, after, errors, scored, held_out.noise)


def _without_a_line(time: Floats, error: Floats) -> Floats:
    """Take out the level that a delta modulator cannot know, and that level's steady drift."""
    return np.asarray(error - np.polynomial.Polynomial.fit(time, error, 1)(time))


def against_tone(comparison: Comparison, tone: Setting, knows_the_level: bool = True) -> Comparison:
    """With the errors against a generator's tone, of which only the phase is fitted."""
    angle = 2 * np.pi * tone.frequency * comparison.time
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])

    def error(estimate: Floats) -> Floats:
        even, odd, _ = np.linalg.lstsq(basis, estimate)[0]
        truth = tone.level + tone.amplitude * np.cos(angle - np.arctan2(odd, even))
        error = np.asarray(estimate - truth)
        return error if knows_the_level else _without_a_line(comparison.time, error)

    return replace(comparison, errors=(error(comparison.before), error(comparison.after)))
