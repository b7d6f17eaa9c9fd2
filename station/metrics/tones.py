"""A converter's figures for one tone or two, as IEEE 1241 defines them.

The tones and their distortion are fitted, and the noise is what the fit leaves. So a tone need not
lie on a bin, and no window's leakage limits the figures.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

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
_LEAST_PERIODS = 1.9  # two, less what a wrong clock can take
_SAME_LINE = 0.5  # bins: two lines that are closer cannot be told apart
_NEIGHBOURS = 48  # bins to each side of a line, which show the noise under it to about 1 dB
_KAISER_BINS = 2.6  # the noise bandwidth of the spectrum's window
_UNEQUAL_TONES = 0.1  # of the stronger tone's amplitude; a weaker line is taken for no second tone
_SINE_PARAMETERS = 4
# How many times each product holds the two tones' frequencies.
_QUOTED_PRODUCTS = {"imd2": ((1, -1), (1, 1)), "imd3": ((2, -1), (1, -2))}


@dataclass(frozen=True)
class ToneFigures:
    """A tone's quality. The offset counts as neither signal nor noise.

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

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t) + 0.01 * np.sin(t * 9e3))
        >>> round(station.metrics.measure_tone(tone).sfdr_db)
        40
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

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> x = np.sin(2 * np.pi * 997 * t) + np.sin(2 * np.pi * 1213 * t)
        >>> round(station.metrics.measure_two_tone((t, x + 0.01 * x**2)).imd2_db)
        -40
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
    """SINAD, ENOB, SNR, THD and SFDR over the longest valid stretch of an evenly sampled tone.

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
    step, band = even_step(part.time), _band(bandwidth)
    tone_hz = fit_tone(part, frequency, band).frequency
    _require_periods(tone_hz, step * len(part), "its tone")
    harmonics = np.arange(1, min(_HIGHEST_HARMONIC, len(part) // 4) + 1)[:, None]
    in_band = harmonics[(harmonics[:, 0] * tone_hz <= band) | (harmonics[:, 0] == 1)]
    orders = _distinct(in_band, [tone_hz], step, len(part))
    fit, left = _fit_in_band(part, [tone_hz], orders, step, band)
    sine, harmonic_peaks = fit.sine(0), fit.amplitudes[1:]
    tone, distortion = sine.amplitude**2 / 2, float(harmonic_peaks @ harmonic_peaks) / 2

    # Each fitted number has taken up one of the noise's degrees of freedom, which is given back.
    freedom = len(part) * min(2 * band * step, 1)
    noise = left * freedom / max(freedom - _SINE_PARAMETERS - 2 * len(harmonic_peaks), 1)
    unwanted = (left + distortion) * freedom / max(freedom - _SINE_PARAMETERS, 1)

    rest = windowed_spectrum(fit.residual, step)
    spur_hz = np.append(rest.frequency[rest.frequency <= band], fit.frequencies[1:])
    spur_peaks = np.append(rest.amplitude[rest.frequency <= band], harmonic_peaks)
    spur = int(spur_peaks.argmax())
    under_spur, *under_harmonics = _noise_under(
        [spur_hz[spur], *fit.frequencies[1:]], fit.residual, step, band
    )
    # The highest of n bins of noise has about ln(n) times their mean power.
    highest_noise = under_spur * _KAISER_BINS * math.log(max(freedom / 2, math.e))
    # These are the variances of the powers that were measured.
    of_noise = 2 * noise**2 / freedom
    of_distortion = float(harmonic_peaks**2 @ under_harmonics)
    errors_db = {
        "sinad_db": _error_db(unwanted, of_noise + of_distortion),
        "snr_db": _error_db(noise, of_noise),
        # The noise under the harmonics also counts as distortion, and so errs to one side.
        "thd_db": _error_db(distortion, of_distortion + sum(under_harmonics) ** 2),
        "sfdr_db": _error_db(spur_peaks[spur] ** 2 / 2, spur_peaks[spur] ** 2 * under_spur),
    }
    peak = sine.amplitude if full_scale is None else require_positive("full scale", full_scale)
    return ToneFigures(
        sine,
        sinad_db=decibels(tone, unwanted),
        # A quantiser's noise is its step squared over 12, and 2^bits steps span twice the peak.
        enob=decibels(peak**2 / 3, unwanted) / decibels(4, 1),
        snr_db=decibels(tone, noise),
        thd_db=decibels(distortion, tone) if under_harmonics else math.nan,
        sfdr_db=decibels(tone, spur_peaks[spur] ** 2 / 2),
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
    step, band = even_step(part.time), _band(bandwidth)
    tones = _two_frequencies(part, frequencies, band)
    _require_periods(tones[0], step * len(part), "its lower tone")
    _require_periods(tones[1] - tones[0], step * len(part), "its tones' beat")
    products = _products()
    wanted = (np.abs(products @ tones) <= band) | (np.abs(products).sum(axis=1) == 1)
    orders = _distinct(products[wanted], tones, step, len(part))
    fit, left = _fit_in_band(part, tones, orders, step, band)
    tone = float(fit.amplitudes[:2].mean()) ** 2 / 2
    noise = _noise_under(fit.frequencies.tolist(), fit.residual, step, band)

    # A product that shares its place with another line of order three or less says nothing.
    places = _folded(orders @ tones, step)
    strong_places = _folded(products[np.abs(products).sum(axis=1) <= 3] @ tones, step)
    is_alone = (np.abs(places[:, None] - strong_places) * len(part) <= _SAME_LINE).sum(axis=1) == 1

    figures, errors_db = {}, {}
    for name, pairs in _QUOTED_PRODUCTS.items():
        lines = [
            n for n, pair in enumerate(orders.tolist()) if tuple(pair) in pairs and is_alone[n]
        ]
        power = floor = math.nan
        if lines:
            line = max(lines, key=lambda number: fit.amplitudes[number])
            power, floor = fit.amplitudes[line] ** 2 / 2, noise[line]
        figures[f"{name}_db"] = decibels(power, tone)
        figures[f"{name}_floor_db"] = decibels(floor, tone)
        errors_db[f"{name}_db"] = _error_db(power, 2 * power * floor)
    snr_db = decibels(tone, left)
    return TwoToneFigures((fit.sine(0), fit.sine(1)), snr_db=snr_db, errors_db=errors_db, **figures)


def _fit_in_band(
    signal: Waveform, tones: Sequence[float], orders: Ints, step: float, bandwidth: float
) -> tuple[LineFit, float]:
    """Fit the lines, and return them with the power that they leave in the band.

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


def _band(bandwidth: float | None) -> float:
    return math.inf if bandwidth is None else require_positive("bandwidth", bandwidth)


def _require_periods(frequency: float, seconds: float, subject: str) -> None:
    if frequency * seconds < _LEAST_PERIODS:
        raise InputError(
            f"The signal holds {frequency * seconds:.2g} periods of {subject} at "
            f"{format_si(frequency, 'Hz')}. Measure at least 2."
        )


def _two_frequencies(
    signal: Waveform, near: tuple[float, float] | None, bandwidth: float
) -> list[float]:
    """Find the strongest tone, then the strongest in what it leaves. Return the lower first."""
    near_first, near_second = near or (None, None)
    first = fit_tone(signal, near_first, bandwidth)
    if near and abs(first.frequency - near[1]) < abs(first.frequency - near[0]):
        near_second = near_first  # the two lie so close that the search met the other one
    rest = Waveform(signal.time, signal.value - first.at(signal.time))
    starts = [first.frequency, strongest_frequency(rest, near_second, bandwidth)]
    fit = fit_lines(signal, starts, np.eye(2, dtype=np.int64))
    if fit.amplitudes.min() < _UNEQUAL_TONES * fit.amplitudes.max():
        raise InputError(
            f"The signal has one tone, at {format_si(first.frequency, 'Hz')}, and no second of "
            "like size. Drive the input with two equal tones."
        )
    return sorted(np.abs(fit.frequencies).tolist())


def _products() -> Ints:
    """Return the orders of two tones and of their products, the lowest first."""
    reach = range(-_HIGHEST_PRODUCT, _HIGHEST_PRODUCT + 1)
    # Of a pair and its negative, which are one line, only the greater is kept.
    pairs = [pair for pair in itertools.product(reach, reach) if pair > (0, 0)]
    pairs.sort(key=lambda pair: (abs(pair[0]) + abs(pair[1]), -pair[0]))
    return np.array([pair for pair in pairs if abs(pair[0]) + abs(pair[1]) <= _HIGHEST_PRODUCT])


def _folded(frequencies: ArrayLike, step: float) -> Floats:
    """Return where sampling puts these frequencies, in cycles a sample from 0 to 0.5."""
    return np.abs((np.asarray(frequencies, np.float64) * step + 0.5) % 1 - 0.5)


def _distinct(orders: Ints, tones: Sequence[float], step: float, size: int) -> Ints:
    """Keep the tones, and the lines that fall on no earlier one, nor on zero or half the rate."""
    kept, taken = [], [0.0, 0.5]
    for line, place in enumerate(_folded(orders @ np.array(tones), step)):
        if line < len(tones) or min(abs(place - other) for other in taken) * size > _SAME_LINE:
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
    around = (power[max(middle - _NEIGHBOURS, 0) : middle + _NEIGHBOURS] for middle in bins)
    # The median is deaf to other lines. That of noise is ln 2 times its mean.
    return [float(np.median(neighbours)) / math.log(2) for neighbours in around]
