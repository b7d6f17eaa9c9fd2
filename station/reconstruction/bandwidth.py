"""The band of the input, found from the events.

The record is first decoded in the widest band that its events can carry. Noise and rounding then
form a floor that never falls with frequency, and the signal ends where the spectrum meets it. A
narrower band gives a cleaner floor, so that is repeated. A band that leaves clearly more of the
samples unexplained has cut into the signal, and is widened again.

That is done on a few pieces of the record, and a short burst can lie between them. So all of the
record is then decoded in the band found, and the place that fits worst is looked at on its own.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from firmware_interface.model import Events, Floats, Profile, require_profile
from firmware_interface.model.sampler import counting, split_channels
from firmware_interface.support.errors import InputError
from station.reconstruction import options
from station.reconstruction.engine.nearby import uniform_filter1d
from station.reconstruction.result import CompletedRecord, Reconstruction

_LEAST_DENSITY, _ROUNDS = 1.1, 7
_DOUBTFUL = 0.02  # of a result is not valid
_PIECE = 4096  # events for each channel in a piece that is looked at
_ONE_IN = 16  # of a record's pieces is looked at, and at least two
_MOST_PIECES = 8
_FEWEST_VALUES = 2048  # in a decoded piece, which resolve the band to 1 %
_LONGER = 8  # times, by which pieces grow: as much as the band narrows in one round
_OVER_THE_FLOOR = 30.0
_DEEPEST = 1e-13  # of the strongest line; the engine's own floor lies below
_LOBE = 6  # bins to each side of a line
_WORSE = 1.5  # times the residual
_STANDS_OUT = 30.0  # times the usual power of the residual, which noise never reaches over a burst
_BURST = 16  # samples over which that power is averaged
_AROUND_A_BURST = 1024  # events that are looked at there
_WIDENING = 1.15  # from one band that is tried there to the next, which costs 0.6 dB of noise
_CHUNK = 1 << 18  # events of a long record that are checked at a time


def bandwidth_of(record: Events | Iterable[Events], profile: Profile, word: str = "auto") -> float:
    """Return the band in Hz that the signal fills, in a record or in its successive blocks."""
    if word.lower() != "auto":
        raise InputError(f"The bandwidth is {word!r}. Give a number of hertz, or 'auto'.")
    profile, band = replace(require_profile(profile), bandwidth=None), 0.0
    for events in _chunks([record] if isinstance(record, Events) else record):
        band = _widened(band or _band_in(events, profile), events, profile)
    return band


def _chunks(blocks: Iterable[Events]) -> Iterator[Events]:
    """Give the events in long pieces, each of which overlaps the last one a little."""
    held, count = list[Events](), 0
    for block in blocks:
        for first in range(0, len(block), _CHUNK):
            if count >= _CHUNK:
                yield (events := Events.concatenate(held))
                held, count = [events[-_AROUND_A_BURST:]], 0
            held.append(block[first : first + _CHUNK])
            count += len(held[-1])
    yield Events.concatenate(held)


def _record(events: Events, profile: Profile, band: float) -> CompletedRecord:
    """Take a piece as a record of its own, since no sign or level changes its band."""
    task = options.task_for_profile(profile, bandwidth=band)
    return CompletedRecord.of_events(task, replace(events, past=None))


def _widened(band: float, events: Events, profile: Profile) -> float:
    """Widen a band for as long as the place that fits it worst holds a faster signal."""
    for _ in range(_ROUNDS):
        ratio, place = _worst_place(_record(events, profile, band))
        if ratio < _STANDS_OUT:
            break
        middle = int(np.searchsorted(events.times, place / float(profile.clock_scale)))
        reach = _AROUND_A_BURST // 2 * len(profile.channels)
        nearby = events[max(middle - reach, 0) : middle + reach]
        if (wider := _band_that_fits(nearby, profile, band) or _band_in(nearby, profile)) <= band:
            break
        band = wider
    return band


def _worst_place(record: CompletedRecord) -> tuple[float, float]:
    """Return by how many times the residual's power passes its usual one at most, and when."""
    worst, place = 0.0, 0.0
    for residual in record.solution.residuals().values():
        power = uniform_filter1d(residual.value**2, _BURST)
        usual = np.median(power[:: len(power) // _PIECE + 1]) if len(power) else np.inf
        if (ratio := power.max(initial=0) / (usual + 1e-300)) > worst:
            worst, place = ratio, residual.time[np.argmax(power)]
    return worst, place


def _band_that_fits(events: Events, profile: Profile, band: float) -> float | None:
    """Return the first wider band in which no place stands out, if the events can carry one."""
    widest = _rate(events, profile) / (2 * _LEAST_DENSITY)
    steps = math.ceil(math.log(widest / band, _WIDENING))
    bands = [min(band * _WIDENING**step, widest) for step in range(1, steps + 1)]

    def fits(wider: float) -> bool:
        return _worst_place(_record(events, profile, wider))[0] < _STANDS_OUT

    low = 0  # the bands before this one do not fit
    while low < len(bands):
        high = min(2 * low, len(bands) - 1)  # the strides double, and the last is then halved
        if fits(bands[high]):
            return float(f"{bands[bisect_left(bands, True, low, high, key=fits)]:.3g}")
        low = high + 1
    return None


def _band_in(events: Events, profile: Profile) -> float:
    """Return the highest frequency that stands clear of the noise in some pieces of the events."""

    def decode(piece: Events, band: float) -> Reconstruction:
        return _record(piece, profile, band).result(quiet=True)

    size = _PIECE * len(profile.channels)
    places = _places(len(events), size)
    pieces = _pieces(events, places, size)
    widest = min(_rate(piece, profile) for piece in pieces) / (2 * _LEAST_DENSITY)
    # An ASDM's jitter falls towards half its event rate, and must not pass for a signal's edge.
    falls = len(profile.channels) == 1 and profile.encoder.alternates
    band, results = widest, [decode(piece, widest) for piece in pieces]
    found = band * _share_of(results, falls)
    for _ in range(_ROUNDS):
        trial = max(1.25 * found, band / 8)
        # Where the events are too few for this band at times, their aliases hide the edge.
        if band == widest or any(np.mean(~result.valid) > _DOUBTFUL for result in results):
            trial = min(trial, band / 2) if trial > 0.8 * band else trial
        while trial < 0.9 * band:
            others = [decode(piece, trial) for piece in pieces]
            if _noise(others, falls) < _WORSE * _noise(results, falls) + 1e-7:
                break
            trial, found = (trial * band) ** 0.5, band
        else:
            break
        band, results = trial, others
        # A narrower band needs longer pieces to be resolved, and decodes them more quickly.
        if len(results[0]) < _FEWEST_VALUES and len(pieces[0]) < len(events):
            size *= _LONGER
            pieces = _pieces(events, places, size)
            results = [decode(piece, band) for piece in pieces]
        found = band * _share_of(results, falls)
    return float(f"{min(1.01 * found, band):.3g}")


def _places(count: int, size: int) -> list[int]:
    """Return the middles of evenly spread pieces of ``size`` events, among ``count``."""
    pieces = min(max(count // (_ONE_IN * size), 2), _MOST_PIECES)
    return [(2 * number + 1) * count // (2 * pieces) for number in range(pieces)]


def _pieces(events: Events, places: list[int], size: int) -> list[Events]:
    """Return so many events around each place, or the whole record if that is little more."""
    if len(events) <= (len(places) + 1) * size:
        return [events]
    return [events[place - size // 2 : place + size // 2] for place in places]


def _rate(events: Events, profile: Profile) -> float:
    """Samples a second for each source."""
    parts = zip(split_channels(events, len(profile.channels)), profile.channels, strict=True)
    count = 0.0
    for part, encoder in parts:
        steps = np.diff(counting(part, encoder).ticks) * events.tick
        steps = steps[(steps > 0) & (steps < 100 * steps.mean())] if len(steps) else steps
        whole_periods = encoder.span == 2 and (encoder.clocked or not encoder.idle_rate)
        count += 1 / steps.mean() / (1 + whole_periods) if len(steps) > 50 else 0.0
    if not count:
        raise InputError("There are too few events to find the band. Give the bandwidth in Hz.")
    return count / int(np.linalg.matrix_rank(profile.mixing_matrix))


def _noise(results: list[Reconstruction], falls: bool) -> float:
    """The residual, allowing for the share of the noise that the band takes in."""
    density = np.maximum([result.diagnosis.density for result in results], 1.05)
    outside = 1 - 1 / density - falls * np.sin(np.pi / density) / np.pi
    return float(np.max([result.diagnosis.residual for result in results] / np.sqrt(outside)))


def _share_of(results: list[Reconstruction], falls: bool) -> float:
    """Return how much of the band is filled, by any source in any piece."""
    first = results[0]  # whose noise stands for that of all
    assert first.sigma is not None
    noises = np.median(first.sigma.reshape(first.columns.shape), axis=0) ** 2
    return max(_share(each, *source, falls) for each in results for source in enumerate(noises))


@lru_cache(maxsize=8)
def _window(size: int) -> Floats:
    return np.kaiser(size + 1, 18.0)[:-1]


def _share(result: Reconstruction, source: int, noise: float, falls: bool) -> float:
    """Return how much of the band a source fills, whose noise has this variance."""
    inner = result[min(len(result) // 10, 64) : len(result) - min(len(result) // 10, 64)]
    size = min(len(inner), max(len(inner) // 6, 2048)) // 4 * 4
    if size < 16 * _LOBE:
        return 1.0
    starts = np.arange(0, len(inner) - size + 1, size // 4)[:, None] + np.arange(size)
    values = inner.columns[starts, source]
    doubt = (~inner.valid[starts]).mean(axis=1)
    values = values[doubt <= np.median(doubt)]
    values -= values.mean(axis=1, keepdims=True)
    spectra = np.abs(np.fft.rfft(values * _window(size))) ** 2
    power = spectra.mean(axis=0)[: size // 4]
    noise *= power.sum() / (np.mean(values**2) + 1e-300)
    if falls:
        density = max(result.diagnosis.density, 1.05)
        power /= 1 + np.cos(np.pi / density * np.arange(len(power)) / len(power))
    from scipy.ndimage import median_filter

    smooth = median_filter(power, max(size // 64, 3 * _LOBE) | 1, mode="reflect")
    floor = np.maximum(np.minimum.accumulate(smooth[::-1])[::-1], _DEEPEST * power.max())
    # Where the events repeat exactly, their rounding has no floor, and all its power is in lines.
    least = noise / 2 if _OVER_THE_FLOOR * floor.sum() < noise else 0.0
    clear = np.flatnonzero(power > np.maximum(_OVER_THE_FLOOR * floor, least))
    return min(max(int(clear[-1]) + 1, _LOBE) / len(power), 1.0) if len(clear) else 1.0
