"""From an instrument's record of the input to stretches that a fit can rely on.

Clipped samples and spikes are filled in from the others, the rest is brought onto an even grid, and
noise is taken out wherever there is no signal. Noise that stayed would pass for a rich input, and a
filter that removed it would pass for a part of the circuit.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter, median_filter, uniform_filter1d
from scipy.signal import fftconvolve, firwin, istft, resample_poly, stft, welch
from scipy.sparse.linalg import LinearOperator, cg

from calibration.solver.stimuli import Recorded
from firmware_interface.model import Floats, Ints, Mask, Waveform
from firmware_interface.model.trace import SAMPLES_A_CYCLE, EvenSignal
from firmware_interface.support.errors import InputError

_MIN_SAMPLES = 8
_MAX_PIECES = 40
_KAISER = ("kaiser", 13.0)  # a ripple of under 1e-6
_UP_REACH, _DOWN_REACH = 32, 7  # of the resampling filters, in the coarser grid's samples
_SPLINE_SAMPLES = 9  # a cycle, from which a spline of degree 7 interpolates to 1e-6
_FRAME = 2048  # samples of the grid: 256 Nyquist periods, in which a tone takes 6 % of the band
_OVER_THE_FLOOR = 6.0  # times the noise's power, which three bins of it pass once in a hundred
_MOST_NOISE = 0.1  # of the power: a higher floor is a wide-band input, and no noise
_MATTERS = 1e-4  # of the power lies above a record's top frequency
_SPIKE, _LEAST_SPIKE = 4.0, 1e-3  # times the largest usual bend; that bend's least, of the rms
_LOOKED_AT = 1 << 19  # samples
_FURTHEST = 16.0  # times the band, up to which an input is followed
_LEAST_AT_RAIL = 4  # samples; a peak by itself is met once or twice
_SAME_VALUE = 1e-6  # of the swing; means of the same codes differ by the rounding of floats
_STRIP = 7.0  # standard deviations of noise
_STRIPS = 6  # that are compared; a converter with little noise also dwells on its next code down
_DWELLS = 3.0  # times as many samples as in a strip below; a sine's own peak has up to 2.4
_MOST_AT_RAIL = 0.4  # of the samples: with more the flat top is the input's own, as a square's is
_LONGEST_FILL = 1.3  # cycles of the top frequency, over which noise is amplified a hundredfold
_WORST_FILL = 0.01  # of the input's rms
_NOISIEST = 10.0  # times the noise's power that filling in is taken to add


def checked(waveform: Waveform) -> Waveform:
    """Return one signal with distinct times, where what is not finite is not valid."""
    if waveform.value.ndim != 1:
        raise InputError(
            f"The input has {waveform.value.shape[1]} signals. Give the one that drove the channel."
        )
    steps = np.diff(waveform.time, prepend=-np.inf)
    if not (np.isfinite(waveform.time).all() and (steps >= 0).all()):
        raise InputError("The input's times are out of order. Check its time column.")
    valid = waveform.valid & np.isfinite(waveform.value)
    distinct = Waveform(waveform.time, waveform.value, valid)[steps > 0]
    if np.count_nonzero(distinct.valid) < _MIN_SAMPLES:
        raise InputError(
            f"The input has {np.count_nonzero(distinct.valid)} usable samples, too few to follow "
            "it between events. Give the whole waveform, or use --dc for a table of levels."
        )
    return distinct


def stretches(waveform: Waveform, band: float) -> list[Recorded]:
    """Return the longest stretches with no gap, in time order, for a signal up to ``band`` Hz."""
    if np.count_nonzero(waveform.valid) < _MIN_SAMPLES:
        return []
    step, found = 1 / (SAMPLES_A_CYCLE * band), []
    for part in _unbroken(waveform, np.ones(len(waveform), bool), step):
        mended, filled, noisier = _filled_in(waveform[part], band)
        for piece in _unbroken(mended, mended.valid, step):
            found.append((mended[piece], int(np.count_nonzero(filled[piece])), noisier))
    longest = sorted(found, key=lambda each: -len(each[0]))[:_MAX_PIECES]
    longest.sort(key=lambda each: each[0].time[0])
    return [_recorded(band, *each) for each in longest]


def _unbroken(waveform: Waveform, usable: Mask, step: float) -> Iterator[slice]:
    """Yield the runs of usable samples between which the times have no hole."""
    places = np.flatnonzero(usable)
    if len(places) < _MIN_SAMPLES:
        return
    steps = np.diff(waveform.time[places])
    hole = steps > max(1.5 * float(np.quantile(steps, 0.95)), 2 * step)
    cuts = np.flatnonzero(hole | (np.diff(places) > 1)) + 1
    firsts, sizes = np.append(0, cuts), np.diff(cuts, prepend=0, append=len(places))
    for index in np.sort(np.argsort(-sizes)[:_MAX_PIECES]):
        if sizes[index] >= _MIN_SAMPLES:
            yield slice(first := int(places[firsts[index]]), first + int(sizes[index]))


def _even_step(time: Floats) -> float | None:
    """Return the spacing of times that are even but for the digits with which they were saved."""
    step = float(time[-1] - time[0]) / (len(time) - 1)
    return step if np.ptp(time - step * np.arange(len(time))) < 0.2 * step else None


def _filled_in(waveform: Waveform, band: float) -> tuple[Waveform, Mask, float]:
    """Fill in short runs of clipped or unusable samples, and say which. Longer ones are not valid.

    The values are those that leave the least power above the band. They are noisier than those
    that were measured, so the last result is the factor on the whole record's noise power.
    """
    value, step = waveform.value, _even_step(waveform.time)
    unknown = ~waveform.valid
    if step is None or np.count_nonzero(waveform.valid) < _MIN_SAMPLES:
        return waveform, np.zeros(len(value), bool), 1.0
    guess = np.interp(waveform.time, waveform.time[~unknown], value[~unknown])
    if step * band * SAMPLES_A_CYCLE < 2 and (spikes := _spikes(guess)).any():
        unknown = unknown | spikes
        guess = np.interp(waveform.time, waveform.time[~unknown], value[~unknown])
    # The sixth difference leaves nothing of a smooth signal. Its weights have a norm of 30.4.
    noise = float(np.quantile(np.abs(np.diff(guess, 6)), 0.68)) / 30.4
    unknown = unknown | _at_a_rail(guess, ~unknown, noise)
    if not unknown.any():
        return waveform, unknown, 1.0
    firsts, stops = _runs(unknown)
    lengths = stops - firsts
    own_top = 1.2 * _top(*_spectrum(guess, step), 2 * step * noise**2, 10 * _MATTERS)
    top = max(own_top, min(band, _LONGEST_FILL / 2 / (float(np.quantile(lengths, 0.95)) * step)))
    reach = math.ceil(8.4 / (top * step))  # the filter passes `top`, and stops 1.5 times that
    fillable = (lengths * step * top <= _LONGEST_FILL) & (top * step < 0.25)
    fillable &= (firsts > reach) & (stops < len(value) - reach)
    filled, noisier = np.zeros(len(value), bool), 1.0
    filled[unknown] = np.repeat(fillable, lengths)
    if filled.any():
        high_pass = -firwin(2 * reach + 1, 1.25 * top, window=_KAISER, fs=1 / step)
        high_pass[reach] += 1
        guess[filled] += _least_above(guess - guess.mean(), filled, high_pass)
        # A long run amplifies noise, and whatever the input has above the band.
        errors = _errors_elsewhere(guess - guess.mean(), filled, high_pass)
        sizes = lengths[fillable]
        rms = np.sqrt(np.add.reduceat(errors**2, np.cumsum(sizes) - sizes) / sizes)
        good = np.repeat(rms < max(_WORST_FILL * guess.std(), 3 * noise), sizes)
        filled[filled] = good
        within = noise**2 * 2.5 * top * step  # the noise that the filter lets through
        added = np.sum(np.maximum(errors[good] ** 2 - noise**2, 0)) / len(value) if noise else 0.0
        noisier += min(added / (within + 1e-300), _NOISIEST)
    return Waveform(waveform.time, guess, filled | ~unknown), filled, noisier


def _errors_elsewhere(value: Floats, filled: Mask, high_pass: Floats) -> Floats:
    """Return what filling in gets wrong when the runs are moved to where the truth is known."""
    reach = len(high_pass) // 2
    places = (np.flatnonzero(filled) - reach + reach // 3) % (len(value) - 2 * reach) + reach
    moved, errors = np.zeros(len(value), bool), np.zeros(len(value))
    moved[places] = True
    errors[moved] = _least_above(value, moved, high_pass)
    return errors[places]


def _spikes(value: Floats) -> Mask:
    """Mark samples that leap out from between their neighbours, in a record that is dense."""
    usual = np.quantile(np.abs(np.diff(value, 2)), 0.99) + _LEAST_SPIKE * value.std()
    return np.asarray(np.abs(value - median_filter(value, 5, mode="mirror")) > _SPIKE * usual)


def _at_a_rail(value: Floats, valid: Mask, noise: float) -> Mask:
    """Mark the samples at an extreme where the record dwells longer than any peak would."""
    clipped, smooth = np.zeros(len(value), bool), uniform_filter1d(value, 9)
    for side in (1, -1):
        depth = (side * value[valid]).max() - side * value[valid]
        tie = _SAME_VALUE * np.ptp(depth)
        count, nearest = np.count_nonzero(depth <= tie), depth[depth > tie].min(initial=np.inf)
        # Noise that was added after the clipping spreads the rail over a strip.
        strip, *below = np.histogram(depth, np.arange(_STRIPS + 1) * (_STRIP * noise + 1e-300))[0]
        beside = np.count_nonzero(depth <= nearest + tie) - count
        # The last two values of a noisy peak are about as rare, and differ by chance.
        if count >= _LEAST_AT_RAIL and count - _DWELLS * beside > math.sqrt(count + beside):
            width = 3 * noise  # near the rail, noise that did not reach it is biased away from it
        elif strip > _DWELLS * max(below) + 3 * _LEAST_AT_RAIL:
            width = _STRIP * noise
        else:
            continue
        rail = (side * value[valid]).max()
        clipped |= (valid & (side * value >= rail - width)) | (side * smooth > rail - width)
    return clipped if clipped.mean() < _MOST_AT_RAIL else np.zeros(len(value), bool)


def _runs(marked: Mask) -> tuple[Ints, Ints]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _least_above(value: Floats, unknown: Mask, high_pass: Floats) -> Floats:
    """Return what to add to the unknown samples, so that the high-pass gives zero at them."""

    def response(change: Floats) -> Floats:
        spread = np.zeros(len(value))
        spread[unknown] = change
        return np.asarray(fftconvolve(spread, high_pass, "same")[unknown])

    above = fftconvolve(value, high_pass, "same")[unknown]
    operator = LinearOperator((len(above), len(above)), response, dtype=np.float64)
    return np.asarray(cg(operator, -above, rtol=1e-5, maxiter=150)[0])


def _recorded(band: float, piece: Waveform, filled: int, noisier: float) -> Recorded:
    even = _even(piece.time, piece.value, 1 / (SAMPLES_A_CYCLE * band))
    # The circuit also hears what the input has above the band, such as a square wave's edges.
    hertz, density = _spectrum(even.value[:_LOOKED_AT], even.step)
    top = _top(hertz, density, float(np.median(density)), _MATTERS)
    if SAMPLES_A_CYCLE * band * even.step < 1:
        band = min(max(band, top), _FURTHEST * band)
    trace = _resampled(even, 1 / (SAMPLES_A_CYCLE * band))
    nyquist = 0.5 / max(even.step, trace.step)
    hertz, density = _spectrum(trace.value, trace.step)
    # Resampling leaves the upper part of the spectrum empty, and the signal takes the lowest.
    quiet = (hertz > max(1.2 * band, 0.25 * nyquist)) & (hertz < 0.7 * nyquist)
    floor = float(np.median(density[quiet])) if quiet.any() else 0.0
    if floor * nyquist > _MOST_NOISE * trace.value.var():
        floor = 0.0
    floor *= noisier
    value, hertz_left = _without_noise(trace.value, trace.step, floor)
    cleaned = EvenSignal(trace.start, trace.step, value)
    top = _top(hertz, density, floor, _MATTERS)
    return Recorded(cleaned, top, floor, math.sqrt(floor * hertz_left), filled)


def _even(time: Floats, value: Floats, step: float) -> EvenSignal:
    """Return even samples as they are, and others on a grid that is no coarser than ``step``."""
    if (spacing := _even_step(time)) is None:
        # A high degree rings where a circuit simulator's steps change abruptly.
        spline = make_interp_spline(time - time[0], value, k=3)
        spacing = min(max(float(np.ptp(time)) / len(time), step / _FURTHEST), step)
        value = spline(np.arange(int(np.ptp(time) / spacing) + 1) * spacing)
    return EvenSignal(float(time[0]), spacing, value)


def _resampled(even: EvenSignal, step: float) -> EvenSignal:
    """Return the signal on a grid of about this step. The filters cost a little of both ends."""
    start, spacing, mean = even.start, even.step, float(even.value.mean())
    value = even.value - mean
    if (down := int(step / spacing)) > 1 and len(value) > 4 * _DOWN_REACH * down:
        taps = firwin(2 * _DOWN_REACH * down + 1, 1 / down, window=_KAISER)
        value = resample_poly(value, 1, down, window=taps)[_DOWN_REACH:-_DOWN_REACH]
        start, spacing = start + _DOWN_REACH * down * spacing, down * spacing
    elif (up := math.ceil(spacing / step - 0.01)) > 1:
        fine = np.arange(up * (len(value) - 1) + 1) / up
        if spacing > step * SAMPLES_A_CYCLE / _SPLINE_SAMPLES and len(value) > 4 * _UP_REACH:
            edge = up * _UP_REACH
            taps = firwin(2 * edge + 1, 1 / up, window=_KAISER)
            value = resample_poly(value, up, 1, window=taps)[edge : len(fine) - edge]
            start += _UP_REACH * spacing
        else:
            value = make_interp_spline(np.arange(len(value)), value, k=7)(fine)
        spacing /= up
    return EvenSignal(start, spacing, value + mean)


def _spectrum(value: Floats, step: float) -> tuple[Floats, Floats]:
    size = min(max(_FRAME, len(value) // 8), len(value))
    hertz, density = welch(
        value - value.mean(), 1 / step, _KAISER, size, 3 * size // 4, detrend=False
    )
    return hertz, density


def _top(hertz: Floats, density: Floats, floor: float, share: float) -> float:
    """Return the frequency above which this share of the signal's power lies."""
    power = np.cumsum(density * (density > _OVER_THE_FLOOR * floor))
    return float(hertz[np.searchsorted(power, (1 - share) * power[-1])])


def _without_noise(value: Floats, step: float, floor: float) -> tuple[Floats, float]:
    """Keep the times and frequencies that stand out of the noise. Also return their mean width."""
    size = min(_FRAME, len(value) // 8 * 4)
    if not floor or size < _FRAME // 16:
        return value, 0.5 / step
    framing = {"fs": 1 / step, "window": _KAISER, "nperseg": size, "noverlap": 3 * size // 4}
    # Zeros that complete the last frame would be a step. A reflection is not.
    mean, margin = value.mean(), 2 * size
    padded = np.pad(value - mean, margin, "reflect", reflect_type="odd")
    hertz, _, frames = stft(padded, scaling="psd", **framing)
    power = uniform_filter1d(2 * np.abs(frames) ** 2, 3, axis=0)
    kept = maximum_filter(power > _OVER_THE_FLOOR * floor, (3, 1))
    cleaned = istft(frames * kept, scaling="psd", **framing)[1][margin : margin + len(value)]
    inner = kept[:, 4 * margin // size : -4 * margin // size]
    return cleaned + mean, float(np.median(inner.sum(axis=0)) * hertz[1])
