"""The terms: the ways in which a real circuit departs from the textbook's.

A term is a group of optional keys. Zero means the textbook's circuit, so a profile names only the
terms that its board has. A term acts on the samples in one of three ways:

- It changes their values or times by amounts that follow from the events alone, as memory, drift
  and latency do. `Integrator.with_terms` and `Lagging.with_terms` apply these.
- It depends on the unknown input, as the input curve does. It goes into the samples' `Bend`.
- It filters the input, as the pole does. The samples then describe the filtered input, and
  `equations.front_end` has the response.

"Adding a term" in ``docs/CONTRIBUTING.md`` says how to choose a new term's keys, and lists the
files to change. Here, a term of the first sort needs a name, a field of `Integrator` for each key,
and its effect in `Integrator.with_terms`. Note that:

- Every kind that derives from `Integrator` gets the term, so `with_terms` must be right for all.
- A sample runs from ``samples.start`` to ``samples.stop``, which leaves out any refractory time.
  ``samples.unit`` is what one constant volt adds to its value: its length, shortened by the leak.
- A circuit that alternates starts each interval from the threshold that ended the one before. So a
  rise of the threshold counts in two samples. ``memory`` is defined otherwise: it adds to the
  charge of one interval only.
- The fit takes its derivatives by small steps, so the effect must be smooth in keys and times.
- A calibration from DC readings uses each kind's ``steady_rates``, and not `with_terms`. Add the
  term there too if it changes the rate at a constant input. ``memory`` and ``drift`` are left out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from firmware_interface.model.arrays import Floats, Signs
from firmware_interface.model.encoders.base import Encoder
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.samples import Bend, Samples
from firmware_interface.support.errors import InputError

# The names of the terms, as reports show them.
CURVE = "input curve"
SLOPE = "comparator slope"
RESET = "reset"
LATENCY = "delay"
POLE = "input pole"
MEMORY = "memory"
DRIFT = "drift"
RANGE = "range"  # the inputs between which the polynomials of the first three terms hold
TRACK = "followed values"  # a threshold and a leak that were measured through one run

BENDS = (CURVE, SLOPE, RESET)  # the terms that are not linear in the input
NEGATIVE_GAIN = Key("", "any", "The input stage inverts the signal", term="negative gain")

_Sign = Literal["any", "not negative"]


def _term_field(
    term: str, unit: str, meaning: str, sign: _Sign = "any", default: object = 0.0
) -> Any:
    return Key(unit, sign, meaning, term=term).field(default)


@dataclass(frozen=True, kw_only=True)
class Lagging(Encoder):
    """A circuit whose input is first delayed by ``latency``, and low-passed with ``input_tau``."""

    latency: float = _term_field(LATENCY, "s", "How late the events are")
    input_tau: float = _term_field(
        POLE, "s", "The time constant of a low-pass at the input", "not negative"
    )

    @property
    def input_lag(self) -> float:
        return self.input_tau

    def with_terms(
        self, samples: Samples, polarity: Signs, previous_interval: Floats, uptime: Floats
    ) -> Samples:
        start, stop = samples.start - self.latency, samples.stop - self.latency
        return replace(samples, start=start, stop=stop)


@dataclass(frozen=True, kw_only=True)
class Integrator(Lagging):
    """A circuit that integrates its input up to a threshold, with the terms of such circuits.

    Let ``u = x - input_centre``, and let ``t`` be the time since switching on. Let ``s`` be +1
    while the integrator heads for its upper threshold, and -1 for its lower. Then:

    - The integrator takes in ``x + curve2 u² + ... + offset_drift t``.
    - The threshold rises by ``slope1 (s u) + slope2 (s u)² + ...``, by ``memory`` times the
      previous interval, and by the share ``drift t``.
    - Each interval starts ``reset1 (s u) + reset2 (s u)² + ...`` nearer to that threshold.
    """

    curve2: float = _term_field(CURVE, "1/V", "The input curve's square")
    curve3: float = _term_field(CURVE, "1/V^2", "The input curve's cube")
    curve4: float = _term_field(CURVE, "1/V^3", "The input curve's fourth power")
    curve5: float = _term_field(CURVE, "1/V^4", "The input curve's fifth power")
    slope1: float = _term_field(
        SLOPE, "s", "The threshold's rise with the input, as of a slow comparator"
    )
    slope2: float = _term_field(SLOPE, "s/V", "The threshold's rise with the input's square")
    slope3: float = _term_field(SLOPE, "s/V^2", "The threshold's rise with the input's cube")
    slope4: float = _term_field(SLOPE, "s/V^3", "The threshold's rise with its fourth power")
    reset1: float = _term_field(RESET, "s", "What the reset leaves of the input")
    reset2: float = _term_field(RESET, "s/V", "What the reset leaves of the input's square")
    reset3: float = _term_field(RESET, "s/V^2", "What the reset leaves of the input's cube")
    reset4: float = _term_field(RESET, "s/V^3", "What the reset leaves of its fourth power")
    curve_low: float = _term_field(RANGE, "V", "Below this input the polynomials are straight")
    curve_high: float = _term_field(RANGE, "V", "Above this input the polynomials are straight")
    memory: float = _term_field(MEMORY, "V", "The threshold's rise with the last interval's length")
    drift: float = _term_field(DRIFT, "1/s", "The threshold's relative change, from switching on")
    offset_drift: float = _term_field(DRIFT, "V/s", "The input offset's change")
    drift_until: float = _term_field(
        DRIFT, "s", "The time at which both drifts end", "not negative"
    )
    track_time: tuple[float, ...] = _term_field(
        TRACK, "s", "The times of the followed values", default=()
    )
    track_threshold: tuple[float, ...] = _term_field(
        TRACK, "V*s", "The followed threshold", default=()
    )
    track_leak: tuple[float, ...] = _term_field(TRACK, "1/s", "The followed leak", default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        lengths = {len(self.track_time), len(self.track_threshold), len(self.track_leak)}
        finite = np.isfinite([*self.track_time, *self.track_threshold, *self.track_leak]).all()
        if len(lengths) > 1 or not finite or (np.diff(self.track_time) <= 0).any():
            raise InputError(
                "track_time, track_threshold and track_leak do not match. Give as many finite "
                "numbers in each, with the times in order."
            )
        if self.curve_low > self.curve_high:
            raise InputError("curve_low is above curve_high. Give both, in volts.")

    @property
    def bend(self) -> Bend | None:
        curve = (0.0, self.curve2, self.curve3, self.curve4, self.curve5)
        at_stop = np.array([self.slope1, self.slope2, self.slope3, self.slope4])
        at_start = np.array([self.reset1, self.reset2, self.reset3, self.reset4])
        if not (any(curve) or at_stop.any() or at_start.any()):
            return None
        if self.alternates:
            # The interval starts from the other threshold, which moved by at_stop(-s u), and in
            # the other direction. So the even powers change sign.
            at_start += at_stop * [1, -1, 1, -1]
        has_range = self.curve_low < self.curve_high
        return Bend(
            curve,
            at_stop=tuple(at_stop.tolist()),
            at_start=tuple(at_start.tolist()),
            low=self.curve_low if has_range else -math.inf,
            high=self.curve_high if has_range else math.inf,
            centre=self.input_centre,
        )

    def apply_curve(self, volts: Floats) -> Floats:
        if (bend := self.bend) is None:
            return volts
        inside = np.clip(volts, bend.low, bend.high)
        return volts + polynomial_with_tangents(
            bend.curve, volts - bend.centre, inside - bend.centre
        )

    def _threshold_shift(self, volts: Floats, side: Floats | int) -> Floats | float:
        """Return what the comparator's slope and the reset add to the threshold at DC inputs."""
        if (bend := self.bend) is None:
            return 0.0
        x = side * (volts - bend.centre)
        inside = side * (np.clip(volts, bend.low, bend.high) - bend.centre)
        return polynomial_with_tangents(bend.at_stop, x, inside) - polynomial_with_tangents(
            bend.at_start, x, inside
        )

    def with_terms(
        self, samples: Samples, polarity: Signs, previous_interval: Floats, uptime: Floats
    ) -> Samples:
        # A sample's value is the integral of the input. Whatever raises the threshold adds to it,
        # with the sign of the side, and whatever else the integrator takes in is subtracted.
        side = polarity * np.int8(self.sign)
        drift_time = np.clip(uptime, 0, self.drift_until or math.inf)
        slow_rise = self._slow_threshold_rise(samples, uptime, drift_time)
        # An alternating circuit starts from the opposite threshold, so a slow rise counts twice,
        # less the share of that start which leaks away during the sample.
        times_counted = 2 - samples.leak * samples.unit if self.alternates else 1
        value = samples.value + side * (times_counted * slow_rise + self.memory * previous_interval)
        if self.offset_drift:
            # While the offset still drifts, its mean is its value in the middle of the sample.
            to_middle = np.where(uptime == drift_time, samples.unit / 2, 0.0)
            value -= self.offset_drift * (drift_time - to_middle) * samples.unit
        delayed = super().with_terms(samples, polarity, previous_interval, uptime)
        return replace(delayed, value=value, side=side, bend=self.bend)

    def _slow_threshold_rise(self, samples: Samples, uptime: Floats, drift_time: Floats) -> Floats:
        """Return the volt-seconds that drift and followed values add to each threshold."""
        threshold = self.thresholds[0] if self.thresholds else 0.0
        rise = threshold * self.drift * drift_time
        if self.track_time:
            rise = rise + np.interp(uptime, self.track_time, self.track_threshold) - threshold
            if not self.alternates:
                # More leak acts like a higher threshold. It drains the integrator's mean state,
                # which is half the threshold, throughout the interval.
                extra_leak = np.interp(uptime, self.track_time, self.track_leak) - samples.leak
                rise += extra_leak * threshold * samples.unit / 2
        return rise


def polynomial_with_tangents(powers: tuple[float, ...], x: Floats, inside: Floats) -> Floats:
    """Evaluate a polynomial at ``inside``, and continue from there to ``x`` along its tangent.

    ``powers`` are the coefficients from the first power up. ``inside`` is ``x``, clipped to the
    range in which the polynomial holds.
    """
    series = np.array([0, *powers])
    return np.asarray(polyval(inside, series) + polyval(inside, polyder(series)) * (x - inside))
