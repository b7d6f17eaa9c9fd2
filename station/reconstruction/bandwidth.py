"""Finding the bandwidth of the input from the events, for ``bandwidth="auto"``.

A few excerpts of the record are first decoded in the widest band that their events can carry. Noise
and rounding then form a floor that never falls with frequency, and the signal ends where its
spectrum meets that floor. A narrower band gives a cleaner floor, so this is repeated. If a band
leaves a clearly larger residual, it has cut into the signal, and is widened again.

A short burst of a faster signal can lie between the excerpts. So the whole record is then decoded
in the band that was found. If the residual stands out at some place, the band is widened to suit
it.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from firmware_interface.model import Encoder, Events, Floats, Profile, Waveform, require_profile
from firmware_interface.model.sampler import counted_edges, split_channels
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError
from station.reconstruction import options
from station.reconstruction.engine.nearby import uniform_filter1d
from station.reconstruction.result import CompletedRecord, Reconstruction

PAUSE = 100  # times the mean interval: a longer one does not count towards the rate of events

_MIN_DENSITY = 1.1  # of the widest band that is tried
_MIN_INTERVALS = 50  # a channel needs more than this for its rate to count
_MAX_ROUNDS = 7  # of narrowing, and of widening

# The excerpts
_EXCERPT_EVENTS = 4096  # for each channel
_LOOKED_AT_ONE_IN = 16  # the excerpts are about one part in so many of a record
_MIN_EXCERPTS = 2
_MAX_EXCERPTS = 8
_MIN_EXCERPT_VALUES = 2048  # in a decoded excerpt, which resolve the band to 1 %

# Narrowing
_MAX_NARROWING = 8  # the most by which the band shrinks in a round; the excerpts grow by as much
_TRIAL_MARGIN = 1.25  # the next band to try is this times the estimated edge
_MAX_TRIAL_SHARE = 0.9  # of the band: a trial must be narrower than this to be worth decoding
_ALIASED_TRIAL = 0.8  # of the band: where aliases may hide the edge, a wider trial is halved
_MAX_INVALID_SHARE = 0.02  # of an excerpt's values: more suggests too few events for the band
_MAX_NOISE_RISE = 1.5  # a trial whose residual rises by more has cut into the signal
_NEGLIGIBLE_RESIDUAL = 1e-7  # a rise this small is only rounding
_FINAL_MARGIN = 1.01  # the answer is this times the estimated edge
_MIN_ASSUMED_DENSITY = 1.05  # keeps the share of the noise that is outside the band above zero

# The spectrum
_KAISER_BETA = 18.0
_LOBE_BINS = 6  # the window spreads a line over so many bins to each side
_MAX_END_VALUES = 64  # that are left off at each end of an excerpt
_MIN_OVER_FLOOR = 30.0  # times the floor's power: a bin above this holds signal
_LOWEST_FLOOR = 1e-13  # of the strongest line's power; the engine's own floor lies below

# Bursts
_CHUNK_EVENTS = 1 << 18  # of a long record that are checked at a time
_BURST_SAMPLES = 16  # over which the residual's power is averaged
_BURST_RATIO = 30.0  # times the usual power of the residual, which noise never reaches so averaged
_BURST_EVENTS = 1024  # for each channel, that are looked at around a burst
_WIDENING = 1.15  # from one band that is tried there to the next, which costs 0.6 dB of noise


def bandwidth_of(record: Events | Iterable[Events], profile: Profile, word: str = "auto") -> float:
    """Return the bandwidth in Hz that the signal fills, in a record or in its successive blocks.

    ``word`` is the text that the user gave in place of a number. It is refused unless it is "auto".
    """
    if word.lower() != "auto":
        raise InputError(f"The bandwidth is {word!r}. Give a number of hertz, or 'auto'.")
    profile = replace(require_profile(profile), bandwidth=None)
    bandwidth = 0.0
    for events in _overlapping_chunks([record] if isinstance(record, Events) else record):
        if not bandwidth:
            bandwidth = _bandwidth_of_excerpts(events, profile)
        bandwidth = _widen_for_bursts(bandwidth, events, profile)
    return bandwidth


def channel_intervals(events: Events, profile: Profile) -> Iterator[tuple[Encoder, Floats]]:
    """Yield each channel's encoder, and the seconds between those events that it makes use of."""
    by_channel = split_channels(events, len(profile.channels))
    for channel_events, encoder in zip(by_channel, profile.channels, strict=True):
        yield encoder, np.diff(counted_edges(channel_events, encoder).ticks) * events.tick


def _widest_bandwidth(events: Events, profile: Profile) -> float:
    """Return the widest band that the events can carry, from their rate of independent samples."""
    sample_rate = 0.0
    for encoder, intervals in channel_intervals(events, profile):
        if len(intervals):
            intervals = intervals[(intervals > 0) & (intervals < PAUSE * intervals.mean())]
        if len(intervals) > _MIN_INTERVALS:
            # Some kinds give one independent sample for each whole period, of two intervals.
            by_periods = encoder.intervals_per_sample == 2 and (
                encoder.clocked or not encoder.idle_rate
            )
            sample_rate += 1 / intervals.mean() / (2 if by_periods else 1)
    if not sample_rate:
        raise InputError("There are too few events to find the band. Give the bandwidth in Hz.")
    rate_per_source = sample_rate / int(np.linalg.matrix_rank(profile.mixing_matrix))
    return rate_per_source / (2 * _MIN_DENSITY)


def _as_record(events: Events, profile: Profile, bandwidth: float) -> CompletedRecord:
    """Take some events as a record of their own, since no sign or level changes their band."""
    task = options.task_for_profile(profile, bandwidth=bandwidth)
    return CompletedRecord.of_events(task, replace(events, past=None))


def _bandwidth_of_excerpts(events: Events, profile: Profile) -> float:
    """Return the highest frequency that stands clear of the noise in a few excerpts."""
    excerpt_size = _EXCERPT_EVENTS * len(profile.channels)
    middles = _excerpt_middles(len(events), excerpt_size)
    excerpts = _excerpts(events, middles, excerpt_size)
    # An ASDM's jitter falls towards half its event rate, and must not pass for a signal's edge.
    noise_falls = len(profile.channels) == 1 and profile.encoder.alternates

    bandwidth = widest = min(_widest_bandwidth(excerpt, profile) for excerpt in excerpts)
    results = _decode(excerpts, profile, bandwidth)
    edge = bandwidth * _filled_share(results, noise_falls)
    for _ in range(_MAX_ROUNDS):
        trial = max(_TRIAL_MARGIN * edge, bandwidth / _MAX_NARROWING)
        # Where the events are too few for this band at times, their aliases hide the edge.
        may_alias = bandwidth == widest or any(
            np.mean(~result.valid) > _MAX_INVALID_SHARE for result in results
        )
        if may_alias and trial > _ALIASED_TRIAL * bandwidth:
            trial = bandwidth / 2
        while trial < _MAX_TRIAL_SHARE * bandwidth:
            trial_results = _decode(excerpts, profile, trial)
            max_noise = _MAX_NOISE_RISE * _noise_level(results, noise_falls) + _NEGLIGIBLE_RESIDUAL
            if _noise_level(trial_results, noise_falls) < max_noise:
                break
            # The trial has cut into the signal, so the estimated edge was wrong. Go halfway back.
            trial = (trial * bandwidth) ** 0.5
            edge = bandwidth
        else:  # no clearly narrower band holds the signal
            break
        bandwidth, results = trial, trial_results
        # A narrower band needs longer excerpts to be resolved, and decodes them more quickly.
        if len(results[0]) < _MIN_EXCERPT_VALUES and len(excerpts[0]) < len(events):
            excerpt_size *= _MAX_NARROWING
            excerpts = _excerpts(events, middles, excerpt_size)
            results = _decode(excerpts, profile, bandwidth)
        edge = bandwidth * _filled_share(results, noise_falls)
    return round_to_digits(min(_FINAL_MARGIN * edge, bandwidth), 3)


def _excerpt_middles(event_count: int, excerpt_size: int) -> list[int]:
    """Return the index of the middle event of each of a few evenly spread excerpts."""
    count = event_count // (_LOOKED_AT_ONE_IN * excerpt_size)
    count = min(max(count, _MIN_EXCERPTS), _MAX_EXCERPTS)
    return [(2 * index + 1) * event_count // (2 * count) for index in range(count)]


def _excerpts(events: Events, middles: list[int], size: int) -> list[Events]:
    """Return ``size`` events around each middle, or the whole record if that is little more."""
    if len(events) <= (len(middles) + 1) * size:
        return [events]
    return [events[middle - size // 2 : middle + size // 2] for middle in middles]


def _decode(excerpts: list[Events], profile: Profile, bandwidth: float) -> list[Reconstruction]:
    return [_as_record(excerpt, profile, bandwidth).result(quiet=True) for excerpt in excerpts]


def _noise_level(results: list[Reconstruction], noise_falls: bool) -> float:
    """Return the largest residual, scaled up by the share of the noise that the band takes in.

    For pure noise the figure is then the same in any band.
    """
    density = np.maximum([result.diagnosis.density for result in results], _MIN_ASSUMED_DENSITY)
    share_outside = 1 - 1 / density
    if noise_falls:
        share_outside -= np.sin(np.pi / density) / np.pi
    return float(np.max([result.diagnosis.residual for result in results] / np.sqrt(share_outside)))


def _filled_share(results: list[Reconstruction], noise_falls: bool) -> float:
    """Return the largest share of the band that any source fills in any excerpt."""
    first = results[0]  # whose noise stands for that of all, since sigma is costly
    assert first.sigma is not None
    noise_variances = np.median(first.sigma.reshape(first.columns.shape), axis=0) ** 2
    return max(
        _share_filled_by(result, source, variance, noise_falls)
        for result in results
        for source, variance in enumerate(noise_variances)
    )


def _share_filled_by(
    result: Reconstruction, source: int, noise_variance: float, noise_falls: bool
) -> float:
    """Return the share of the band up to the last bin in which a source stands above the floor."""
    from scipy.ndimage import median_filter

    end_count = min(len(result) // 10, _MAX_END_VALUES)
    inner = result[end_count : len(result) - end_count]
    size = min(len(inner), max(len(inner) // 6, _MIN_EXCERPT_VALUES)) // 4 * 4
    if size < 16 * _LOBE_BINS:  # the band would be under four lobes wide
        return 1.0
    power, variance = _spectrum_in_band(inner, source, size)
    noise_power = noise_variance * (power.sum() / (variance + 1e-300))
    if noise_falls:  # make that noise flat
        density = max(result.diagnosis.density, _MIN_ASSUMED_DENSITY)
        power /= 1 + np.cos(np.pi / density * np.arange(len(power)) / len(power))

    odd_width = max(size // 64, 3 * _LOBE_BINS) | 1
    without_lines = median_filter(power, odd_width, mode="reflect")
    lowest_above = np.minimum.accumulate(without_lines[::-1])[::-1]
    floor = np.maximum(lowest_above, _LOWEST_FLOOR * power.max())
    # Where the events repeat exactly, their rounding has no floor, and all its power is in lines.
    noise_is_lines = _MIN_OVER_FLOOR * floor.sum() < noise_power
    min_power = noise_power / 2 if noise_is_lines else 0.0
    signal_bins = np.flatnonzero(power > np.maximum(_MIN_OVER_FLOOR * floor, min_power))
    if not len(signal_bins):
        return 1.0
    return min(max(int(signal_bins[-1]) + 1, _LOBE_BINS) / len(power), 1.0)


def _spectrum_in_band(signal: Waveform, source: int, size: int) -> tuple[Floats, float]:
    """Return a source's power in each bin of the band, and its variance, by Welch's method.

    Only the more valid half of the segments, of ``size`` values each, is used.
    """
    indices = np.arange(0, len(signal) - size + 1, size // 4)[:, None] + np.arange(size)
    invalid_shares = (~signal.valid[indices]).mean(axis=1)
    segments = signal.columns[indices, source][invalid_shares <= np.median(invalid_shares)]
    segments -= segments.mean(axis=1, keepdims=True)
    spectra = np.abs(np.fft.rfft(segments * _window(size))) ** 2
    # The values come at four times the bandwidth.
    return spectra.mean(axis=0)[: size // 4], float(np.mean(segments**2))


@lru_cache(maxsize=8)
def _window(size: int) -> Floats:
    return np.kaiser(size + 1, _KAISER_BETA)[:-1]


def _overlapping_chunks(blocks: Iterable[Events]) -> Iterator[Events]:
    """Yield the events in long chunks. They overlap, so that no burst is cut in two."""
    parts: list[Events] = []
    new_count = 0
    for block in blocks:
        for first in range(0, len(block), _CHUNK_EVENTS):
            if new_count >= _CHUNK_EVENTS:
                chunk = Events.concatenate(parts)
                yield chunk
                parts = [chunk[-_BURST_EVENTS:]]
                new_count = 0
            parts.append(block[first : first + _CHUNK_EVENTS])
            new_count += len(parts[-1])
    yield Events.concatenate(parts)


def _widen_for_bursts(bandwidth: float, events: Events, profile: Profile) -> float:
    """Widen a band for as long as the place that fits it worst holds a faster signal."""
    for _ in range(_MAX_ROUNDS):
        ratio, time = _worst_place(_as_record(events, profile, bandwidth))
        if ratio < _BURST_RATIO:
            break
        middle = int(np.searchsorted(events.times, time / float(profile.clock_scale)))
        half = _BURST_EVENTS // 2 * len(profile.channels)
        burst = events[max(middle - half, 0) : middle + half]
        wider = _first_band_that_fits(burst, profile, bandwidth)
        if wider is None:
            wider = _bandwidth_of_excerpts(burst, profile)
        if wider <= bandwidth:
            break
        bandwidth = wider
    return bandwidth


def _worst_place(record: CompletedRecord) -> tuple[float, float]:
    """Return the largest ratio of the residual's local power to its median, and its time."""
    worst_ratio, worst_time = 0.0, 0.0
    for residual in record.solution.residuals().values():
        power = uniform_filter1d(residual.value**2, _BURST_SAMPLES)
        stride = len(power) // _EXCERPT_EVENTS + 1  # a few thousand give the median well enough
        usual = np.median(power[::stride]) if len(power) else np.inf
        ratio = power.max(initial=0) / (usual + 1e-300)
        if ratio > worst_ratio:
            worst_ratio, worst_time = ratio, residual.time[np.argmax(power)]
    return worst_ratio, worst_time


def _first_band_that_fits(events: Events, profile: Profile, bandwidth: float) -> float | None:
    """Return the first wider band that the events carry and in which no place stands out."""
    widest = _widest_bandwidth(events, profile)
    step_count = math.ceil(math.log(widest / bandwidth, _WIDENING))
    candidates = [min(bandwidth * _WIDENING**step, widest) for step in range(1, step_count + 1)]

    def fits(candidate: float) -> bool:
        ratio, _ = _worst_place(_as_record(events, profile, candidate))
        return ratio < _BURST_RATIO

    # Try candidates at doubling strides, and then bisect the last stride.
    low = 0  # the candidates before this one do not fit
    while low < len(candidates):
        high = min(2 * low, len(candidates) - 1)
        if fits(candidates[high]):
            first = bisect_left(candidates, True, low, high, key=fits)
            return round_to_digits(candidates[first], 3)
        low = high + 1
    return None
