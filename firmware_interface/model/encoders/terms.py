"""The ways in which a real circuit departs from the textbook's.

Each is a group of optional keys. Zero means the textbook's circuit, so a profile names only those
that its board has.
"""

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

CURVE, SLOPE, RESET = "input curve", "comparator slope", "reset"
BENDS = CURVE, SLOPE, RESET  # the terms that are not linear
LATENCY, POLE, MEMORY, DRIFT = "delay", "input pole", "memory", "drift"
RANGE, TRACK = "range", "followed values"
NEGATIVE_GAIN = Key("", "any", "The input stage turns the sign round", term="negative gain")

_Sign = Literal["any", "not negative"]


def _key(term: str, unit: str, meaning: str, sign: _Sign = "any", default: object = 0.0) -> Any:
    return Key(unit, sign, meaning, term=term).field(default)


_LATENCY = Key("s", "any", "How late the events are", term=LATENCY)
_INPUT_TAU = Key("s", "not negative", "The time constant of a low-pass at the input", term=POLE)


@dataclass(frozen=True, kw_only=True)
class Lagging(Encoder):
    """A circuit whose input is first delayed by ``latency``, and low-passed with ``input_tau``."""

    latency: float = _LATENCY.field(0.0)
    input_tau: float = _INPUT_TAU.field(0.0)

    @property
    def input_lag(self) -> float:
        return self.input_tau

    def with_terms(
        self, samples: Samples, polarity: Signs, before: Floats, time: Floats
    ) -> Samples:
        start, stop = samples.start - self.latency, samples.stop - self.latency
        return replace(samples, start=start, stop=stop)


@dataclass(frozen=True, kw_only=True)
class Integrator(Lagging):
    """A circuit that integrates its input up to a threshold.

    With ``u = x - input_centre``, the integrator takes in ``x + curve2 u² + ...`` and
    ``offset_drift t``. With ``s`` = ±1 for the way that it is going, its threshold is raised by
    ``slope1 (s u) + slope2 (s u)² + ...``, by ``memory`` times the last interval, and by the share
    ``drift t``. It starts each interval ``reset1 (s u) + ...`` nearer to that threshold.
    """

    curve2: float = _key(CURVE, "1/V", "The input curve's square")
    curve3: float = _key(CURVE, "1/V^2", "Its cube")
    curve4: float = _key(CURVE, "1/V^3", "Its fourth power")
    curve5: float = _key(CURVE, "1/V^4", "Its fifth power")
    slope1: float = _key(SLOPE, "s", "The threshold's rise with the input, as of a slow comparator")
    slope2: float = _key(SLOPE, "s/V", "The same with its square")
    slope3: float = _key(SLOPE, "s/V^2", "The same with its cube")
    slope4: float = _key(SLOPE, "s/V^3", "The same with its fourth power")
    reset1: float = _key(RESET, "s", "What the reset leaves of the input")
    reset2: float = _key(RESET, "s/V", "The same of its square")
    reset3: float = _key(RESET, "s/V^2", "The same of its cube")
    reset4: float = _key(RESET, "s/V^3", "The same of its fourth power")
    curve_low: float = _key(RANGE, "V", "Below this input those powers go on as straight lines")
    curve_high: float = _key(RANGE, "V", "And above this one")
    memory: float = _key(MEMORY, "V", "The threshold's rise with the last interval's length")
    drift: float = _key(DRIFT, "1/s", "The threshold's relative change, from switching on")
    offset_drift: float = _key(DRIFT, "V/s", "The input offset's change")
    drift_until: float = _key(DRIFT, "s", "From when both stay as they are", "not negative")
    track_time: tuple[float, ...] = _key(TRACK, "s", "When the next two were measured", default=())
    track_threshold: tuple[float, ...] = _key(TRACK, "V*s", "The threshold then", default=())
    track_leak: tuple[float, ...] = _key(TRACK, "1/s", "The leak then", default=())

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
        if self.alternates:  # it starts from the threshold on the other side
            at_start += at_stop * [1, -1, 1, -1]
        reach = self.curve_low < self.curve_high
        low, high = (self.curve_low, self.curve_high) if reach else (-math.inf, math.inf)
        ends = tuple(at_stop.tolist()), tuple(at_start.tolist())
        return Bend(curve, *ends, low, high, self.input_centre)

    def bent(self, volts: Floats) -> Floats:
        if (bend := self.bend) is None:
            return volts
        inside = np.clip(volts, bend.low, bend.high)
        return volts + continued(bend.curve, volts - bend.centre, inside - bend.centre)

    def _raised(self, volts: Floats, side: Floats | int) -> Floats | float:
        """What the comparator's slope and the reset add to the threshold at constant inputs."""
        if (bend := self.bend) is None:
            return 0.0
        x = side * (volts - bend.centre)
        inside = side * (np.clip(volts, bend.low, bend.high) - bend.centre)
        return continued(bend.at_stop, x, inside) - continued(bend.at_start, x, inside)

    def with_terms(
        self, samples: Samples, polarity: Signs, before: Floats, time: Floats
    ) -> Samples:
        side = polarity * np.int8(self.sign)
        threshold = self.thresholds[0] if self.thresholds else 0.0
        since = np.clip(time, 0, self.drift_until or math.inf)
        raised = threshold * self.drift * since
        if self.track_time:
            # A small change of the leak loses the integral's mean over the interval.
            leak = np.interp(time, self.track_time, self.track_leak) - samples.leak
            raised = raised + np.interp(time, self.track_time, self.track_threshold) - threshold
            if not self.alternates:
                raised += leak * threshold * samples.unit / 2
        swing = 2 - samples.leak * samples.unit if self.alternates else 1
        value = samples.value + side * (swing * raised + self.memory * before)
        if self.offset_drift:
            value -= self.offset_drift * (since - (time == since) * samples.unit / 2) * samples.unit
        delayed = super().with_terms(samples, polarity, before, time)
        return replace(delayed, value=value, side=side, bend=self.bend)


def continued(powers: tuple[float, ...], x: Floats, inside: Floats) -> Floats:
    """A polynomial with no constant, which goes on from ``inside`` to ``x`` as its tangent."""
    series = np.array([0, *powers])
    return np.asarray(polyval(inside, series) + polyval(inside, polyder(series)) * (x - inside))
