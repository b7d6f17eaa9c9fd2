"""The description of a circuit's parameter, and the parameters that several kinds share."""

from __future__ import annotations

import math
import re
from dataclasses import MISSING, dataclass, field, replace
from typing import Any, Literal

from firmware_interface.support.errors import InputError

_FAST_TONE = "a large tone near the top of the band"


@dataclass(frozen=True)
class Key:
    """The description of one key of a profile, which is one field of an `Encoder`.

    Attributes:
        unit: ``Hz``, or a product of ``V`` and ``s`` such as ``V*s``, ``1/s`` or ``s/V^2``. It is
            empty for a flag or a word.
        sign: The values that are allowed.
        meaning: A line that explains the key to the user.
        revealed_by: What to advise the user to measure when the data do not determine the key.
        from_one_level: Whether this is the key to fit when only one DC level was measured.
        from_events: Whether the events of an unknown signal determine it. They never determine a
            gain or an offset.
        term: The name of the term that the key belongs to. It is empty for the textbook's keys.
        choices: The words that the key may hold, if it holds a word.
        default: Its value where a profile leaves it out. `field` sets this.

    Example:
        >>> from firmware_interface import Asdm
        >>> leak = Asdm.schema()["leak"]
        >>> leak.unit, leak.sign, leak.required
        ('1/s', 'not negative', False)
    """

    unit: str
    sign: Literal["any", "positive", "not negative"]
    meaning: str
    revealed_by: str = _FAST_TONE
    from_one_level: bool = False
    from_events: bool = False
    term: str = ""
    choices: tuple[str, ...] = ()
    default: Any = field(default_factory=lambda: MISSING)  # `= MISSING` would mean no default

    def field(self, default: Any = ..., **changes: Any) -> Any:
        """Return a dataclass field that this key describes.

        Args:
            default: The value where a profile leaves the key out. Without one the key is required.
            **changes: Attributes of the key that differ for this field, such as ``meaning``.
        """
        if default is ...:  # which, unlike MISSING, prints readably in a signature
            default = MISSING
        return field(default=default, metadata={"key": replace(self, default=default, **changes)})

    @property
    def required(self) -> bool:
        """Whether a profile must give the key."""
        return self.default is MISSING

    @property
    def is_list(self) -> bool:
        """Whether the key holds a list of numbers."""
        return bool(self.default == ())

    def scale(self, volts: float, seconds: float) -> float:
        """Return a change of the key that would alter an interval by about its whole length.

        The change is found from the unit alone, by putting these two sizes in for V and s.

        Args:
            volts: The voltage that drives the integrator.
            seconds: A typical interval between events.
        """
        size = 1.0
        for slash, symbol, power in re.findall(
            r"(/?)([Vs])\^?(\d*)", self.unit.replace("Hz", "1/s")
        ):
            exponent = -int(power or 1) if slash else int(power or 1)
            size *= (volts if symbol == "V" else seconds) ** exponent
        return size

    def check(self, name: str, value: Any) -> None:
        """Raise `InputError` if ``value`` is not finite, has the wrong sign or is not a choice.

        ``name`` is the key's name, for the message.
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
LEAK = Key("1/s", "not negative", "The integrator's rate of decay: 1/RC", from_events=True)
REFRACTORY = Key("s", "not negative", "The rest after each event", from_events=True)

# The names and the keys of the two terms that every kind can have.
CENTRE = "centre"
COUPLING = "coupling"
INPUT_CENTRE = Key("V", "any", "The input about which the terms are expanded", term=CENTRE)
INPUT_CORNER = Key("Hz", "not negative", "The corner of a coupling capacitor", term=COUPLING)
