"""A converter's figures for one tone or two, as IEEE 1241 defines them.

The tones and their distortion are fitted, and the noise is what the fit leaves. So a tone need not
lie on a bin, and no window's leakage limits the figures.

Noise also gives every fitted line a little power, even where there is no distortion. That power is
estimated from the residual's spectrum around the line, and gives each figure's floor and standard
error. A line of amplitude A has the power A² / 2, and ``orders`` are as in `fitting.fit_lines`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_interface.model import (
    Floats,
    Ints,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
    require_positive,
)
from firmware_interface.support.errors import InputError
from station.metrics.fitting import LineFit, Sine, fit_lines, fit_tone, strongest_frequency
from station.metrics.spectra import faded_ends, power_in_band, windowed_spectrum
from station.metrics.stretches import decibels, even_step, longest_valid

_HIGHEST_HARMONIC = 10
_HIGHEST_PRODUCT = 5  # the order up to which two tones' products are fitted
_HIGHEST_STRONG_PRODUCT = 3  # the order up to which a product can hide another at its frequency
_MIN_PERIODS = 1.9  # of a tone: two, with some room for a clock that is off
_SAME_LINE_BINS = 0.5  # two lines that are closer than this cannot be told apart
_NEIGHBOUR_BINS = 48  # to each side of a line; they show the noise under it to about 1 dB
_KAISER_BINS = 2.6  # the noise bandwidth of the spectrum's window
_MIN_SECOND_TONE = 0.1  # as a share of the stronger tone's amplitude; a weaker line is no tone
_SINE_PARAMETERS = 4  # amplitude, phase, frequency and offset
# The orders of the products behind each figure. (2, -1) is the line at 2 f1 - f2.
_QUOTED_PRODUCTS = {"imd2": ((1, -1), (1, 1)), "imd3": ((2, -1), (1, -2))}


@dataclass(frozen=True)
class ToneFigures:
    """The figures of one tone, from `measure_tone`. The offset is neither signal nor noise.

    Attributes:
        sine: The tone itself.
        sinad_db: The tone against all else in the band.
        enob: The bits of an ideal converter with the same SINAD.
        snr_db: The tone against all else but its harmonics.
        thd_db: Harmonics 2 to 10 against the tone, so negative; NaN if none lies in the band.
        sfdr_db: The tone against the strongest other line, be it a harmonic or not.
        thd_floor_db: The THD that the noise alone would show. A THD near it is only a bound.
        sfdr_floor_db: The SFDR that the noise alone would show.
        errors_db: By a figure's name, the standard error that the noise leaves in it.
    """

    sine: Sine
    sinad_db: float
    enob: float
    snr_db: float
    thd_db: float
    sfdr_db: float
    thd_floor_db: float = math.nan
    sfdr_floor_db: float = math.nan
    errors_db: Mapping[str, float] = field(default_factory=dict, hash=False, repr=False)


@dataclass(frozen=True)
class TwoToneFigures:
    """The intermodulation of two tones. Each figure is against one tone, and so is negative.

    Attributes:
        sines: The two tones, the lower one first. If they differ in size, their mean counts.
        imd2_db: The stronger of the products at ``f2 - f1`` and ``f2 + f1``.
        imd3_db: The stronger of those at ``2 f1 - f2`` and ``2 f2 - f1``. Either figure is NaN if
            both of its products lie outside the band, or on other lines.
        imd2_floor_db, imd3_floor_db: What the noise alone would show in the place of each.
        snr_db: One tone against the noise in the band.
        errors_db: By a figure's name, the standard error that the noise leaves in it.

    """

    sines: tuple[Sine, Sine]
    imd2_db: float
    imd3_db: float
    imd2_floor_db: float
    imd3_floor_db: float
    snr_db: float
    errors_db: Mapping[str, float] = field(hash=False, repr=False)


def measure_tone(
    signal: WaveformLike,
    frequency: float | None = None,
    *,
    bandwidth: float | None = None,
    full_scale: float | None = None,
    rate: float | None = None,
) -> ToneFigures:
    """Measure SINAD, ENOB, SNR, THD and SFDR of an evenly sampled tone's longest valid stretch.

    Args:
        signal: One signal with at least two periods of the tone.
        frequency: Where to look for the tone, as in `fit_sine`.
        bandwidth: Only noise and harmonics up to here count. Without it all counts, also
            harmonics that the sampling has folded back.
        full_scale: The peak amplitude that ENOB refers to; the tone's own if left out.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The tone and its figures.

    Raises:
        InputError: The samples are uneven, or hold no tone or under two periods of it.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t).round(2))
        >>> round(station.metrics.measure_tone(tone).sinad_db)
        48
    """
    part = longest_valid(as_waveform(signal, rate))
    step = even_step(part.time)
    band = _checked_bandwidth(bandwidth)
    tone_hz = fit_tone(part, frequency, band).frequency
    _require_periods(tone_hz, step * len(part), "its tone")
    orders = _harmonic_orders(tone_hz, band, step, len(part))
    fit, residual_power = _fit_in_band(part, [tone_hz], orders, step, band)
    sine = fit.sine(0)
    harmonic_peaks = fit.amplitudes[1:]

    # These four are powers. Each fitted number has taken up one of the noise's degrees of freedom,
    # so the residual is smaller than the noise, and is scaled up to make up for that.
    tone = sine.amplitude**2 / 2
    distortion = float(harmonic_peaks @ harmonic_peaks) / 2
    freedom = len(part) * min(2 * band * step, 1)
    noise = residual_power * freedom / max(freedom - _SINE_PARAMETERS - 2 * len(harmonic_peaks), 1)
    unwanted = (residual_power + distortion) * freedom / max(freedom - _SINE_PARAMETERS, 1)

    spur_hz, spur_peak = _strongest_spur(fit, step, band)
    under_spur, *under_harmonics = _noise_under(
        [spur_hz, *fit.frequencies[1:]], fit.residual, step, band
    )
    # The highest of n bins of noise has about ln(n) times their mean power.
    highest_noise = under_spur * _KAISER_BINS * math.log(max(freedom / 2, math.e))

    noise_variance = 2 * noise**2 / freedom
    distortion_variance = float(harmonic_peaks**2 @ under_harmonics)
    errors_db = {
        "sinad_db": _error_db(unwanted, noise_variance + distortion_variance),
        "snr_db": _error_db(noise, noise_variance),
        # The noise under the harmonics also counts as distortion, and that bias is an error too.
        "thd_db": _error_db(distortion, distortion_variance + sum(under_harmonics) ** 2),
        "sfdr_db": _error_db(spur_peak**2 / 2, spur_peak**2 * under_spur),
    }
    peak = sine.amplitude if full_scale is None else require_positive("full scale", full_scale)
    return ToneFigures(
        sine,
        sinad_db=decibels(tone, unwanted),
        # A quantiser's noise is its step squared over 12, and 2^bits steps cover twice the peak.
        enob=decibels(peak**2 / 3, unwanted) / decibels(4, 1),
        snr_db=decibels(tone, noise),
        thd_db=decibels(distortion, tone) if under_harmonics else math.nan,
        sfdr_db=decibels(tone, spur_peak**2 / 2),
        thd_floor_db=decibels(sum(under_harmonics), tone) if under_harmonics else math.nan,
        sfdr_floor_db=decibels(tone, highest_noise),
        errors_db=errors_db,
    )


def measure_two_tone(
    signal: WaveformLike,
    frequencies: tuple[float, float] | None = None,
    *,
    bandwidth: float | None = None,
    rate: float | None = None,
) -> TwoToneFigures:
    """Measure the intermodulation over the longest valid stretch of two evenly sampled tones.

    Args:
        signal: One signal with at least two periods of each tone, and of their beat.
        frequencies: Where to look for the tones, as in `fit_sine`; the two strongest if left out.
        bandwidth: Only products up to here count. Without it all count, also those that the
            sampling has folded back.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The tones, and their products of the second and the third order.

    Raises:
        InputError: The samples are uneven or too few, or they hold no two tones of like size.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> x = np.sin(2 * np.pi * 997 * t) + np.sin(2 * np.pi * 1213 * t)
        >>> round(station.metrics.measure_two_tone((t, x + 0.004 / 3 * x**3)).imd3_db)
        -60
    """
    part = longest_valid(as_waveform(signal, rate))
    step = even_step(part.time)
    band = _checked_bandwidth(bandwidth)
    tones = _two_frequencies(part, frequencies, band)
    _require_periods(tones[0], step * len(part), "its lower tone")
    _require_periods(tones[1] - tones[0], step * len(part), "its tones' beat")
    products = _product_orders()
    is_tone = np.abs(products).sum(axis=1) == 1
    is_in_band = np.abs(products @ tones) <= band
    orders = _distinct_lines(products[is_tone | is_in_band], tones, step, len(part))
    fit, residual_power = _fit_in_band(part, tones, orders, step, band)
    tone = float(fit.amplitudes[:2].mean()) ** 2 / 2
    noise = _noise_under(fit.frequencies.tolist(), fit.residual, step, band)
    is_alone = _stands_alone(orders, tones, step, len(part))

    figures, errors_db = {}, {}
    for name, pairs in _QUOTED_PRODUCTS.items():
        candidates = [
            line
            for line, pair in enumerate(orders.tolist())
            if tuple(pair) in pairs and is_alone[line]
        ]
        power = floor = math.nan
        if candidates:
            strongest = max(candidates, key=lambda line: fit.amplitudes[line])
            power = fit.amplitudes[strongest] ** 2 / 2
            floor = noise[strongest]
        figures[f"{name}_db"] = decibels(power, tone)
        figures[f"{name}_floor_db"] = decibels(floor, tone)
        errors_db[f"{name}_db"] = _error_db(power, 2 * power * floor)
    snr_db = decibels(tone, residual_power)
    return TwoToneFigures((fit.sine(0), fit.sine(1)), snr_db=snr_db, errors_db=errors_db, **figures)


def _harmonic_orders(tone_hz: float, bandwidth: float, step: float, size: int) -> Ints:
    """Return the orders of a tone and of its harmonics in the band, for ``size`` values."""
    # Each line has two unknowns, so a very short record gets fewer harmonics.
    multiples = np.arange(1, min(_HIGHEST_HARMONIC, size // 4) + 1)
    in_band = multiples[(multiples * tone_hz <= bandwidth) | (multiples == 1)]
    return _distinct_lines(in_band[:, None], [tone_hz], step, size)


class _Spur(NamedTuple):
    frequency: float
    amplitude: float


def _strongest_spur(fit: LineFit, step: float, bandwidth: float) -> _Spur:
    """Return the strongest of the fitted harmonics and of the residual's peaks in the band."""
    residual = windowed_spectrum(fit.residual, step)
    in_band = residual.frequency <= bandwidth
    frequencies = np.append(residual.frequency[in_band], fit.frequencies[1:])
    amplitudes = np.append(residual.amplitude[in_band], fit.amplitudes[1:])
    strongest = int(amplitudes.argmax())
    return _Spur(frequencies[strongest], amplitudes[strongest])


def _stands_alone(
    orders: Ints, tones: Sequence[float], step: float, size: int
) -> NDArray[np.bool_]:
    """Return, for each line, whether exactly one strong product lies at its frequency.

    For a line that is a strong product, that one is itself. If another lies there too, the two
    cannot be told apart, and the line says nothing about either.
    """
    products = _product_orders()
    strong = products[np.abs(products).sum(axis=1) <= _HIGHEST_STRONG_PRODUCT]
    places = _folded(orders @ tones, step)
    bins_apart = np.abs(places[:, None] - _folded(strong @ tones, step)) * size
    return np.asarray((bins_apart <= _SAME_LINE_BINS).sum(axis=1) == 1)


def _fit_in_band(
    signal: Waveform, tones: Sequence[float], orders: Ints, step: float, bandwidth: float
) -> tuple[LineFit, float]:
    """Fit the lines. Return the fit, and the power of its residual within the band.

    What lies above the band, such as a carrier or shaped noise, leaks into each fitted line from
    the record's abrupt ends. Where it outweighs what is left in the band, the ends are faded.
    """
    fit = fit_lines(signal, tones, orders)
    in_band = power_in_band(fit.residual, step, bandwidth)
    above_band = float(np.mean(fit.residual**2)) - in_band
    if above_band <= in_band:
        return fit, in_band
    fit = fit_lines(signal, tones, orders, faded_ends(len(signal)))
    return fit, power_in_band(fit.residual, step, bandwidth)


def _error_db(power: float, variance: float) -> float:
    """Return the standard error in decibels of a power that was measured with this variance."""
    return 10 / math.log(10) * math.sqrt(variance) / power if power else math.nan


def _checked_bandwidth(bandwidth: float | None) -> float:
    return math.inf if bandwidth is None else require_positive("bandwidth", bandwidth)


def _require_periods(frequency: float, seconds: float, subject: str) -> None:
    if frequency * seconds < _MIN_PERIODS:
        raise InputError(
            f"The signal holds {frequency * seconds:.2g} periods of {subject} at "
            f"{format_si(frequency, 'Hz')}. Measure at least 2."
        )


def _two_frequencies(
    signal: Waveform, near: tuple[float, float] | None, bandwidth: float
) -> list[float]:
    """Return the frequencies of the two tones, the lower first.

    The first tone is fitted and subtracted, and the second is the strongest in the remainder.
    """
    near_first, near_second = near or (None, None)
    first = fit_tone(signal, near_first, bandwidth)
    if near and abs(first.frequency - near[1]) < abs(first.frequency - near[0]):
        near_second = near_first  # the two lie so close that the first search found the second
    rest = Waveform(signal.time, signal.value - first.at(signal.time))
    starts = [first.frequency, strongest_frequency(rest, near_second, bandwidth)]
    fit = fit_lines(signal, starts, np.eye(2, dtype=np.int64))
    if fit.amplitudes.min() < _MIN_SECOND_TONE * fit.amplitudes.max():
        raise InputError(
            f"The signal has one tone, at {format_si(first.frequency, 'Hz')}, and no second of "
            "like size. Drive the input with two equal tones."
        )
    return sorted(np.abs(fit.frequencies).tolist())


def _product_orders() -> Ints:
    """Return the orders of two tones and of their products, from the lowest total order up."""
    reach = range(-_HIGHEST_PRODUCT, _HIGHEST_PRODUCT + 1)
    # Of a pair and its negative, which are one line, only the greater is kept.
    pairs = [pair for pair in itertools.product(reach, reach) if pair > (0, 0)]
    pairs.sort(key=lambda pair: (abs(pair[0]) + abs(pair[1]), -pair[0]))
    return np.array([pair for pair in pairs if abs(pair[0]) + abs(pair[1]) <= _HIGHEST_PRODUCT])


def _folded(frequencies: ArrayLike, step: float) -> Floats:
    """Return where sampling puts these frequencies, in cycles a sample from 0 to 0.5."""
    return np.abs((np.asarray(frequencies, np.float64) * step + 0.5) % 1 - 0.5)


def _distinct_lines(orders: Ints, tones: Sequence[float], step: float, size: int) -> Ints:
    """Keep the tones, and each line that falls on no earlier line, nor on DC or half the rate."""
    kept, taken = [], [0.0, 0.5]
    for line, place in enumerate(_folded(orders @ np.array(tones), step)):
        if line < len(tones) or min(abs(place - other) for other in taken) * size > _SAME_LINE_BINS:
            kept.append(line)
            taken.append(place)
    return orders[kept]


def _noise_under(
    frequencies: Sequence[float], residual: Floats, step: float, bandwidth: float
) -> list[float]:
    """Return the power that the noise alone gives a line which is fitted at each frequency."""
    size = len(residual)
    # A Hann window halves a line's amplitude, and widens its bin by a half.
    power = 2 * np.abs(np.fft.rfft(residual * np.hanning(size)) / (size / 2)) ** 2 / 1.5
    power = power[: int(min(bandwidth * step, 0.5) * size) + 1]
    bins = np.rint(_folded(frequencies, step) * size).astype(int).clip(0, len(power) - 1)
    around = (power[max(middle - _NEIGHBOUR_BINS, 0) : middle + _NEIGHBOUR_BINS] for middle in bins)
    # Other lines nearby hardly move the median. The median power of noise is ln 2 times its mean.
    return [float(np.median(neighbours)) / math.log(2) for neighbours in around]
