"""The second-order asynchronous sigma-delta modulator."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders.asdm import Asdm
from firmware_interface.model.encoders.base import Encoder
from firmware_interface.model.encoders.key import BIAS, OFFSET, THRESHOLD, Key
from firmware_interface.model.samples import Samples, lobatto


@dataclass(frozen=True, kw_only=True)
class SecondOrderAsdm(Encoder):
    """``v' = x + offset - bias z`` and ``w' = v / tau``; ``z`` follows ``v + w`` with hysteresis.

    The second divided difference of ``v + w`` over three crossings needs neither state. So a sample
    covers two intervals: a triangle, plus ``tau`` times the difference of their two means.

    Args:
        threshold: In V·s.
        bias: The feedback's size in volts.
        tau: The second integrator's RC, in seconds.
        offset: In volts.
        delay: From the threshold to the edge, in seconds.
        inverted: Whether the pin carries ``-z``.

    Raises:
        InputError: A value is not finite, or has the wrong sign.

    Example:
        >>> from firmware_interface import SecondOrderAsdm
        >>> SecondOrderAsdm(threshold=3.5e-5, bias=2.5, tau=5e-5).span
        2
    """

    kind = "asdm2"
    description = "a second-order ASDM"
    polarity = "alternating"
    fitted = ("threshold", "bias", "tau", "offset", "delay")
    sign_key = "inverted"
    extends = "asdm"
    first_format = 2

    threshold: float = THRESHOLD.field()
    bias: float = BIAS.field(sign="positive", meaning="The size of the feedback")
    tau: float = Key("s", "positive", "The second integrator's R × C").field()
    offset: float = OFFSET.field(0.0)
    delay: float = Key("s", "not negative", "From the threshold to the edge").field(0.0)
    inverted: bool = Asdm.schema()["inverted"].field(False)

    @property
    def span(self) -> int:
        return 2

    @property
    def idle_rate(self) -> float | None:
        return self.bias / (2 * self.threshold)

    @property
    def input_range(self) -> tuple[float, float]:
        return -self.bias - self.offset, self.bias - self.offset

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        share, tau, d = np.clip((inputs + self.offset) / self.bias, -1, 1), self.tau, self.delay
        idle = self.bias * (tau - d) / (2 * self.threshold * tau + self.bias * (2 * tau - d) * d)
        return max(idle, 0) * (1 - share**2), (1 + self.sign * share) / 2

    @classmethod
    def from_interval(cls, interval: float) -> "SecondOrderAsdm":
        return cls(threshold=interval / 2, bias=1.0, tau=interval)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        length, z = np.diff(time), polarity[:-2] * float(self.sign)
        alternates = (polarity[1:] != polarity[:-1]) & (length > 0)
        usable = alternates[1:] & alternates[:-1]
        one, two = (np.where(usable, each, 1.0) for each in (length[:-1], length[1:]))
        both, tau, d = one + two, self.tau, self.delay
        # z has the other sign for the first `delay` of each interval.
        feedback = (one - two) / 2 - 2 * tau + 2 * d
        feedback += (2 * tau - d) * d * (1 / one + 1 / two)
        value = z * (2 * self.threshold * tau * (1 / one + 1 / two) + self.bias * feedback)
        value -= self.offset * both / 2

        knot = (one / both)[:, None]
        once, twice = (
            legendre.legvander(2 * knot[:, 0] - 1, len(s) - 1) @ s for s in _integrals(self.nodes)
        )
        whole_once, whole_twice = (series.sum(axis=0) for series in _integrals(self.nodes))
        shape = both[:, None] * ((whole_twice - twice) / (1 - knot) - twice / knot)
        shape += tau * ((whole_once - once) / (1 - knot) - once / knot)
        return Samples(time[:-2] - d, time[2:] - d, value, shape=shape, energy=both / 2), usable


@cache
def _integrals(nodes: int) -> tuple[Floats, Floats]:
    """Each node's polynomial, integrated once and twice from zero, as Legendre series."""
    series = np.linalg.inv(legendre.legvander(2 * lobatto(nodes)[0] - 1, nodes - 1))
    once, twice = (legendre.legint(series, times, lbnd=-1, scl=0.5) for times in (1, 2))
    return np.asarray(once), np.asarray(twice)
