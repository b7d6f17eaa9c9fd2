"""What every circuit model provides."""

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
    """Readings at constant inputs: volts, events a second, and the pin's duty or NaN."""

    inputs: Floats
    rates: Floats
    duty: Floats


@dataclass(frozen=True, kw_only=True)
class Encoder(ABC):
    """One channel's circuit. Its fields are the keys of a profile.

    A kind is a frozen, keyword-only dataclass whose fields are made by `Key.field`. With `kind`,
    `polarity` and `equations` it reconstructs. With `fitted` it calibrates from a known input, and
    with `steady_rates` from a DC table. `register_kind` lets profiles name it.

    Attributes:
        kind: Its name in a profile.
        description: What it is, as a message would say it.
        polarity: What an event's polarity means. Only rising edges count (``rising``), it
            alternates and may be left out (``alternating``), or it is the signal's sign
            (``required``). Other code asks the next three, which follow from it.
        rising_only: Whether only a pin's rising edges are events.
        alternates: Whether its events are a pin's edges, which rise and fall in turn.
        needs_polarity: Whether each event carries a sign that nothing else can tell.
        cumulative: Whether a sample depends on all earlier events, so that a loss shifts the rest.
        senses_change: Whether it sees only the input's changes, so that the level is unknown. Its
            `steps` are summed into levels, and it is decoded from those.
        clocked: Whether a carrier, and not the input, sets the pace of its edges.
        first_format: The earliest format of profile that has it.
        fitted: The keys that calibration finds. Of two that the data cannot separate, it fits the
            earlier one.
        sign_key: The flag that turns the input's sign round, if there is one.
        edge_delays: The keys of the rising and the falling edge's delay, if it has such. Only a
            clock shared with the input shows the part that they have in common.
        extends: A simpler kind from whose fit calibration goes on to this one, if there is such.
        nodes: How many values of the input a sample weighs, if it has a ``shape``.
        input_centre: The volts about which the terms are expanded.
        input_corner: That of a coupling capacitor, in Hz. Behind it the input rests at
            ``input_centre``.

    Raises:
        InputError: A value is not finite, or has the wrong sign.

    Example:
        >>> from firmware_interface import Encoder, IntegrateAndFire
        >>> neuron = IntegrateAndFire(threshold=1e-4, bias=2.0)
        >>> isinstance(neuron, Encoder), neuron.fitted
        (True, ('threshold', 'bias', 'leak', 'refractory'))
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
        """What is known about each field.

        Returns:
            The keys by name, in the fields' order.

        Raises:
            InputError: A field was not made by `Key.field`.
        """
        if plain := [entry.name for entry in fields(cls) if "key" not in entry.metadata]:
            raise InputError(f"{cls.__name__}.{plain[0]} has no unit. Declare it with Key.field.")
        textbook_first = sorted(fields(cls), key=lambda entry: bool(entry.metadata["key"].term))
        return {entry.name: entry.metadata["key"] for entry in textbook_first}

    @classmethod
    def from_interval(cls, interval: float) -> Self:
        """A first guess from events alone, which cannot show the volt.

        Args:
            interval: The typical seconds between two events.

        Returns:
            A circuit that fires about that often when one volt drives it.
        """
        schema = cls.schema().items()
        return cls(**{name: key.scale(1.0, interval) for name, key in schema if key.required})

    @property
    def parameters(self) -> dict[str, Any]:
        """The keys that have a number or a flag. A term's key has none while it is zero."""
        values = ((name, key, getattr(self, name)) for name, key in self.schema().items())
        return {
            name: value
            for name, key, value in values
            if value is not None and not key.choices
            if not key.term or (value and key.default != ())
        }

    @property
    def words(self) -> dict[str, str]:
        """The keys that hold one of several words, and have one."""
        names = (name for name, key in self.schema().items() if key.choices)
        return {name: word for name in names if (word := getattr(self, name)) is not None}

    @property
    def tables(self) -> dict[str, list[float]]:
        """The keys that hold a list of numbers, and have any."""
        names = (name for name, key in self.schema().items() if key.default == ())
        return {name: list(values) for name in names if (values := getattr(self, name))}

    def textbook(self) -> Self:
        """The same circuit without its terms, but for the sign of its input."""
        keys = self.schema().items()
        return replace(self, **{n: k.default for n, k in keys if k.term and n != self.sign_key})

    @property
    def span(self) -> int:
        """How many intervals between events one sample covers."""
        return 1

    @property
    def idle_rate(self) -> float | None:
        """Events a second at zero input, leak and delays aside; None if it needs a signal."""
        return None

    @property
    def input_range(self) -> tuple[float, float]:
        """The constant inputs, in volts, between which it keeps firing."""
        return -math.inf, math.inf

    @property
    def full_scale(self) -> float:
        """The volts that drive it with the input at its centre; zero if the input alone does."""
        return float(getattr(self, "bias", 0.0))

    @cached_property
    def thresholds(self) -> list[float]:
        """The volt-seconds that it takes to fire, by which a fit judges an error's size."""
        schema = self.schema()
        return [value for name, value in self.parameters.items() if schema[name].unit == "V*s"]

    @property
    def charge(self) -> float:
        """The volt-seconds that it takes in from one event to the next; infinite if unknown."""
        return (2 if self.alternates else 1) * min(self.thresholds, default=math.inf)

    def drive(self, interval: float) -> float:
        """The size of input that matters to the circuit, by which a fit scales its keys.

        Args:
            interval: The typical seconds between two events.

        Returns:
            The volts that take it from one event to the next in that time.
        """
        return (self.thresholds[0] if self.thresholds else interval) / interval

    @property
    def level_step(self) -> float:
        """The volts from one `Events.level` to the next; zero if it counts no levels."""
        return 0.0

    @abstractmethod
    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        """What a run of events says about the input.

        Args:
            time: Each event's, in seconds.
            polarity: Each event's, +1 or -1.

        Returns:
            One sample for each event from number `span` on, and which of them can be used.
        """

    def steps(self, polarity: Signs) -> Floats:
        """The volts by which each event says that the input has moved, if it `senses_change`."""
        return np.zeros(len(polarity))

    def weights_at_events(self, time: Floats, polarity: Signs) -> Floats | None:
        """Each sample's weights on the input at its own events, if it is made of just those."""
        return None

    def unlikeness(self, time: Floats, polarity: Signs) -> float:
        """Under 1 if these events bear the kind's own mark, such as a carrier; over 1 if not."""
        return 1.0

    def suited_to(self, time: Floats, polarity: Signs) -> Self:
        """The same circuit, with what these events show of the keys that a profile may omit."""
        return self

    def whole_periods(self, time: Floats, polarity: Signs) -> Mask:
        """For each event from number `span` on, whether it keeps the pace of a `clocked` kind."""
        return np.ones(max(len(time) - self.span, 0), bool)

    def steadied(self, time: Floats, polarity: Signs) -> Floats:
        """The times, less whatever noise a `clocked` kind's carrier shows them to have."""
        return time

    def with_nodes(self, nodes: int) -> Self:
        """The same circuit, whose samples follow an input that is faster than its events.

        Args:
            nodes: In place of `nodes`.

        Returns:
            A copy. One that is made from it by ``replace`` has the usual number again.
        """
        twin = copy.copy(self)
        object.__setattr__(twin, "nodes", nodes)
        return twin

    def at_level(self, level: int) -> Self:
        """The model for events of which the first has this `Events.level`."""
        return self

    def resumed(self, polarity: Signs) -> Self:
        """The model for a separate record that starts at the last of these events."""
        return self

    def with_terms(
        self, samples: Samples, polarity: Signs, before: Floats, time: Floats
    ) -> Samples:
        """What the circuit's `terms` make of the samples that `equations` gave.

        Args:
            samples: From `equations`.
            polarity: That of each one's closing event.
            before: The length of the interval before each one.
            time: The seconds from the record's zero to each one's end.

        Returns:
            The samples of the input, or of what a filter leaves of it.
        """
        return samples

    @property
    def bend(self) -> Bend | None:
        """The terms that are not linear, if there are any."""
        return None

    def bent(self, volts: Floats) -> Floats:
        """What the input curve makes of these inputs."""
        return volts

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The terms beyond the textbook's circuit that it has."""
        schema, names = self.schema(), self.parameters | self.tables
        return tuple(dict.fromkeys(filter(None, (schema[name].term for name in names))))

    @property
    def input_lag(self) -> float:
        """The time constant of a low-pass before the integrator, which a result must undo."""
        return 0.0

    @property
    def sign(self) -> int:
        """-1 where the flag `sign_key` turns the input round, and otherwise +1."""
        return -1 if self.sign_key and getattr(self, self.sign_key) else 1

    def turned(self) -> Self:
        """The circuit with the opposite sign of input, or this one if the kind has no such."""
        key = self.sign_key
        flags: dict[str, Any] = {key: not getattr(self, key)} if key else {}
        return replace(self, **flags)

    def fitted_keys(self) -> tuple[str, ...]:
        """`fitted`, for a caller that is about to calibrate.

        Returns:
            The keys, the most important first.

        Raises:
            InputError: The kind cannot be calibrated.
        """
        if not self.fitted:
            raise InputError(
                f"A {self.kind} encoder cannot be calibrated. Use a profile of another kind, "
                "or measure its values with a voltmeter."
            )
        return self.fitted

    def completed(self, interval: float) -> Self:
        """The same circuit with a number for each key that was left as None.

        Args:
            interval: The typical seconds between two events, for a key that must be guessed.

        Returns:
            A circuit whose `parameters` has all of `fitted`.
        """
        return self

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        """How it fires at constant inputs, its memory and drift aside.

        Args:
            inputs: In volts.

        Returns:
            Events a second, and the share of the time that the pin is high. Each is NaN where the
            kind cannot tell.
        """
        return np.full(len(inputs), np.nan), np.full(len(inputs), np.nan)

    def guessed_from(self, table: DcTable, free: Collection[str]) -> Self:
        """A first guess from DC readings, near enough for a fit to take over.

        Args:
            table: The rows in which it fires.
            free: The keys that may change.

        Returns:
            The circuit to start from.

        Raises:
            InputError: No circuit of this kind gives such readings.
        """
        return self

    def hidden_at(self, inputs: Floats) -> Collection[str]:
        """The keys that play no part at these constant inputs.

        Args:
            inputs: In volts.

        Returns:
            Their names.
        """
        return ()


def rise_time(start: Floats | float, stop: Floats | float, drive: Floats, leak: float) -> Floats:
    """The time for ``v' = drive - leak v`` to rise from ``start`` to ``stop``; it may be never."""
    last_speed = drive - leak * stop
    arrives = last_speed > 0
    linear = np.maximum(stop - start, 0) / np.where(arrives, last_speed, 1)
    return np.where(arrives, np.log1p(leak * linear) / leak if leak else linear, np.inf)


def robust_line(x: Floats, y: Floats) -> tuple[float, float]:
    """The slope and the value at zero, which a misread row does not upset."""
    from scipy.stats import siegelslopes

    slope = float(siegelslopes(y, x).slope) if np.ptp(x) else 0.0
    return slope, float(np.median(y - slope * x))


def threshold_for(drive: Floats, rates: Floats, bias: float) -> float:
    """The volt-seconds an event, over the rows whose ``drive`` is positive."""
    if not (drive > 0).any():
        raise InputError(
            f"With a bias of {bias:g} V the circuit would not fire at these inputs. "
            "Correct the nominal bias, or measure more levels."
        )
    return float(np.median((drive / rates)[drive > 0]))
