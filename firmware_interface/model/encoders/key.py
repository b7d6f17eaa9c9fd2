"""What is known about each field of a circuit model, and the fields that several kinds share."""

import math
import re
from dataclasses import MISSING, dataclass, field, replace
from typing import Any, Literal

from firmware_interface.support.errors import InputError

FAST_TONE = "a large tone near the top of the band"


@dataclass(frozen=True)
class Key:
    """One key of a profile, which is one field of an `Encoder`.

    Attributes:
        unit: Made of ``V`` and ``s``, such as ``V*s``, ``1/s`` or ``s/V^2``; or ``Hz``.
            It is empty for a flag or a word.
        sign: What its value must be.
        meaning: One line for the user.
        revealed_by: What to measure when the data do not determine it.
        from_one_level: Whether it takes up what a single DC level shows, before any other key.
        from_events: Whether the events of an unknown signal show it. Gain and offset never do.
        term: The circuit term that it belongs to; empty for the textbook's keys.
        choices: The words that it takes, if it is no number.
        default: Its value where a profile leaves it out. `field` sets it.

    Example:
        >>> from firmware_interface import Asdm
        >>> leak = Asdm.schema()["leak"]
        >>> leak.unit, leak.sign, leak.required
        ('1/s', 'not negative', False)
    """

    unit: str
    sign: Literal["any", "positive", "not negative"]
    meaning: str
    revealed_by: str = FAST_TONE
    from_one_level: bool = False
    from_events: bool = False
    term: str = ""
    choices: tuple[str, ...] = ()
    default: Any = field(default_factory=lambda: MISSING)

    def field(self, default: Any = MISSING, **changes: Any) -> Any:
        """Declare a dataclass's field with this key.

        Args:
            default: Its value where a profile leaves it out. Without one it is required.
            **changes: Attributes of the key that differ for this kind.

        Returns:
            What `dataclasses.field` returns.
        """
        return field(default=default, metadata={"key": replace(self, default=default, **changes)})

    @property
    def required(self) -> bool:
        """Whether a profile must give it."""
        return self.default is MISSING

    def scale(self, volts: float, seconds: float) -> float:
        """A change that alters an interval by about its own length.

        Args:
            volts: What drives the integrator.
            seconds: A typical interval between events.

        Returns:
            The change, in the key's unit.
        """
        size, unit = 1.0, self.unit.replace("Hz", "1/s")
        for operator, base, power in re.findall(r"(/?)([Vs])\^?(\d*)", unit):
            exponent = -int(power or 1) if operator else int(power or 1)
            size *= (volts if base == "V" else seconds) ** exponent
        return size

    def check(self, name: str, value: Any) -> None:
        """Refuse a value that the key cannot have.

        Args:
            name: The key's name, for the message.
            value: In the key's unit.

        Raises:
            InputError: It is not finite, has the wrong sign, or is none of the choices.
        """
        if self.choices:
            if value not in self.choices:
                raise InputError(f"{name} is {value!r:.80}. Write {' or '.join(self.choices)}.")
            return
        if not math.isfinite(value):
            raise InputError(f"{name} is {value}. Give a finite number in {self.unit}.")
        if self.sign == "positive" and value <= 0:
            raise InputError(f"{name} is {value:g}, but must be positive. Give it in {self.unit}.")
        if self.sign == "not negative" and value < 0:
            raise InputError(
                f"{name} is {value:g}, but cannot be negative. Give it in {self.unit}."
            )


THRESHOLD = Key(
    "V*s",
    "positive",
    "The integral at which it fires: R × C × the comparator's level",
    "positive inputs as well",
    from_one_level=True,
)
BIAS = Key("V", "any", "What is added to the input", "several input levels that lie far apart")
OFFSET = Key("V", "any", "The input's offset", "several input levels of both signs")
LEAK = Key("1/s", "not negative", "How fast the integrator forgets: 1/RC", from_events=True)
CENTRE, COUPLING = "centre", "coupling"  # the two terms that every kind can have
INPUT_CENTRE = Key("V", "any", "The input about which the terms are expanded", term=CENTRE)
INPUT_CORNER = Key("Hz", "not negative", "The corner of a coupling capacitor", term=COUPLING)
REFRACTORY = Key("s", "not negative", "The rest after each event", from_events=True)
