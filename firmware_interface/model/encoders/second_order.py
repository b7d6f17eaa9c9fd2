"""The second-order asynchronous sigma-delta modulator."""

from __future__ import annotations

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
    """An ASDM with two integrators: ``v' = x + offset - bias z`` and ``w' = v / tau``.

    The output ``z`` = ±1 follows ``v + w`` with hysteresis. Neither ``v`` nor ``w`` is known at a
    crossing, but both drop out of the second divided difference of ``v + w`` over three crossings.
    So a sample covers two intervals. It is the input's integral under a triangle, plus ``tau``
    times the difference between the input's means over the two intervals.

    Args:
        threshold: In V·s.
        bias: The feedback's size in volts.
        tau: The second integrator's RC, in seconds.
        offset: In volts.
        delay: From the threshold to the edge, in seconds.
        inverted: Whether the pin carries ``-z``.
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
    def intervals_per_sample(self) -> int:
        return 2

    @property
    def idle_rate(self) -> float | None:
        return self.bias / (2 * self.threshold)

    @property
    def input_range(self) -> tuple[float, float]:
        return -self.bias - self.offset, self.bias - self.offset

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        bias, tau, delay = self.bias, self.tau, self.delay
        mean_z = np.clip((inputs + self.offset) / bias, -1, 1)
        idle = bias * (tau - delay) / (2 * self.threshold * tau + bias * (2 * tau - delay) * delay)
        return max(idle, 0) * (1 - mean_z**2), (1 + self.sign * mean_z) / 2

    @classmethod
    def from_interval(cls, interval: float) -> SecondOrderAsdm:
        return cls(threshold=interval / 2, bias=1.0, tau=interval)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        tau, delay = self.tau, self.delay
        length = np.diff(time)
        z = polarity[:-2] * float(self.sign)  # after each sample's first edge
        alternates = (polarity[1:] != polarity[:-1]) & (length > 0)
        usable = alternates[1:] & alternates[:-1]
        # The lengths of a sample's two intervals. A sample that is not usable gets harmless ones.
        first = np.where(usable, length[:-1], 1.0)
        second = np.where(usable, length[1:], 1.0)
        total = first + second
        inverse_sum = 1 / first + 1 / second
        # This is the kernel's integral of z, which has the other sign for the first `delay` of each
        # interval.
        feedback = (first - second) / 2 - 2 * tau + 2 * delay
        feedback += (2 * tau - delay) * delay * inverse_sum
        value = z * (2 * self.threshold * tau * inverse_sum + self.bias * feedback)
        value -= self.offset * total / 2
        shape = self._kernel_weights(first, total)
        start, stop = time[:-2] - delay, time[2:] - delay
        return Samples(start, stop, value, shape=shape, energy=total / 2), usable

    def _kernel_weights(self, first: Floats, total: Floats) -> Floats:
        """Return `Samples.shape`, given the length of each first interval and of each sample."""
        knot = (first / total)[:, None]  # the middle crossing, from 0 at the start to 1 at the stop

        def divided_difference(series: Floats) -> Floats:
            """Return a series' mean slope after the knot, less its mean slope before the knot."""
            at_knot = legendre.legvander(2 * knot[:, 0] - 1, len(series) - 1) @ series
            at_stop = series.sum(axis=0)
            return np.asarray((at_stop - at_knot) / (1 - knot) - at_knot / knot)

        once, twice = _integrated_basis(self.nodes)
        return total[:, None] * divided_difference(twice) + self.tau * divided_difference(once)


@cache
def _integrated_basis(nodes: int) -> tuple[Floats, Floats]:
    """Return each node's Lagrange polynomial, integrated once and twice from the sample's start.

    Each of the two arrays has one Legendre series in each column.
    """
    series = np.linalg.inv(legendre.legvander(2 * lobatto(nodes)[0] - 1, nodes - 1))
    once, twice = (legendre.legint(series, times, lbnd=-1, scl=0.5) for times in (1, 2))
    return np.asarray(once), np.asarray(twice)
