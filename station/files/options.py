"""What the user says about a file: its time base, its edges, and which channels to take."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from firmware_interface.model import parse_si, require_positive
from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, Label, known_unit, plain

# A channel's name or number, or several: in a list, or with commas between them.
Choice = str | int | Sequence[str | int] | None

_LISTED = 12  # names in a message


@dataclass(frozen=True)
class Options:
    """The keywords of `load`, which describes them."""

    channel: Choice = None
    edge: str | None = None
    unit: str | float | None = None
    sample_rate: float | None = None
    intervals: bool = False
    level: float | None = None
    hysteresis: float | None = None
    address: str | int | None = None

    def __post_init__(self) -> None:
        if self.edge not in (None, "rising", "falling"):
            raise InputError(f"The edge {self.edge!r} is unknown. Use rising or falling.")
        if self.sample_rate is not None:
            require_positive("sample rate", self.sample_rate)
        if self.hysteresis is not None and not self.hysteresis >= 0:
            raise InputError(f"The hysteresis is {self.hysteresis:g}. Give 0 or more volts.")
        if self.step is not None and self.sample_rate is not None:
            raise InputError("--unit and --sample-rate both give a time base. Give one of them.")

    def refuse(self, what: str, *names: str) -> None:
        """Refuse the options that would have no effect on this kind of file."""
        for name in names:
            if getattr(self, name) not in (None, False):
                raise InputError(f"--{name.replace('_', '-')} is not for {what}. Leave it out.")

    @property
    def step(self) -> Fraction | None:
        """``unit`` in seconds."""
        if self.unit is None:
            return None
        if (name := known_unit(str(self.unit))) in SECONDS:
            return SECONDS[name]
        try:
            return exact(require_positive("unit", parse_si(self.unit)))
        except InputError:
            raise InputError(
                f"The unit {self.unit!r} is unknown. Use s, ms, us, ns, ps or a tick such as 62.5n."
            ) from None

    @property
    def period(self) -> Fraction | None:
        """The seconds between samples at ``sample_rate``."""
        return None if self.sample_rate is None else 1 / exact(self.sample_rate)


def exact(number: float) -> Fraction:
    """A number as it was written in decimals, without its binary rounding."""
    return Fraction(repr(float(number)))


def chosen(choice: Choice, names: Collection[str]) -> list[str]:
    """The channels that ``choice`` names, in its order."""
    if choice is None:
        return []
    words = [str(word) for word in ([choice] if isinstance(choice, str | int) else choice)]
    if isinstance(choice, str) and choice not in names:
        words = choice.split(",")
    picked = [_named(word, names) for word in words]
    if len(set(picked)) < len(picked):
        raise InputError(f"{choice!r} names a channel twice. Name each once.")
    return picked


def listing(names: Iterable[str]) -> str:
    quoted = [repr(name[:60]) for name in names]
    more = f" and {len(quoted) - _LISTED} more" * (len(quoted) > _LISTED)
    return ", ".join(quoted[:_LISTED]) + more


def _named(word: str, names: Collection[str]) -> str:
    """The name that ``word`` is, or else the only one that it is short for."""
    if word in names:
        return word
    key = plain(Label.parse(word).name)
    spellings = {name: _spellings(name) for name in names}
    for looseness in range(3):
        found = [name for name in names if key and key in spellings[name][looseness]]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{word!r} may be {listing(found)}. Give the whole name.")
    raise InputError(f"There is no channel {word!r}. Pick one of {listing(names)}.")


def _spellings(name: str) -> tuple[list[str], ...]:
    """In any case; without its unit or scope; and as the number after "Channel" or in V(node)."""
    whole, stem = plain(name), plain(Label.parse(name).stem)
    numbers = [stem.removeprefix(front) for front in ("channel", "ch", "c", "d")]
    node = [plain(name[2:])] if name.lower().startswith("v(") else []
    return [whole], [stem, plain(name.rpartition(".")[2])], numbers + node
