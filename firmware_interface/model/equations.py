"""How far a circuit's equations are missed by a given input, and how that depends on each key.

Each sample gives one equation, whose error is in volt-seconds:

    error = ∫ kernel(t) curve(y(t)) dt - what the events and the keys say that this is

Here ``y`` is the input behind the circuit's filters. Calibration makes the errors small. Decoding
carries the calibration's covariance through the same derivatives, so the two cannot disagree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.encoders.terms import BENDS
from firmware_interface.model.samples import Bend, Samples, interpolating, lobatto
from firmware_interface.model.trace import Response, Signal

# What a circuit may have that no key stands for: higher powers of the input curve, and the second
# and third derivative of the input, as any further filter adds them. They only widen error bars.
FURTHER_POWERS = {"curve6": 6, "curve7": 7}
FURTHER_DERIVATIVES = {"response2": 2, "response3": 3}

MOST_NODES = 48
MOST_LATE = 0.2  # of an interval, by which an event's noise is taken out
_GRAZING = 0.2  # of the usual speed: an integrator that arrives slower is not moved along its slope
_STEP = 1e-6  # of a key's scale or of an interval, for a derivative
_LEAST_GAIN = 0.05  # of the input curve, where a polynomial would turn over


@dataclass(frozen=True, eq=False)
class EventRows:
    """For each sample, the events that it is made from. Each row can be moved by itself.

    Attributes:
        time: In seconds, with a column for each event of a sample.
        polarity: Of the same events.
        before: The length of the interval before the sample.
        number: That of the sample's first event. It shows which rows share events.
        origin: The seconds from switching on to time zero.
    """

    time: Floats
    polarity: Signs
    before: Floats
    number: Ints
    origin: float = 0.0

    @classmethod
    def of(cls, time: Floats, polarity: Signs, sound: Mask, span: int, origin: float) -> Self:
        """Return the rows over ``span`` intervals in a row that are all ``sound``."""
        events = np.arange(max(len(time) - span, 0))[:, None] + np.arange(span + 1)
        events = events[sound[events[:, :-1]].all(axis=1)]
        first, length = events[:, 0], np.diff(time)
        known = (first > 0) & sound[first - 1]
        before = length[np.where(known, first - 1, first)]
        return cls(time[events], polarity[events], before, first, origin)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | Mask | Ints) -> EventRows:
        columns = self.time[part], self.polarity[part], self.before[part], self.number[part]
        return EventRows(*columns, self.origin)

    @property
    def length(self) -> Floats:
        """The mean interval of each row."""
        return np.asarray((self.time[:, -1] - self.time[:, 0]) / (self.time.shape[1] - 1))

    @property
    def middle(self) -> Floats:
        return np.asarray((self.time[:, -1] + self.time[:, 0]) / 2)

    def sooner_by(self, late: Floats) -> EventRows:
        """Return the rows with each event ``late`` seconds sooner, and ``before`` to suit."""
        longer = late[:, 1] - late[:, 0]
        follows = np.diff(self.number, prepend=-2) == 1
        before = self.before - np.where(follows, np.roll(longer, 1), longer)
        return replace(self, time=self.time - late, before=before)

    def samples(self, encoder: Encoder) -> Samples:
        """Return what the circuit makes of each row, with times counted from its first event."""
        local = self.time - self.time[:, :1]
        with np.errstate(all="ignore"):  # in the samples between two rows, which are dropped
            samples = encoder.equations(local.ravel(), self.polarity.ravel())[0]
        samples = samples[:: local.shape[1]]
        if not encoder.terms:
            return samples
        since = self.origin + self.time[:, -1]
        return encoder.with_terms(samples, self.polarity[:, -1], self.before, since)


def nodes_for(periods: float) -> int:
    """Return how many nodes integrate a signal to 1e-7 over so many of its Nyquist periods."""
    return min(5 + math.ceil(3 * periods), MOST_NODES)


def front_end(encoder: Encoder, by: str = "") -> Response:
    """Return the response of the input's pole and capacitor, or its derivative ``by`` a key."""
    tau, rate = encoder.input_lag, 2 * np.pi * encoder.input_corner
    if by == "input_tau":
        return lambda s: -s * s / (s + rate) / (1 + s * tau) ** 2
    if by in FURTHER_DERIVATIVES:
        return lambda s: s ** (1 + FURTHER_DERIVATIVES[by]) / (s + rate) / (1 + s * tau)
    if by == "input_corner":
        return lambda s: -2 * np.pi * s / (s + rate) ** 2 / (1 + s * tau)
    return lambda s: s / (s + rate) / (1 + s * tau)


class Equations:
    """The equations of some rows, for one circuit and one input.

    Attributes:
        nodes: For each row, the times at which the input is weighed.
        seen: The input at those times, behind the circuit's filters.
    """

    def __init__(self, encoder: Encoder, rows: EventRows, seen: Signal, nodes: int) -> None:
        self.encoder, self.rows = encoder, rows
        self._samples = samples = rows.samples(encoder)
        self._places, weights = lobatto(nodes if samples.shape is None else samples.shape.shape[1])
        # A rest that outlasts its interval leaves a sample of negative length. That stays smooth.
        length = samples.stop - samples.start
        self._length = np.where(length == 0, _STEP * rows.length, length)
        self._back = np.outer(self._length, self._places - 1)
        self._weights: Floats
        if samples.shape is None:
            self._weights = np.outer(self._length, weights) * np.exp(samples.leak * self._back)
        else:
            self._weights = samples.shape
        self.nodes = (rows.time[:, 0] + samples.stop)[:, None] + self._back
        self.seen = seen(self.nodes)
        self._swing = self.seen - encoder.input_centre
        self._side = rows.polarity[:, -1] * float(encoder.sign)

    @cached_property
    def error(self) -> Floats:
        error = _row_sums(self._weights, self._bent) - self._samples.value
        if bend := self._samples.bend:
            start, stop = self._at_ends
            error += self._side * (_series(bend.at_start, start) - _series(bend.at_stop, stop))
        return error

    @cached_property
    def gain(self) -> Floats:
        """What one more volt of input adds to each error, so that ``error / gain`` is in volts.

        Where only changes are sensed, that is a volt which varies as fast as the input does.
        """
        if self.encoder.senses_change:
            pace = np.std(self._slope[:, -1]) / (np.std(self.seen[:, -1]) + 1e-300)
            return np.asarray(self.rows.length * pace + _STEP)
        least = _LEAST_GAIN * np.maximum(
            np.abs(self._weights.sum(axis=1)), _STEP * self.rows.length
        )
        return np.asarray(np.maximum(self._sensitivity.sum(axis=1), least))

    @cached_property
    def by_delay(self) -> Floats:
        """The derivative by a delay of the input."""
        return -self.through(self._slope)

    def through(self, change: Floats) -> Floats:
        """Return what a small ``change`` of the input at the nodes adds to each error."""
        return _row_sums(self._sensitivity, change)

    def lateness(self, error: Floats) -> Floats:
        """Return how late each row's last event is, if that alone caused this error."""
        speed, most = self.by_events[:, -1], MOST_LATE * np.diff(self.rows.time).min(axis=1)
        grazes = np.abs(speed) <= _GRAZING * np.abs(speed).mean()
        return np.asarray(np.clip(error / np.where(grazes, np.inf, speed), -most, most))

    def mean(self, derivative: int = 0) -> Floats:
        """Return the mean of the input, or of one of its derivatives, over each sample."""
        return np.asarray(self._derivative(derivative) @ lobatto(len(self._places))[1])

    def by_key(self, name: str) -> Floats:
        """Return the derivative by a key, other than those of the filters in `front_end`."""
        if name in FURTHER_POWERS:
            return self._moment(FURTHER_POWERS[name])
        if name in FURTHER_DERIVATIVES:
            return self.through(self._derivative(FURTHER_DERIVATIVES[name]))
        key = self.encoder.schema()[name]
        if key.term in BENDS:
            return self._by_bend(_unit_bend(type(self.encoder), name))
        step = _STEP * key.scale(*self._scales)
        moved: dict[str, Any] = {name: getattr(self.encoder, name) + step}
        return self._change(self.rows.samples(replace(self.encoder, **moved))) / step

    @cached_property
    def by_events(self) -> Floats:
        """The derivatives by the time of each of a row's events, in columns."""
        step, columns = _STEP * self._scales[1], []
        local = replace(self.rows, time=self.rows.time - self.rows.time[:, :1])
        unmoved = local.samples(self.encoder)
        for later in np.eye(local.time.shape[1])[1:]:
            moved = replace(local, time=local.time + step * later).samples(self.encoder)
            columns.append(self._change(moved, unmoved) / step)
        # Moving all events alike is the same as moving the input the other way.
        return np.column_stack([-self.by_delay - np.sum(columns, axis=0), *columns])

    @property
    def by_last_threshold(self) -> Floats:
        """What is left in each error of the threshold that ended the interval before."""
        return np.asarray(-np.exp(-self._samples.leak * self._length) * self.encoder.alternates)

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """The volts that drive the integrator, and the usual interval."""
        interval = float(np.mean(self.rows.length))
        return self.encoder.drive(interval), interval

    @cached_property
    def _bent(self) -> Floats:
        bend = self._samples.bend
        return self.seen + _series(bend.curve, self._swing) if bend else self.seen

    @cached_property
    def _at_ends(self) -> Floats:
        return np.asarray(self._side * self._swing[:, [0, -1]].T)

    @cached_property
    def _sensitivity(self) -> Floats:
        """The derivative of each error by the input at each of its nodes."""
        if not (bend := self._samples.bend):
            return self._weights
        sensitivity = self._weights * (1 + _series(bend.curve, self._swing, 1))
        sensitivity[:, 0] += _series(bend.at_start, self._at_ends[0], 1)
        sensitivity[:, -1] -= _series(bend.at_stop, self._at_ends[1], 1)
        return sensitivity

    @cached_property
    def _slope(self) -> Floats:
        return self._derivative(1)

    def _derivative(self, order: int) -> Floats:
        if not order:
            return self.seen
        matrix = _differentiating(len(self._places), order)
        return np.asarray(self._swing @ matrix / self._length[:, None] ** order)

    @cached_property
    def _moments(self) -> list[Floats]:
        weighted, moments = self._weights, []
        for _ in range(max(FURTHER_POWERS.values())):
            moments.append(_row_sums(weighted, self._swing))
            weighted = weighted * self._swing
        return moments

    def _moment(self, power: int) -> Floats:
        return self._moments[power - 1]

    def _by_bend(self, unit: Bend) -> Floats:
        if any(unit.curve):
            return self._moment(unit.curve.index(1.0) + 1)
        start, stop = self._at_ends
        return self._side * (_series(unit.at_start, start) - _series(unit.at_stop, stop))

    @cached_property
    def _by_sample(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives by a sample's start, by its stop and by its leak."""
        moving = self._sensitivity * self._slope
        by_stop = moving @ self._places
        by_start = moving.sum(axis=1) - by_stop
        by_leak = _row_sums(self._weights * self._back, self._bent)
        if self._samples.shape is not None:
            return by_start, by_stop, by_leak
        whole = _row_sums(self._weights, self._bent)
        by_length = (whole + self._samples.leak * by_leak) / self._length
        return by_start - by_length, by_stop + by_length, by_leak

    def _change(self, moved: Samples, unmoved: Samples | None = None) -> Floats:
        """Return what the errors gain when the samples change a little."""
        unmoved = self._samples if unmoved is None else unmoved
        by_start, by_stop, by_leak = self._by_sample
        change = by_start * (moved.start - unmoved.start) + by_stop * (moved.stop - unmoved.stop)
        change += by_leak * (moved.leak - unmoved.leak) - (moved.value - unmoved.value)
        if moved.shape is not None and unmoved.shape is not None:
            change += _row_sums(moved.shape - unmoved.shape, self._bent)
        return np.asarray(change)


def shared_noise(by_event: Floats, number: Ints) -> Floats:
    """Return the banded covariance of rows whose events each have unit noise.

    ``by_event`` has a column for each of a row's events, and ``number`` counts them along the rows.
    """
    count, width = by_event.shape
    band = np.zeros((width, count))
    band[0] = np.sum(by_event**2, axis=1)
    for lag in range(1, width):
        apart = number[lag:] - number[:-lag]
        for shift in range(lag, width):
            overlap = np.sum(by_event[:-lag, shift:] * by_event[lag:, :-shift], axis=1)
            band[lag, :-lag] += overlap * (apart == shift)
    return band


def _row_sums(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", one, other))


def _series(powers: tuple[float, ...], x: Floats, derivative: int = 0) -> Floats:
    """Return a polynomial that is given from its first power up, or its derivative."""
    series = np.trim_zeros(np.array([0.0, *powers]), "b")
    if not len(series):
        return np.zeros(x.shape)
    return np.asarray(polyval(x, polyder(series) if derivative else series))


@cache
def _differentiating(count: int, order: int) -> Floats:
    return interpolating(count, lobatto(count)[0], order).T


@cache
def _unit_bend(kind: type[Encoder], name: str) -> Bend:
    """Return the bend of a circuit in which this key is one. A bend is linear in its keys."""
    one: dict[str, Any] = {name: 1.0}
    bend = replace(kind.from_interval(1.0), **one).bend
    assert bend
    return bend
