"""From an instrument's record of the input to stretches that a fit can rely on.

The record is cut at its holes, and `filling` mends its clipped points and spikes. Each stretch is
then brought onto an even grid, and its noise is taken out at the times and frequencies where there
is no signal. Noise that stayed would pass for a rich input, and a plain filter that removed it
would pass for a part of the circuit.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter, uniform_filter1d
from scipy.signal import firwin, istft, resample_poly, stft

from calibration.solver.filling import FilledWaveform, fill_in
from calibration.solver.spectrum import (
    FRAME_POINTS,
    KAISER,
    MIN_POINTS,
    MIN_SIGNAL_OVER_NOISE,
    even_step,
    power_spectrum,
    top_frequency,
)
from calibration.solver.stimuli import Recorded
from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.model.even_signal import SAMPLES_A_CYCLE, EvenSignal
from firmware_interface.support.errors import InputError

_MAX_STRETCHES = 40
# The resampling filters' reach to each side, in points of the coarser grid.
_UPSAMPLING_REACH = 32
_DOWNSAMPLING_REACH = 7
_MIN_SPLINE_POINTS = 9  # a cycle, from which a spline of degree 7 interpolates to 1e-6
_MAX_NOISE_SHARE = 0.1  # of the power; a higher floor is a wide-band input, and not noise
_POWER_ABOVE_TOP = 1e-4  # the share of the signal's power that may lie above its top frequency
_MAX_SPECTRUM_POINTS = 1 << 19  # from which the top frequency is found before resampling
_MAX_BAND_FACTOR = 16.0  # times the bandwidth, up to which an input is followed


def checked(waveform: Waveform) -> Waveform:
    """Return the input with distinct times, and with what is not finite marked as not valid.

    Raises:
        InputError: It has several signals, times that are out of order, or too few points.
    """
    if waveform.value.ndim != 1:
        raise InputError(
            f"The input has {waveform.value.shape[1]} signals. Give the one that drove the channel."
        )
    steps = np.diff(waveform.time, prepend=-np.inf)
    if not (np.isfinite(waveform.time).all() and (steps >= 0).all()):
        raise InputError("The input's times are out of order. Check its time column.")
    valid = waveform.valid & np.isfinite(waveform.value)
    distinct = Waveform(waveform.time, waveform.value, valid)[steps > 0]
    if np.count_nonzero(distinct.valid) < MIN_POINTS:
        raise InputError(
            f"The input has {np.count_nonzero(distinct.valid)} usable samples, too few to follow "
            "it between events. Give the whole waveform, or use --dc for a table of levels."
        )
    return distinct


def stretches(waveform: Waveform, bandwidth: float) -> list[Recorded]:
    """Return the longest stretches of the input that have no hole, cleaned and in time order."""
    if np.count_nonzero(waveform.valid) < MIN_POINTS:
        return []
    grid_step = _grid_step(bandwidth)
    pieces = []
    for part in _unbroken_runs(waveform, np.ones(len(waveform), bool), grid_step):
        mended, filled, noise_factor = fill_in(waveform[part], bandwidth)
        for run in _unbroken_runs(mended, mended.valid, grid_step):
            pieces.append(FilledWaveform(mended[run], filled[run], noise_factor))
    longest = sorted(pieces, key=lambda piece: -len(piece.waveform))[:_MAX_STRETCHES]
    longest.sort(key=lambda piece: piece.waveform.time[0])
    return [_cleaned(piece, bandwidth) for piece in longest]


def _grid_step(bandwidth: float) -> float:
    return 1 / (SAMPLES_A_CYCLE * bandwidth)


def _unbroken_runs(waveform: Waveform, usable: Mask, grid_step: float) -> Iterator[slice]:
    """Yield the longest runs of usable points whose times have no hole, in time order."""
    indices = np.flatnonzero(usable)
    if len(indices) < MIN_POINTS:
        return
    steps = np.diff(waveform.time[indices])
    is_hole = steps > max(1.5 * float(np.quantile(steps, 0.95)), 2 * grid_step)
    cuts = np.flatnonzero(is_hole | (np.diff(indices) > 1)) + 1
    firsts = indices[np.append(0, cuts)]
    sizes = np.diff(cuts, prepend=0, append=len(indices))
    for run in np.sort(np.argsort(-sizes)[:_MAX_STRETCHES]):
        if sizes[run] >= MIN_POINTS:
            yield slice(int(firsts[run]), int(firsts[run] + sizes[run]))


def _cleaned(piece: FilledWaveform, bandwidth: float) -> Recorded:
    """Return one stretch on a grid that suits its content, and without its noise."""
    even = _evenly_spaced(piece.waveform.time, piece.waveform.value, _grid_step(bandwidth))
    # The circuit also receives what the input has above the band, such as a square wave's edges.
    hertz, psd = power_spectrum(even.value[:_MAX_SPECTRUM_POINTS], even.step)
    top = top_frequency(hertz, psd, float(np.median(psd)), _POWER_ABOVE_TOP)
    if SAMPLES_A_CYCLE * bandwidth * even.step < 1:
        bandwidth = min(max(bandwidth, top), _MAX_BAND_FACTOR * bandwidth)
    trace = _resampled(even, _grid_step(bandwidth))

    nyquist_hz = 0.5 / max(even.step, trace.step)
    hertz, psd = power_spectrum(trace.value, trace.step)
    # Resampling leaves the upper part of the spectrum empty, and the signal takes the lowest.
    only_noise = (hertz > max(1.2 * bandwidth, 0.25 * nyquist_hz)) & (hertz < 0.7 * nyquist_hz)
    noise_density = float(np.median(psd[only_noise])) if only_noise.any() else 0.0
    if noise_density * nyquist_hz > _MAX_NOISE_SHARE * trace.value.var():
        noise_density = 0.0
    noise_density *= piece.noise_factor
    value, kept_hz = _denoised(trace.value, trace.step, noise_density)
    return Recorded(
        EvenSignal(trace.start, trace.step, value),
        top_hz=top_frequency(hertz, psd, noise_density, _POWER_ABOVE_TOP),
        noise_density=noise_density,
        noise_left=math.sqrt(noise_density * kept_hz),
        filled=int(np.count_nonzero(piece.filled)),
    )


def _evenly_spaced(time: Floats, value: Floats, max_step: float) -> EvenSignal:
    """Return even points as they are, and others on a grid no coarser than ``max_step``."""
    step = even_step(time)
    if step is None:
        # A higher degree rings where a circuit simulator's steps change abruptly.
        spline = make_interp_spline(time - time[0], value, k=3)
        step = min(max(float(np.ptp(time)) / len(time), max_step / _MAX_BAND_FACTOR), max_step)
        value = spline(np.arange(int(np.ptp(time) / step) + 1) * step)
    return EvenSignal(float(time[0]), step, value)


def _resampled(even: EvenSignal, wanted_step: float) -> EvenSignal:
    """Return the signal on a grid of about this step. The filters cost a little of both ends."""
    start, step = even.start, even.step
    mean = float(even.value.mean())
    value = even.value - mean
    down = int(wanted_step / step)
    up = math.ceil(step / wanted_step - 0.01)
    if down > 1 and len(value) > 4 * _DOWNSAMPLING_REACH * down:
        taps = firwin(2 * _DOWNSAMPLING_REACH * down + 1, 1 / down, window=KAISER)
        value = resample_poly(value, 1, down, window=taps)[_DOWNSAMPLING_REACH:-_DOWNSAMPLING_REACH]
        start += _DOWNSAMPLING_REACH * down * step
        step *= down
    elif up > 1:
        positions = np.arange(up * (len(value) - 1) + 1) / up
        too_sparse_for_spline = step > wanted_step * SAMPLES_A_CYCLE / _MIN_SPLINE_POINTS
        if too_sparse_for_spline and len(value) > 4 * _UPSAMPLING_REACH:
            edge = up * _UPSAMPLING_REACH
            taps = firwin(2 * edge + 1, 1 / up, window=KAISER)
            value = resample_poly(value, up, 1, window=taps)[edge : len(positions) - edge]
            start += _UPSAMPLING_REACH * step
        else:
            value = make_interp_spline(np.arange(len(value)), value, k=7)(positions)
        step /= up
    return EvenSignal(start, step, value + mean)


def _denoised(value: Floats, step: float, noise_density: float) -> tuple[Floats, float]:
    """Keep only the cells of a spectrogram that stand out of the noise.

    Return the signal, and how many Hz a typical frame has kept, whose noise is still there.
    """
    size = min(FRAME_POINTS, len(value) // 8 * 4)
    if not noise_density or size < FRAME_POINTS // 16:
        return value, 0.5 / step
    framing = {"fs": 1 / step, "window": KAISER, "nperseg": size, "noverlap": 3 * size // 4}
    # Zeros that complete the last frame would be a step. A reflection is not.
    mean, margin = value.mean(), 2 * size
    padded = np.pad(value - mean, margin, "reflect", reflect_type="odd")
    hertz, _, frames = stft(padded, scaling="psd", **framing)
    power = uniform_filter1d(2 * np.abs(frames) ** 2, 3, axis=0)
    kept = maximum_filter(power > MIN_SIGNAL_OVER_NOISE * noise_density, (3, 1))
    cleaned = istft(frames * kept, scaling="psd", **framing)[1][margin : margin + len(value)]
    margin_frames = 4 * margin // size
    kept_bins = kept[:, margin_frames:-margin_frames].sum(axis=0)
    return cleaned + mean, float(np.median(kept_bins) * hertz[1])
