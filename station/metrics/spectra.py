"""Power against frequency: the lines of a spectrum, the density of noise, the power in a band."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, WaveformLike, as_waveform
from firmware_interface.support.errors import InputError
from station.metrics.stretches import even_step, longest_valid

_PADDING = 4  # spectra are this much finer than a bin, so that a peak's height is within 0.05 dB
_KAISER_BETA = 20.0  # side lobes lie 155 dB down
_SEGMENTS = 16  # Welch segments fit side by side in a record; a density scatters by about 10 %
_SHORTEST_SEGMENT = 16  # values
_PREDICTOR_ORDER = 32  # enough to continue a dozen lines, or steeply shaped noise
_PREDICTOR_VALUES = 4096  # the predictor is fitted to this many values at an end of the record
_MAX_LEAKAGE = 0.01  # as a share of the power in the band, which is 0.04 dB
_FADED_PARTS = 16  # `faded_ends` fades a sixteenth of the record at each end


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An amplitude spectrum. A tone shows as a peak whose height is the tone's peak amplitude.

    Attributes:
        frequency: In hertz, from zero to half the sample rate.
        amplitude: In volts.
    """

    frequency: Floats
    amplitude: Floats


@dataclass(frozen=True, eq=False)
class NoiseDensity:
    """A one-sided noise density.

    Attributes:
        frequency: In hertz, evenly spaced from zero to half the sample rate.
        density: In V/√Hz.

    Example:
        >>> import numpy as np, station
        >>> flat = station.metrics.NoiseDensity(np.arange(1000.0), np.full(1000, 1e-6))
        >>> round(flat.rms(100, 500) * 1e6, 6)
        20.0
    """

    frequency: Floats
    density: Floats

    def rms(self, low: float = 0.0, high: float = math.inf) -> float:
        """Return the rms volts of the noise between two frequencies, given in hertz."""
        if not 0 <= low < high:
            raise InputError(
                f"The band from {low:g} to {high:g} Hz is empty or begins below zero. "
                "Give its lowest frequency and then a higher one."
            )
        half_bin = (self.frequency[1] - self.frequency[0]) / 2
        top = min(high, self.frequency[-1])
        # Each bin counts with the part of its width that lies within the band.
        starts = np.clip(self.frequency - half_bin, low, top)
        stops = np.clip(self.frequency + half_bin, low, top)
        return math.sqrt(self.density**2 @ (stops - starts))


def spectrum(signal: WaveformLike, *, rate: float | None = None) -> Spectrum:
    """Return the Kaiser-windowed spectrum of the longest valid stretch, with its mean removed.

    Args:
        signal: One evenly sampled signal.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The peak amplitude at each frequency, four to a bin.

    Raises:
        InputError: The samples are uneven, or fewer than 16 in a row are valid.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t))
        >>> lines = station.metrics.spectrum(tone)
        >>> lines.frequency[lines.amplitude.argmax()].round(1).item()
        997.5
    """
    part = longest_valid(as_waveform(signal, rate))
    return windowed_spectrum(part.value, even_step(part.time))


def noise_density(signal: WaveformLike, *, rate: float | None = None) -> NoiseDensity:
    """Return the noise density of the longest valid stretch, by Welch's method.

    Record it with a constant input, since a tone would count as noise.

    Args:
        signal: One evenly sampled signal.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The one-sided density in V/√Hz. Its method ``rms`` integrates it over a band.

    Raises:
        InputError: The samples are uneven, or fewer than 16 in a row are valid.

    Example:
        >>> import numpy as np, station
        >>> noise = np.random.default_rng(0).normal(0, 1e-3, 100_000)
        >>> print(f"{station.metrics.noise_density(noise, rate=20_000).rms(0, 2500):.4f} V")
        0.0005 V
    """
    from scipy.signal import welch

    part = longest_valid(as_waveform(signal, rate))
    length = 2 * (max(len(part) // _SEGMENTS, _SHORTEST_SEGMENT) // 2)  # an even number
    # Squared Hann windows that overlap by three quarters add up to a constant, so no moment of the
    # record counts more than another. Only the whole record's mean is removed, so a drift counts.
    frequency, power = welch(
        part.value - part.value.mean(),
        1 / even_step(part.time),
        nperseg=length,
        noverlap=3 * length // 4,
        detrend=False,
    )
    power[[0, -1]] *= 2  # these two bins are half as wide as the others
    return NoiseDensity(frequency, np.sqrt(power))


def windowed_spectrum(values: Floats, step: float, beta: float = _KAISER_BETA) -> Spectrum:
    """Return the spectrum of values that are ``step`` seconds apart, under a Kaiser window."""
    from scipy.fft import next_fast_len, rfft
    from scipy.special import i0

    window = i0(beta * np.sqrt(1 - np.linspace(-1, 1, len(values)) ** 2))
    window /= window.sum()
    size = next_fast_len(_PADDING * len(values), real=True)
    lines = rfft(window * (values - window @ values), size)
    return Spectrum(np.arange(len(lines)) / (size * step), 2 * np.abs(lines))


def power_in_band(values: Floats, step: float, bandwidth: float) -> float:
    """Return the mean square of what lies below ``bandwidth``, with all values counting alike.

    A window would weigh the middle of the record above its ends, and without one the power above
    the band would leak into it. So the record is continued at both ends by linear prediction, and
    only the continuations are faded out. Noise above the band cannot be predicted. Where it is so
    strong that it would still leak, the record's own ends are faded out instead.
    """
    share = 2 * bandwidth * step  # of the spectrum, which the band takes up
    size = len(values)
    if share >= 1:
        return float(np.mean(values**2))
    extra = size // 2
    before, error_before = _continuation(values[::-1], extra)
    after, error_after = _continuation(values, extra)
    continued = np.concatenate(
        [(_fade_out(extra) * before)[::-1], values, _fade_out(extra) * after]
    )
    power = float(np.mean(_low_passed(continued, share)[extra : extra + size] ** 2))
    # The error of the first predicted value is a spike, whose power is spread over all frequencies.
    leakage = (error_before + error_after) * share / size
    if leakage <= _MAX_LEAKAGE * power:
        return power
    window = faded_ends(size)
    return float(np.sum(_low_passed(window * values, share) ** 2) / (window @ window))


def faded_ends(size: int) -> Floats:
    """Return a window that is 1 in the middle, and falls smoothly to 0 at both ends."""
    fade = _fade_out(size // _FADED_PARTS + 1)
    return np.concatenate([fade[::-1], np.ones(size - 2 * len(fade)), fade])


def _fade_out(count: int) -> Floats:
    """Return weights that fall from one to zero, so smoothly that they spread no power."""
    fade = np.cumsum(np.kaiser(count, _KAISER_BETA))[::-1]
    return np.asarray(fade / fade[0])


def _low_passed(values: Floats, share: float) -> Floats:
    """Keep the lowest ``share`` of the spectrum. The values must begin and end at zero."""
    from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

    size = next_fast_len(len(values), real=True)
    lines = rfft(values, size)
    lines[2 * rfftfreq(size) > share] = 0
    return np.asarray(irfft(lines, size))


def _continuation(values: Floats, count: int) -> tuple[Floats, float]:
    """Predict the next ``count`` values. Return them, and the mean square error of one step.

    The linear predictor is fitted by Burg's method, whose predictions never grow without bound.
    """
    from scipy.signal import lfilter, lfiltic

    forward = backward = values[-_PREDICTOR_VALUES:]
    predictor = np.ones(1)
    rounding = np.finfo(float).eps * (forward @ forward)
    # Each pass raises the order by one. `forward` and `backward` are the errors of predicting each
    # value from those before it and from those after it.
    for _ in range(min(_PREDICTOR_ORDER, len(forward) // 4)):
        forward, backward = forward[1:], backward[:-1]
        unexplained = forward @ forward + backward @ backward
        if unexplained <= rounding:
            break
        reflection = -2 * (forward @ backward) / unexplained
        forward, backward = forward + reflection * backward, backward + reflection * forward
        predictor = np.append(predictor, 0) + reflection * np.append(0, predictor[::-1])
    predicted = np.zeros(count)
    if len(predictor) > 1:
        state = lfiltic([1.0], predictor, values[::-1][: len(predictor) - 1])
        predicted = lfilter([1.0], predictor, predicted, zi=state)[0]
    return predicted, float(np.mean(forward**2))
