"""`Encoder`: the interface of every circuit model, with defaults for all but its equations."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders.key import INPUT_CENTRE, INPUT_CORNER, Key
from firmware_interface.model.samples import Bend, Samples
from firmware_interface.support.errors import InputError


class DcTable(NamedTuple):
    """Readings at constant inputs: the volts, the events a second, and the pin's duty or NaN."""

    inputs: Floats
    rates: Floats
    duty: Floats


@dataclass(frozen=True, kw_only=True)
class Encoder(ABC):
    """The model of one channel's circuit. Its fields are the keys of a profile.

    To add a kind, derive a frozen, keyword-only dataclass, make each field with `Key.field`, and
    pass the class to `register_kind`. Reconstruction needs only `kind`, `polarity` and `equations`.
    Calibration from a known input also needs `fitted`, and from a DC table `steady_rates`.

    In the methods, ``time`` holds each event's seconds and ``polarity`` its +1 or -1. ``interval``
    is the typical time between two events in seconds, and ``inputs`` are constant volts.

    Attributes:
        kind: The kind's name in a profile.
        description: The kind's name in a message, such as "a leaky integrator".
        polarity: What an event's polarity means: ``rising``, ``alternating`` or ``required``.
            Other code reads the next three flags, one of which is set accordingly.
        rising_only: Only a pin's rising edges are events.
        alternates: The events are a pin's edges, which rise and fall in turn. Their polarity may
            be left out.
        needs_polarity: Each event carries a sign, which cannot be inferred.
        cumulative: A sample depends on all earlier events, so a loss shifts all later samples.
        senses_change: The circuit sees only the input's changes, and not its level. Its `steps`
            are summed into levels, and those are decoded.
        clocked: A carrier, and not the input, sets the pace of the edges.
        first_format: The earliest format of profile that has this kind.
        fitted: The keys that calibration finds. Of two keys that the data cannot separate, it
            fits the one that is listed first.
        sign_key: The name of the flag that inverts the input, if there is one.
        edge_delays: The keys of the rising and the falling edge's delay, if there are any. The
            part that they have in common can be measured only on a clock shared with the input.
        extends: The name of a simpler kind, if calibration is to fit that first and then try this.
        nodes: The number of columns in `Samples.shape`, for a kind that sets it.
        input_centre: The input, in volts, about which the terms are expanded.
        input_corner: The corner of a coupling capacitor, in Hz. Behind the capacitor the input
            rests at ``input_centre``.
    """

    kind: ClassVar[str]
    description: ClassVar[str] = "the model"
    polarity: ClassVar[Literal["rising", "alternating", "required"]]
    rising_only: ClassVar[bool]
    alternates: ClassVar[bool]
    needs_polarity: ClassVar[bool]
    cumulative: ClassVar[bool] = False
    senses_change: ClassVar[bool] = False
    clocked: ClassVar[bool] = False
    first_format: ClassVar[int] = 1
    fitted: ClassVar[tuple[str, ...]] = ()
    sign_key: ClassVar[str | None] = None
    edge_delays: ClassVar[tuple[str, ...]] = ()
    extends: ClassVar[str | None] = None
    nodes: ClassVar[int] = 12

    input_centre: float = INPUT_CENTRE.field(0.0)
    input_corner: float = INPUT_CORNER.field(0.0)

    def __init_subclass__(cls) -> None:
        meaning = getattr(cls, "polarity", None)
        cls.rising_only = meaning == "rising"
        cls.alternates = meaning == "alternating"
        cls.needs_polarity = meaning == "required"

    def __post_init__(self) -> None:
        for name, value in (self.parameters | self.words).items():
            self.schema()[name].check(name, value)

    @classmethod
    @cache
    def schema(cls) -> Mapping[str, Key]:
        """Return the `Key` of each field by name, with the textbook's keys first.

        Raises:
            InputError: A field was not made by `Key.field`.
        """
        if plain := [entry.name for entry in fields(cls) if "key" not in entry.metadata]:
            raise InputError(f"{cls.__name__}.{plain[0]} has no unit. Declare it with Key.field.")
        textbook_first = sorted(fields(cls), key=lambda entry: bool(entry.metadata["key"].term))
        return {entry.name: entry.metadata["key"] for entry in textbook_first}

    @classmethod
    def from_interval(cls, interval: float) -> Self:
        """Return a circuit that fires about every ``interval`` seconds when one volt drives it.

        This is a first guess from events alone, which cannot show the scale of the input.
        """
        schema = cls.schema().items()
        return cls(**{name: key.scale(1.0, interval) for name, key in schema if key.required})

    @property
    def parameters(self) -> dict[str, Any]:
        """The keys that hold a number or a flag, by name.

        Keys that are None are left out, and so are a term's keys while they are zero.
        """
        parameters = {}
        for name, key in self.schema().items():
            value = getattr(self, name)
            if value is None or key.choices:
                continue
            if not key.term or (value and not key.is_list):
                parameters[name] = value
        return parameters

    @property
    def words(self) -> dict[str, str]:
        """The keys that hold a word, by name. Those that are None are left out."""
        names = (name for name, key in self.schema().items() if key.choices)
        return {name: word for name in names if (word := getattr(self, name)) is not None}

    @property
    def tables(self) -> dict[str, list[float]]:
        """The keys that hold a list of numbers, by name. Those that are empty are left out."""
        names = (name for name, key in self.schema().items() if key.is_list)
        return {name: list(values) for name in names if (values := getattr(self, name))}

    def textbook(self) -> Self:
        """Return the same circuit without its terms. An inverted input stays inverted."""
        defaults = {
            name: key.default
            for name, key in self.schema().items()
            if key.term and name != self.sign_key
        }
        return replace(self, **defaults)

    @property
    def intervals_per_sample(self) -> int:
        """The number of intervals between events that one sample covers. It is 0 for a point."""
        return 1

    @property
    def idle_rate(self) -> float | None:
        """The events a second with no signal, ignoring leak and delays; None if there is none."""
        return None

    @property
    def input_range(self) -> tuple[float, float]:
        """The lowest and highest constant input, in volts, at which the circuit keeps firing."""
        return -math.inf, math.inf

    @property
    def full_scale(self) -> float:
        """The volts that drive the circuit when the input is at its centre, such as a bias."""
        return float(getattr(self, "bias", 0.0))

    @cached_property
    def thresholds(self) -> list[float]:
        """The values of the keys in volt-seconds. A fit judges an error's size by them."""
        schema = self.schema()
        return [value for name, value in self.parameters.items() if schema[name].unit == "V*s"]

    @property
    def charge(self) -> float:
        """The volt-seconds integrated from one event to the next; infinite if not known."""
        return (2 if self.alternates else 1) * min(self.thresholds, default=math.inf)

    def drive(self, interval: float) -> float:
        """Return the volts that reach the threshold in ``interval``. A fit scales keys by this."""
        return (self.thresholds[0] if self.thresholds else interval) / interval

    @property
    def level_step(self) -> float:
        """The volts from one `Events.level` to the next; zero for a kind that counts no levels."""
        return 0.0

    @abstractmethod
    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        """Turn consecutive events into equations on the input, for the textbook's circuit.

        Returns:
            The samples, one for each event from index `intervals_per_sample` on, and a mask of the
            usable ones.
        """

    def steps(self, polarity: Signs) -> Floats:
        """Return the input's change in volts at each event, for a kind that `senses_change`."""
        return np.zeros(len(polarity))

    def weights_at_events(self, time: Floats, polarity: Signs) -> Floats | None:
        """Return each sample's weights on the input at the times of its events.

        Return None if a sample also depends on the input between its events, as an integral does.
        """
        return None

    def unlikeness(self, time: Floats, polarity: Signs) -> float:
        """Return a score under 1 if the events look like this kind's, and over 1 if they do not.

        A kind with nothing to recognise it by, such as a carrier, returns 1.
        """
        return 1.0

    def suited_to(self, time: Floats, polarity: Signs) -> Self:
        """Return the circuit with those optional keys filled in that these events reveal."""
        return self

    def whole_periods(self, time: Floats, polarity: Signs) -> Mask:
        """Return for each sample whether it lasts one period of the carrier, if there is one."""
        return np.ones(max(len(time) - self.intervals_per_sample, 0), bool)

    def denoised_times(self, time: Floats, polarity: Signs) -> Floats:
        """Return the times without the noise that a `clocked` kind's steady carrier reveals."""
        return time

    def with_nodes(self, nodes: int) -> Self:
        """Return a copy with this many `nodes`, to follow an input that is faster than the events.

        ``nodes`` is not a field, so ``dataclasses.replace`` on the copy restores the usual number.
        """
        changed = copy.copy(self)
        object.__setattr__(changed, "nodes", nodes)
        return changed

    def at_level(self, level: int) -> Self:
        """Return the circuit for a slice of events whose first has this `Events.level`."""
        return self

    def with_terms(
        self, samples: Samples, polarity: Signs, previous_interval: Floats, uptime: Floats
    ) -> Samples:
        """Return the textbook's samples, corrected for the circuit's `terms`.

        The result describes the input behind the circuit's filters, if it has any.

        Args:
            samples: The result of `equations`.
            polarity: The polarity of each sample's last event.
            previous_interval: The length of the interval before each sample, in seconds.
            uptime: The seconds from the record's zero to each sample's last event.
        """
        return samples

    @property
    def bend(self) -> Bend | None:
        """The terms that are not linear, if there are any."""
        return None

    def apply_curve(self, volts: Floats) -> Floats:
        """Return these inputs as they are after the circuit's input curve."""
        return volts

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms that this circuit has beyond the textbook's."""
        schema = self.schema()
        terms = (schema[name].term for name in self.parameters | self.tables)
        return tuple(dict.fromkeys(term for term in terms if term))

    @property
    def input_lag(self) -> float:
        """The time constant, in seconds, of a low-pass at the input. Decoding undoes it."""
        return 0.0

    @property
    def sign(self) -> int:
        """-1 if the circuit inverts its input, and otherwise +1."""
        return -1 if self.sign_key and getattr(self, self.sign_key) else 1

    def with_inverted_input(self) -> Self:
        """Return the circuit with its input inverted, or an equal one if the kind cannot invert."""
        key = self.sign_key
        flags: dict[str, Any] = {key: not getattr(self, key)} if key else {}
        return replace(self, **flags)

    def fitted_keys(self) -> tuple[str, ...]:
        """Return `fitted`, or raise `InputError` if the kind cannot be calibrated."""
        if not self.fitted:
            raise InputError(
                f"A {self.kind} encoder cannot be calibrated. Use a profile of another kind, "
                "or measure its values with a voltmeter."
            )
        return self.fitted

    def completed(self, interval: float) -> Self:
        """Return the circuit with a number for each key in `fitted` that was left as None.

        A key that does not follow from the others is guessed from ``interval``.
        """
        return self

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return the event rate and the pin's duty at each constant input.

        The rate is in events a second, and the duty is the share of the time that the pin is high.
        Either is NaN where the kind does not define it. Memory and drift are ignored.
        """
        return np.full(len(inputs), np.nan), np.full(len(inputs), np.nan)

    def guessed_from(self, table: DcTable, free: Collection[str]) -> Self:
        """Return a first guess from DC readings, near enough for a fit to start from.

        Args:
            table: The readings at which the circuit fires.
            free: The keys that may change.

        Raises:
            InputError: No circuit of this kind gives such readings.
        """
        return self

    def hidden_at(self, inputs: Floats) -> Collection[str]:
        """Return the names of the keys that have no effect at any of these constant inputs."""
        return ()


def rise_time(start: Floats | float, stop: Floats | float, drive: Floats, leak: float) -> Floats:
    """Return the seconds in which ``v' = drive - leak v`` rises from ``start`` to ``stop``.

    The result is infinite where ``v`` never gets there.
    """
    final_speed = drive - leak * stop
    arrives = final_speed > 0
    at_final_speed = np.maximum(stop - start, 0) / np.where(arrives, final_speed, 1)
    return np.where(
        arrives, np.log1p(leak * at_final_speed) / leak if leak else at_final_speed, np.inf
    )


def robust_line(x: Floats, y: Floats) -> tuple[float, float]:
    """Return the slope and the intercept of a line that a few misread points do not upset."""
    from scipy.stats import siegelslopes

    slope = float(siegelslopes(y, x).slope) if np.ptp(x) else 0.0
    return slope, float(np.median(y - slope * x))


def threshold_for(drive: Floats, rates: Floats, bias: float) -> float:
    """Return the median volt-seconds for each event, over the readings with positive ``drive``.

    ``bias`` is only for the message, in case there is no such reading.
    """
    if not (drive > 0).any():
        raise InputError(
            f"With a bias of {bias:g} V the circuit would not fire at these inputs. "
            "Correct the nominal bias, or measure more levels."
        )
    return float(np.median((drive / rates)[drive > 0]))
