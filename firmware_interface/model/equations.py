"""The error of each sample's equation for a given input, and the derivatives of that error.

Each sample is one equation on the input. Its error, in volt-seconds, is

    error = ∫ kernel(t) curve(y(t)) dt - (the value that the events and the keys give the sample)

Here ``y`` is the input behind the circuit's filters, and ``curve`` is the circuit's input curve.
The integral is a weighted sum of ``y`` at a few times in each sample, which are called its nodes.

Calibration varies the keys until the errors are small. Decoding carries the calibration's
covariance through the same derivatives (see `propagation`), so the two cannot disagree.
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
from firmware_interface.model.even_signal import Response, Signal
from firmware_interface.model.samples import Bend, Samples, interpolation_matrix, lobatto

# Effects that a circuit may have but that are no keys of a profile: higher powers of the input
# curve, and the input's second and third derivative, which any further filter adds. They appear
# only in a covariance, where they widen the error bars. Each name maps to its power or order.
FURTHER_POWERS = {"curve6": 6, "curve7": 7}
FURTHER_DERIVATIVES = {"response2": 2, "response3": 3}

MAX_NODES = 48  # for one sample; enough for 14 Nyquist periods, and it bounds time and memory
MAX_LATENESS = 0.2  # of an interval; no event is moved further to remove its noise
# An integrator that reaches its threshold at under this share of the mean speed only grazes it. A
# small error would then move the event far, so the event is left where it is.
_GRAZING_SPEED = 0.2
_STEP = 1e-6  # of a finite difference, as a share of a key's scale or of an interval
_MIN_GAIN = 0.05  # a floor on the input curve's slope, which is zero where a polynomial turns over


@dataclass(frozen=True, eq=False)
class EventRows:
    """The events of each sample, as one row for each sample.

    Neighbouring rows hold copies of the events that they share, so that one row's events can be
    moved without moving another's.

    Attributes:
        time: In seconds, with a column for each event of a sample.
        polarity: +1 or -1 for the same events.
        before: The length of the interval before each sample, in seconds. Where that is not known,
            it is the length of the sample's first interval.
        number: The index of each row's first event in the record. It shows which rows share events.
        origin: The seconds from switching on to time zero.
    """

    time: Floats
    polarity: Signs
    before: Floats
    number: Ints
    origin: float = 0.0

    @classmethod
    def of(
        cls, time: Floats, polarity: Signs, usable: Mask, intervals_per_sample: int, origin: float
    ) -> Self:
        """Return a row for each run of ``intervals_per_sample`` intervals that are all usable.

        ``usable`` tells for each interval between two events whether it is usable.
        """
        row_count = max(len(time) - intervals_per_sample, 0)
        events = np.arange(row_count)[:, None] + np.arange(intervals_per_sample + 1)
        events = events[usable[events[:, :-1]].all(axis=1)]
        first = events[:, 0]
        has_previous = (first > 0) & usable[first - 1]
        before = np.diff(time)[np.where(has_previous, first - 1, first)]
        return cls(time[events], polarity[events], before, first, origin)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | Mask | Ints) -> EventRows:
        columns = self.time[part], self.polarity[part], self.before[part], self.number[part]
        return EventRows(*columns, self.origin)

    @property
    def length(self) -> Floats:
        """The mean length of each row's intervals, in seconds."""
        return np.asarray((self.time[:, -1] - self.time[:, 0]) / (self.time.shape[1] - 1))

    @property
    def middle(self) -> Floats:
        """The time halfway between each row's first and last event."""
        return np.asarray((self.time[:, -1] + self.time[:, 0]) / 2)

    def sooner_by(self, late: Floats) -> EventRows:
        """Return the rows with each event ``late`` seconds sooner, and ``before`` adjusted."""
        shortening = late[:, 1] - late[:, 0]  # of each row's first interval
        follows_previous_row = np.diff(self.number, prepend=-2) == 1
        before = self.before - np.where(follows_previous_row, np.roll(shortening, 1), shortening)
        return replace(self, time=self.time - late, before=before)

    def samples(self, encoder: Encoder) -> Samples:
        """Return each row's sample, with its times counted from the row's first event."""
        local_time = self.time - self.time[:, :1]
        # The rows are laid end to end for one call. The samples that straddle two rows mean
        # nothing, and are dropped.
        with np.errstate(all="ignore"):
            samples, _ = encoder.equations(local_time.ravel(), self.polarity.ravel())
        samples = samples[:: local_time.shape[1]]
        if not encoder.terms:
            return samples
        uptime = self.origin + self.time[:, -1]
        return encoder.with_terms(samples, self.polarity[:, -1], self.before, uptime)


def nodes_for(periods: float) -> int:
    """Return how many nodes integrate a signal to 1e-7 over so many of its Nyquist periods."""
    return min(5 + math.ceil(3 * periods), MAX_NODES)


def front_end(encoder: Encoder, by: str = "") -> Response:
    """Return the joint response of the input's pole and coupling capacitor.

    If ``by`` names a key of these filters, return the derivative of the response by that key.
    """
    tau = encoder.input_lag
    rate = 2 * np.pi * encoder.input_corner  # rad/s
    if by == "input_tau":
        return lambda s: -s * s / (s + rate) / (1 + s * tau) ** 2
    if by in FURTHER_DERIVATIVES:
        return lambda s: s ** (1 + FURTHER_DERIVATIVES[by]) / (s + rate) / (1 + s * tau)
    if by == "input_corner":
        return lambda s: -2 * np.pi * s / (s + rate) ** 2 / (1 + s * tau)
    return lambda s: s / (s + rate) / (1 + s * tau)


class Equations:
    """The equations of some samples, for one circuit and one input.

    Each result has one entry for each of the ``rows``. A name that begins with ``by_`` is the
    derivative of `error` by something.

    Args:
        encoder: The circuit.
        rows: The events of each sample.
        seen: A function that gives the input behind the circuit's filters at any times.
        node_count: The nodes of each sample, unless the encoder's samples bring their own.

    Attributes:
        nodes: For each row, the times of its nodes.
        seen: The input at those times.
    """

    def __init__(self, encoder: Encoder, rows: EventRows, seen: Signal, node_count: int) -> None:
        self.encoder = encoder
        self.rows = rows
        self._samples = samples = rows.samples(encoder)
        if samples.shape is not None:
            node_count = samples.shape.shape[1]
        self._unit_nodes, weights = lobatto(node_count)  # from 0 at the start to 1 at the stop
        # A refractory time that outlasts its interval gives a negative length. That is allowed, so
        # that the error stays smooth in the keys. Only zero is avoided, since it is divided by.
        length = samples.stop - samples.start
        self._length = np.where(length == 0, _STEP * rows.length, length)
        self._from_stop = np.outer(self._length, self._unit_nodes - 1)  # seconds, to each node
        self._weights: Floats
        if samples.shape is None:
            self._weights = np.outer(self._length, weights) * np.exp(samples.leak * self._from_stop)
        else:
            self._weights = samples.shape
        self.nodes = (rows.time[:, 0] + samples.stop)[:, None] + self._from_stop
        self.seen = seen(self.nodes)
        self._centred = self.seen - encoder.input_centre
        self._side = rows.polarity[:, -1] * float(encoder.sign)  # as `Samples.side`

    @cached_property
    def error(self) -> Floats:
        """The amount by which the input misses each equation."""
        error = _row_sums(self._weights, self._curved) - self._samples.value
        if bend := self._samples.bend:
            error += self._end_terms(bend)
        return error

    @cached_property
    def gain(self) -> Floats:
        """What one more volt of input adds to each error, so that ``error / gain`` is in volts.

        A circuit that senses only changes does not see a constant volt. Its gain is that for a
        volt which varies as fast as the input does.
        """
        if self.encoder.senses_change:
            angular_frequency = np.std(self._slope[:, -1]) / (np.std(self.seen[:, -1]) + 1e-300)
            return np.asarray(self.rows.length * angular_frequency + _STEP)
        linear_gain = np.maximum(np.abs(self._weights.sum(axis=1)), _STEP * self.rows.length)
        return np.asarray(np.maximum(self._sensitivity.sum(axis=1), _MIN_GAIN * linear_gain))

    @cached_property
    def by_delay(self) -> Floats:
        """The derivative by a delay of the input."""
        return -self.through(self._slope)

    def through(self, change: Floats) -> Floats:
        """Return what a small ``change`` of the input at the nodes adds to each error."""
        return _row_sums(self._sensitivity, change)

    def lateness(self, error: Floats) -> Floats:
        """Return the seconds by which each row's last event is late, if that caused ``error``."""
        speed = self.by_events[:, -1]
        max_shift = MAX_LATENESS * np.diff(self.rows.time).min(axis=1)
        grazes = np.abs(speed) <= _GRAZING_SPEED * np.abs(speed).mean()
        return np.asarray(np.clip(error / np.where(grazes, np.inf, speed), -max_shift, max_shift))

    def mean(self, derivative: int = 0) -> Floats:
        """Return the mean of the input, or of one of its derivatives, over each sample."""
        _, weights = lobatto(len(self._unit_nodes))
        return np.asarray(self._derivative(derivative) @ weights)

    def by_key(self, name: str) -> Floats:
        """Return the derivative by a key, other than the keys of the filters in `front_end`.

        A key of a `Bend` has an exact derivative. Any other key is moved by a small step, and the
        encoder makes the samples again, so a new key of that sort needs no code here.
        """
        if name in FURTHER_POWERS:
            return self._moment(FURTHER_POWERS[name])
        if name in FURTHER_DERIVATIVES:
            return self.through(self._derivative(FURTHER_DERIVATIVES[name]))
        key = self.encoder.schema()[name]
        if key.term in BENDS:
            bend = _unit_bend(type(self.encoder), name)
            if any(bend.curve):
                return self._moment(power=bend.curve.index(1.0) + 1)
            return self._end_terms(bend)
        step = _STEP * key.scale(self.encoder.drive(self._mean_interval), self._mean_interval)
        moved: dict[str, Any] = {name: getattr(self.encoder, name) + step}
        return self._error_change(self.rows.samples(replace(self.encoder, **moved))) / step

    @cached_property
    def by_events(self) -> Floats:
        """The derivatives by the time of each of a row's events, with a column for each event."""
        step = _STEP * self._mean_interval
        local = replace(self.rows, time=self.rows.time - self.rows.time[:, :1])
        unmoved = local.samples(self.encoder)
        by_later_events = []
        for one_hot in np.eye(local.time.shape[1])[1:]:
            moved = replace(local, time=local.time + step * one_hot).samples(self.encoder)
            by_later_events.append(self._error_change(moved, unmoved) / step)
        # Moving all events alike is the same as moving the input the other way.
        by_first_event = -self.by_delay - np.sum(by_later_events, axis=0)
        return np.column_stack([by_first_event, *by_later_events])

    @property
    def by_last_threshold(self) -> Floats:
        """The derivative by the threshold that ended the interval before.

        It is zero for a circuit that resets. One that alternates starts from that threshold.
        """
        return np.asarray(-np.exp(-self._samples.leak * self._length) * self.encoder.alternates)

    @cached_property
    def _mean_interval(self) -> float:
        return float(np.mean(self.rows.length))

    @cached_property
    def _curved(self) -> Floats:
        """The input at the nodes, after the input curve."""
        bend = self._samples.bend
        return self.seen + _polynomial(bend.curve, self._centred) if bend else self.seen

    @cached_property
    def _inputs_at_ends(self) -> Floats:
        """``side * (y - centre)`` at each sample's start and at its stop, as two rows."""
        return np.asarray(self._side * self._centred[:, [0, -1]].T)

    @cached_property
    def _sensitivity(self) -> Floats:
        """The derivative of each error by the input at each of its nodes."""
        if not (bend := self._samples.bend):
            return self._weights
        sensitivity = self._weights * (1 + _polynomial(bend.curve, self._centred, derivative=True))
        start, stop = self._inputs_at_ends
        sensitivity[:, 0] += _polynomial(bend.at_start, start, derivative=True)
        sensitivity[:, -1] -= _polynomial(bend.at_stop, stop, derivative=True)
        return sensitivity

    @cached_property
    def _slope(self) -> Floats:
        return self._derivative(1)

    def _derivative(self, order: int) -> Floats:
        """Return the input's derivative of this order by time, at the nodes."""
        if not order:
            return self.seen
        matrix = _derivative_matrix(len(self._unit_nodes), order)
        return np.asarray(self._centred @ matrix / self._length[:, None] ** order)

    @cached_property
    def _moments(self) -> list[Floats]:
        """Each sample's integral of ``(y - centre) ** power``, for the powers from 1 on."""
        weighted, moments = self._weights, []
        for _ in range(max(FURTHER_POWERS.values())):
            moments.append(_row_sums(weighted, self._centred))
            weighted = weighted * self._centred
        return moments

    def _moment(self, power: int) -> Floats:
        return self._moments[power - 1]

    def _end_terms(self, bend: Bend) -> Floats:
        """Return what the bend's polynomials at a sample's two ends add to each error."""
        start, stop = self._inputs_at_ends
        return self._side * (_polynomial(bend.at_start, start) - _polynomial(bend.at_stop, stop))

    @cached_property
    def _by_sample(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives by a sample's start, by its stop and by its leak."""
        by_node_time = self._sensitivity * self._slope
        by_stop = by_node_time @ self._unit_nodes
        by_start = by_node_time.sum(axis=1) - by_stop
        by_leak = _row_sums(self._weights * self._from_stop, self._curved)
        if self._samples.shape is not None:
            return by_start, by_stop, by_leak
        # The weights of a plain integral depend on the sample's length too.
        integral = _row_sums(self._weights, self._curved)
        by_length = (integral + self._samples.leak * by_leak) / self._length
        return by_start - by_length, by_stop + by_length, by_leak

    def _error_change(self, moved: Samples, unmoved: Samples | None = None) -> Floats:
        """Return the change of each error, to first order, when the samples change a little."""
        unmoved = self._samples if unmoved is None else unmoved
        by_start, by_stop, by_leak = self._by_sample
        change = by_start * (moved.start - unmoved.start) + by_stop * (moved.stop - unmoved.stop)
        change += by_leak * (moved.leak - unmoved.leak) - (moved.value - unmoved.value)
        if moved.shape is not None and unmoved.shape is not None:
            change += _row_sums(moved.shape - unmoved.shape, self._curved)
        return np.asarray(change)


def shared_noise(by_event: Floats, number: Ints) -> Floats:
    """Return the covariance of the rows' errors if each event has independent noise of variance 1.

    Rows that share an event are correlated. Entry ``[lag, k]`` is the covariance of rows ``k`` and
    ``k + lag``, which is SciPy's lower banded form.

    Args:
        by_event: The derivatives by each of a row's events, as `Equations.by_events` gives them.
        number: The index of each row's first event, as in `EventRows`.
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


def _row_sums(left: Floats, right: Floats) -> Floats:
    """Return the dot product of each row of ``left`` with the same row of ``right``."""
    return np.asarray(np.einsum("ij,ij->i", left, right))


def _polynomial(coefficients: tuple[float, ...], x: Floats, derivative: bool = False) -> Floats:
    """Evaluate a polynomial, or its derivative. The coefficients begin with that of ``x¹``."""
    series = np.trim_zeros(np.array([0.0, *coefficients]), "b")
    if not len(series):
        return np.zeros(x.shape)
    return np.asarray(polyval(x, polyder(series) if derivative else series))


@cache
def _derivative_matrix(count: int, order: int) -> Floats:
    """Return the matrix from values at ``count`` nodes between 0 and 1 to a derivative there."""
    return interpolation_matrix(count, lobatto(count)[0], order).T


@cache
def _unit_bend(kind: type[Encoder], name: str) -> Bend:
    """Return the bend of a circuit in which this key is 1 and the other terms are 0.

    A bend is linear in its keys, so this is the bend's derivative by the key.
    """
    unit_key: dict[str, Any] = {name: 1.0}
    bend = replace(kind.from_interval(1.0), **unit_key).bend
    assert bend
    return bend
