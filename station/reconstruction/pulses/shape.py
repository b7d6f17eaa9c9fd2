"""A pulse's shape as a circuit sees it, in a form that the compiled loops can read."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model import Encoder, Floats, Waveform
from firmware_interface.model.equations import front_end
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled
from firmware_interface.support.errors import InputError
from station.reconstruction.pulses.loops import Curve

_MAX_WIDTHS = 2000.0  # that a shape may last, behind the circuit's filters

_PIECES_PER_WIDTH = 64  # cubic pieces, which follow a smooth shape to 1e-9
_TAIL_TIME_CONSTANTS = 10.0  # time constants of a filter, after which its tail is dropped
_NEGLIGIBLE = 1e-8  # of the peak: a tail that stays under this is dropped
_ALIKE = 0.25  # the correlation from which a shifted pulse may be taken for this one


@dataclass(frozen=True, eq=False)
class Shape:
    """A pulse's shape, from time zero on. Its unit of time is its ``width``.

    Attributes:
        width: The pulse's rms over that of its slope, in seconds. A shift by that much changes it
            wholly.
        step: The time from one value to the next, in widths.
        values: The shape at even steps.
    """

    width: float
    step: float
    values: Floats

    @classmethod
    def of(cls, waveform: Waveform, encoder: Encoder | None = None) -> Self:
        """Check a waveform and return its shape, behind the input filters of any ``encoder``."""
        _require_usable(waveform)
        time, value = waveform.time, waveform.value
        lengths = np.diff(time)
        # A jump at either end counts as a slope over one sample.
        of_jumps = np.sum(value[[0, -1]] ** 2 / lengths[[0, -1]])
        slope_energy = np.sum(np.diff(value) ** 2 / lengths) + of_jumps
        width = math.sqrt(np.trapezoid(value**2, time) / slope_energy)
        sizeable = np.flatnonzero(np.abs(value) > _NEGLIGIBLE * np.abs(value).max())
        duration = time[min(sizeable[-1] + 1, len(time) - 1)]
        if duration / width > _MAX_WIDTHS:
            raise InputError(
                f"The shape lasts {duration:.3g} s, and changes within {width:.3g} s. Give one "
                f"pulse from time zero, at most {_MAX_WIDTHS:g} times as long as that."
            )
        times = np.linspace(0, duration, math.ceil(duration / width * _PIECES_PER_WIDTH) + 1)
        values, step = np.nan_to_num(waveform.at(times)), float(times[1])
        if encoder and (encoder.input_lag or encoder.input_corner):
            # What a capacitor leaves beyond the longest shape is slow, and passes for the baseline.
            slowest = 1 / (2 * np.pi * encoder.input_corner) if encoder.input_corner else 0.0
            tail = _TAIL_TIME_CONSTANTS * max(encoder.input_lag, slowest)
            tail_count = math.ceil(min(tail, _MAX_WIDTHS * width) / step)
            values = _filtered(np.pad(values, (0, tail_count)), step, encoder)
        return cls(width, step / width, values)

    @property
    def length(self) -> float:
        return self.step * (len(self.values) - 1)

    @property
    def area(self) -> float:
        return self.step * float(self.values.sum())

    @cached_property
    def peak(self) -> float:
        """The time at which it is largest."""
        return self.step * int(np.abs(self.values).argmax())

    @property
    def leverage(self) -> float:
        """How far the pulse's middle lies from its time zero, in units of its own spread.

        A wrong width moves the fitted time zero in proportion to this.
        """
        times, power = np.arange(len(self.values)), self.values**2
        middle = np.average(times, weights=power)
        return float(middle / np.sqrt(np.average((times - middle) ** 2, weights=power)))

    def stretched(self, factor: float) -> Self:
        """Return the shape made longer by a factor, from its time zero."""
        return replace(self, step=self.step * factor)

    @cached_property
    def reach(self) -> float:
        """The shift up to which two pulses look alike."""
        size = 1 << (2 * len(self.values)).bit_length()
        likeness = np.fft.irfft(np.abs(np.fft.rfft(self.values, size)) ** 2)[: len(self.values)]
        return self.step * float(np.flatnonzero(np.abs(likeness) > _ALIKE * likeness[0])[-1])

    def curve(self) -> Curve:
        """Return the shape as cubic pieces."""
        return Curve(_cubic_pieces(self.values, self._slopes, self.step), self.step, 0.0, 0.0)

    def primitive(self, leak: float) -> Curve:
        """Return the shape's integral, in an integrator that leaks at this rate a width."""
        # The trapezoidal rule, with the correction that makes it exact for a cubic.
        step, decay = self.step, math.exp(-leak * self.step)
        corrections = step**2 / 12 * (self._slopes + leak * self.values)
        increments = (
            decay * (step / 2 * self.values + corrections)[:-1]
            + (step / 2 * self.values - corrections)[1:]
        )
        integral = _leaky_sums(increments, decay)
        return Curve(
            _cubic_pieces(integral, self.values - leak * integral, step),
            step,
            float(integral[-1]),
            leak,
        )

    @property
    def _slopes(self) -> Floats:
        slopes = np.gradient(self.values, edge_order=2)
        slopes[2:-2] -= np.diff(slopes, 2)[1:-1] / 6  # which makes them exact to fourth order
        return np.asarray(slopes / self.step)


@compiled
def _leaky_sums(increments: Floats, decay: float) -> Floats:
    sums = np.zeros(len(increments) + 1)
    for k in range(len(increments)):
        sums[k + 1] = decay * sums[k] + increments[k]
    return sums


def _cubic_pieces(values: Floats, slopes: Floats, step: float) -> Floats:
    """Return the cubics with these values and slopes at their ends, lowest power first."""
    rise, before, after = np.diff(values), step * slopes[:-1], step * slopes[1:]
    square, cube = 3 * rise - 2 * before - after, before + after - 2 * rise
    return np.column_stack([values[:-1], before, square, cube])


def _filtered(values: Floats, step: float, encoder: Encoder) -> Floats:
    """Return the values behind the pole and the capacitor.

    They are damped before the transform and raised after it, so that no tail wraps round.
    """
    size = 1 << (2 * len(values)).bit_length()
    damping = 2 * _TAIL_TIME_CONSTANTS / (size * step)
    fade = np.exp(-damping * step * np.arange(len(values)))
    s = np.asarray(damping + 2j * np.pi * np.fft.rfftfreq(size, step), np.complex128)
    response = front_end(encoder)(s)
    return np.asarray(np.fft.irfft(np.fft.rfft(values * fade, size) * response)[: len(fade)] / fade)


def _require_usable(shape: Waveform) -> None:
    if shape.value.ndim != 1:
        raise InputError(f"The shape has {shape.value.shape[1]} signals. Pick one of them.")
    if len(shape) < 3 or not np.isfinite(shape.value).all() or not shape.value.any():
        raise InputError(
            "The shape is zero, has empty values, or has fewer than three samples. "
            "Give one pulse, in volts against seconds."
        )
    if not (np.diff(shape.time) > 0).all():
        raise InputError("Two of the shape's samples have the same time. Remove one of them.")
    if not -1e-6 * np.ptp(shape.time) <= shape.time[0] <= np.ptp(shape.time):
        raise InputError(
            f"The shape starts at {shape.time[0]:.6g} s. Subtract that from its times, so that it "
            "starts at time zero."
        )
