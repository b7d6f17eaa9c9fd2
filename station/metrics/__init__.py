"""How good a signal is: SNR against a known answer, a sine fit, and a converter's figures.

The tone and its harmonics are fitted by least squares with the frequency free, and the noise is
what the fit leaves. So a tone need not lie on a bin, and no window's leakage limits the figures.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import (
    Floats,
    Ints,
    Waveform,
    WaveformLike,
    as_seconds,
    as_waveform,
    format_si,
    require_positive,
)
from firmware_interface.support.errors import InputError

__all__ = ["Sine", "Spectrum", "ToneFigures", "fit_sine", "measure_tone", "snr_db", "spectrum"]

_MIN_SAMPLES = 16
_HIGHEST_HARMONIC = 10
_SEARCH = 0.02  # a board on a ceramic resonator is 0.5 % off the generator's frequency
_PADDING = 4  # spectra are this much finer than a bin, so that a peak's height is within 0.05 dB
_KAISER_BETA = 20.0  # side lobes lie 155 dB down
_ROWS = 1 << 15  # of the least-squares problem at a time, which bounds its memory
_MAX_STEPS = 30


@dataclass(frozen=True)
class Sine:
    """``offset + amplitude cos(2π frequency (t - origin) + phase)``.

    Attributes:
        amplitude: The peak above the offset, in volts.
        frequency: In hertz.
        phase: In radians, at ``origin``.
        offset: In volts.
        origin: The time to which the phase refers, in seconds.

    Example:
        >>> from station.metrics import Sine
        >>> Sine(amplitude=2, frequency=50, phase=0, offset=1).at([0, 0.01])
        array([ 3., -1.])
    """

    amplitude: float
    frequency: float
    phase: float
    offset: float
    origin: float = 0.0

    def at(self, times: ArrayLike) -> Floats:
        """The sine's values at ``times``, in seconds."""
        angle = (
            2 * np.pi * self.frequency * (np.asarray(as_seconds(times), np.float64) - self.origin)
        )
        return np.asarray(self.offset + self.amplitude * np.cos(angle + self.phase))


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


@dataclass(frozen=True, eq=False)
class Spectrum:
    """At each frequency, the peak amplitude that a tone there would have.

    Attributes:
        frequency: In hertz, from zero to half the sample rate.
        amplitude: In volts.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t))
        >>> round(station.metrics.spectrum(tone).amplitude.max().item(), 2)
        1.0
    """

    frequency: Floats
    amplitude: Floats


def snr_db(truth: ArrayLike | Callable[[Floats], ArrayLike], estimate: ArrayLike) -> float:
    """The power of ``truth`` over that of the error, with no gain, offset or delay removed.

    If the estimate is a `Waveform` and the truth is one too, or a function of seconds, they are
    compared at the estimate's valid times.

    Args:
        truth: The right values.
        estimate: The values to be judged, at the same times.

    Returns:
        The ratio in decibels, which is infinite if there is no error.

    Raises:
        InputError: The two differ in shape, or are empty.

    Example:
        >>> from station.metrics import snr_db
        >>> round(snr_db([1, -1], [1.01, -1.01]))
        40
    """
    if callable(truth) or (isinstance(truth, Waveform) and isinstance(estimate, Waveform)):
        signal = as_waveform(estimate)
        signal = signal[signal.valid]
        if isinstance(truth, Waveform) and len(truth):
            signal = signal[(signal.time >= truth.time[0]) & (signal.time <= truth.time[-1])]
        truth, estimate = (truth if callable(truth) else truth.at)(signal.time), signal.value
    wanted, got = np.asarray(truth, np.float64), np.asarray(estimate, np.float64)
    if wanted.shape != got.shape or not wanted.size:
        raise InputError(
            f"The truth has shape {wanted.shape} and the estimate {got.shape}. "
            "Give both at the same times, and at least one."
        )
    return _decibels(np.sum(wanted**2), np.sum((wanted - got) ** 2))


def spectrum(signal: WaveformLike, *, rate: float | None = None) -> Spectrum:
    """The Kaiser-windowed spectrum of the longest valid stretch, with its mean removed.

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
    part = _longest_valid(as_waveform(signal, rate))
    return _spectrum(part.value, _even_step(part.time))


def fit_sine(
    signal: WaveformLike, frequency: float | None = None, *, rate: float | None = None
) -> Sine:
    """The sine that fits the longest valid stretch best. Its times may be uneven.

    Args:
        signal: One signal.
        frequency: Take the strongest tone within 2 % of this, and not the strongest of all.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The sine, with its frequency fitted too.

    Raises:
        InputError: The signal is constant, or fewer than 16 samples in a row are valid.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t))
        >>> round(station.metrics.fit_sine(tone).frequency, 6)
        997.0
    """
    part = _longest_valid(as_waveform(signal, rate))
    return _fit(part, _strongest(part, frequency), np.array([1]))[0]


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
    part = _longest_valid(as_waveform(signal, rate))
    step = _even_step(part.time)
    band = math.inf if bandwidth is None else require_positive("bandwidth", bandwidth)
    found = _fit(part, _strongest(part, frequency, band), np.array([1]))[0].frequency
    periods = found * step * len(part)
    if periods < 1.9:
        raise InputError(
            f"The signal holds {periods:.2g} periods of its tone at {format_si(found, 'Hz')}. "
            "Measure at least 2."
        )
    orders = _distinct_orders(found, step, len(part), band)
    sine, amplitudes, residual = _fit(part, found, orders)

    rest = _spectrum(residual, step)
    in_band = rest.amplitude[rest.frequency <= band]
    noise = float(residual @ residual) / (len(part) - 2 * len(orders) - 2)
    if noise:
        noise *= float(np.sum(in_band**2) / np.sum(rest.amplitude**2))
    tone, distortion = sine.amplitude**2 / 2, float(np.sum(amplitudes[1:] ** 2)) / 2
    spur = max(in_band.max(), amplitudes[1:].max(initial=0))
    peak = sine.amplitude if full_scale is None else require_positive("full scale", full_scale)
    return ToneFigures(
        sine,
        sinad_db=_decibels(tone, noise + distortion),
        # A quantiser's noise is its step squared over 12, and 2^bits steps span twice the peak.
        enob=_decibels(peak**2 / 3, noise + distortion) / _decibels(4, 1),
        snr_db=_decibels(tone, noise),
        thd_db=_decibels(distortion, tone) if len(orders) > 1 else math.nan,
        sfdr_db=_decibels(sine.amplitude**2, spur**2),
    )


def mostly_white(error: Floats) -> bool:
    """Whether half of an error's power or more changes freely from one sample to the next.

    An oversampled reconstruction cannot do that, so it is the noise of what it is compared with.
    """
    steps, finite = np.diff(error, axis=0), error[np.isfinite(error)]
    steps = steps[np.isfinite(steps)]
    return len(steps) > 16 and bool(np.mean(steps**2) > np.mean(finite**2))


def _decibels(power: float, reference: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(np.float64(power) / reference))


def _longest_valid(signal: Waveform) -> Waveform:
    if signal.value.ndim != 1:
        raise InputError(
            f"The waveform has {signal.value.shape[1]} signals. Measure one at a time."
        )
    usable = signal.valid & np.isfinite(signal.value)
    runs = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    start, stop = runs[np.argmax(runs[:, 1] - runs[:, 0])] if len(runs) else (0, 0)
    if stop - start < _MIN_SAMPLES:
        raise InputError(
            f"The signal has {stop - start} valid samples in a row. "
            f"Measure at least {_MIN_SAMPLES}."
        )
    if not signal.time[stop - 1] > signal.time[start]:
        raise InputError("The signal's times do not increase. Check its time column.")
    return signal[int(start) : int(stop)]


def _even_step(time: Floats) -> float:
    grid, step = np.linspace(time[0], time[-1], len(time), retstep=True)
    if not np.abs(time - grid).max() <= step / 2:
        raise InputError("The samples are unevenly spaced. Resample them with Waveform.at first.")
    return float(step)


def _spectrum(values: Floats, step: float, beta: float = _KAISER_BETA) -> Spectrum:
    from scipy.fft import next_fast_len, rfft
    from scipy.special import i0

    window = i0(beta * np.sqrt(1 - np.linspace(-1, 1, len(values)) ** 2))
    window /= window.sum()
    size = next_fast_len(_PADDING * len(values), real=True)
    lines = rfft(window * (values - window @ values), size)
    return Spectrum(np.arange(len(lines)) / (size * step), 2 * np.abs(lines))


def _strongest(signal: Waveform, near: float | None, band: float = math.inf) -> float:
    """The tone's frequency to a fraction of a bin, from which the fit converges."""
    if not np.ptp(signal.value):
        raise InputError("The signal is constant, so it has no tone. Check the input.")
    grid, step = np.linspace(signal.time[0], signal.time[-1], len(signal), retstep=True)
    lines = _spectrum(np.interp(grid, signal.time, signal.value), float(step), beta=3.0)
    width = 1 / (grid[-1] - grid[0])
    low, high = width / 2, max(band, width)
    if near is not None:
        reach = max(_SEARCH * require_positive("frequency", near), width)
        low, high = max(near - reach, low), near + reach
    searched = (low <= lines.frequency) & (lines.frequency <= high)
    if not searched.any():
        raise InputError(
            f"The tone should be near {format_si(low, 'Hz')}, above half the sample rate. "
            "Sample faster."
        )
    return float(lines.frequency[searched][np.argmax(lines.amplitude[searched])])


def _distinct_orders(frequency: float, step: float, size: int, band: float) -> Ints:
    """The harmonics in the band that fold onto neither each other, nor zero, nor half the rate."""
    orders, taken = [1], [0.0, frequency * step, 0.5]
    for order in range(2, min(_HIGHEST_HARMONIC, size // 4) + 1):
        folded = abs((order * frequency * step + 0.5) % 1 - 0.5)
        if order * frequency <= band and min(abs(folded - other) for other in taken) * size > 0.5:
            orders.append(order)
            taken.append(folded)
    return np.array(orders)


def _fit(signal: Waveform, frequency: float, orders: Ints) -> tuple[Sine, Floats, Floats]:
    """Gauss-Newton for a tone and its harmonics: the tone, each order's amplitude, the residual.

    Time runs from -1 to 1, which keeps the normal equations well conditioned.
    """
    middle, half = (signal.time[-1] + signal.time[0]) / 2, (signal.time[-1] - signal.time[0]) / 2
    time = (signal.time - middle) / half
    omega = 2 * np.pi * frequency * half
    weights = np.zeros(2 * len(orders) + 1)  # cosines, sines, offset
    for count in range(_MAX_STEPS):
        normal, gradient = np.zeros((len(weights) + 1,) * 2), np.zeros(len(weights) + 1)
        for jacobian, error in _linearised(time, signal.value, omega, orders, weights):
            normal += jacobian @ jacobian.T
            gradient += jacobian @ error
        change = np.linalg.lstsq(normal, gradient, rcond=1e-13)[0]
        slip = change[-1] / (math.hypot(weights[0], weights[len(orders)]) or 1)
        weights += change[:-1]
        omega += np.clip(slip, -1, 1)
        if count and abs(slip) < 1e-9:
            break
    errors = [error for _, error in _linearised(time, signal.value, omega, orders, weights)]
    phasors = weights[: len(orders)] - 1j * weights[len(orders) : -1]
    sine = Sine(
        amplitude=float(abs(phasors[0])),
        frequency=float(abs(omega) / (2 * np.pi * half)),
        phase=float(np.sign(omega) * np.angle(phasors[0])),
        offset=float(weights[-1]),
        origin=float(middle),
    )
    return sine, np.abs(phasors), np.concatenate(errors)


def _linearised(
    time: Floats, value: Floats, omega: float, orders: Ints, weights: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Pieces of the model's derivatives (by its weights, then its frequency) and of its error."""
    even, odd = weights[: len(orders)], weights[len(orders) : -1]
    size = math.hypot(even[0], odd[0]) or 1  # so that volts and nanovolts fit alike
    for first in range(0, len(time), _ROWS):
        t = time[first : first + _ROWS]
        turn = np.broadcast_to(np.exp(1j * omega * t), (orders[-1], len(t)))
        turns = np.cumprod(turn, axis=0)[orders - 1]
        slope = t * ((orders * odd) @ turns.real - (orders * even) @ turns.imag) / size
        jacobian = np.vstack([turns.real, turns.imag, np.ones_like(t), slope])
        yield jacobian, value[first : first + _ROWS] - weights @ jacobian[:-1]
