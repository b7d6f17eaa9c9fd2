"""The user's options for reading a file, and how a typed name finds its channel."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from firmware_interface.model import parse_si, require_positive
from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, Label, known_unit, normalized

# A channel's name or number, or several: in a list, or with commas between them.
Choice = str | int | Sequence[str | int] | None

_MAX_LISTED = 12  # names in one message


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
        if self.unit_s is not None and self.sample_rate is not None:
            raise InputError("--unit and --sample-rate both give a time base. Give one of them.")

    def refuse(self, file_kind: str, *option_names: str) -> None:
        """Raise `InputError` if any of these options is given, since a ``file_kind`` ignores it."""
        for name in option_names:
            if getattr(self, name) not in (None, False):
                option = f"--{name.replace('_', '-')}"
                raise InputError(f"{option} is not for {file_kind}. Leave it out.")

    @property
    def unit_s(self) -> Fraction | None:
        """The length of ``unit`` in seconds, if it is given."""
        if self.unit is None:
            return None
        if (name := known_unit(str(self.unit))) in SECONDS:
            return SECONDS[name]
        try:
            return decimal_fraction(require_positive("unit", parse_si(self.unit)))
        except InputError:
            raise InputError(
                f"The unit {self.unit!r} is unknown. Use s, ms, us, ns, ps or a tick such as 62.5n."
            ) from None

    @property
    def sample_period(self) -> Fraction | None:
        """The seconds between samples at ``sample_rate``."""
        return None if self.sample_rate is None else 1 / decimal_fraction(self.sample_rate)


def decimal_fraction(number: float) -> Fraction:
    """Return a number as it was written in decimals: 0.1 gives 1/10, not the nearest float."""
    return Fraction(repr(float(number)))


def pick_channels(choice: Choice, names: Collection[str]) -> list[str]:
    """Return those of the file's channel ``names`` that ``choice`` asks for, in its order."""
    if choice is None:
        return []
    if isinstance(choice, str):
        words = [choice] if choice in names else choice.split(",")
    elif isinstance(choice, int):
        words = [str(choice)]
    else:
        words = [str(word) for word in choice]
    picked = [_match_channel(word, names) for word in words]
    if len(set(picked)) < len(picked):
        raise InputError(f"{choice!r} names a channel twice. Name each once.")
    return picked


def quoted_list(names: Iterable[str]) -> str:
    """Return names in quotes for a message. A long list ends with "and 5 more"."""
    quoted = [repr(name[:60]) for name in names]
    text = ", ".join(quoted[:_MAX_LISTED])
    if len(quoted) > _MAX_LISTED:
        text += f" and {len(quoted) - _MAX_LISTED} more"
    return text


def _match_channel(word: str, names: Collection[str]) -> str:
    """Return the channel name that equals ``word``, or else the only one that it abbreviates."""
    if word in names:
        return word
    key = normalized(Label.parse(word).name)
    spellings = {name: _spellings(name) for name in names}
    for looseness in range(3):
        matches = [name for name in names if key and key in spellings[name][looseness]]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{word!r} may be {quoted_list(matches)}. Give the whole name.")
    raise InputError(f"There is no channel {word!r}. Pick one of {quoted_list(names)}.")


def _spellings(name: str) -> tuple[list[str], list[str], list[str]]:
    """Return three lists of `normalized` words that find a channel, from strict to loose.

    They hold the whole name; the name without its unit or its scope; and the ``4`` of
    ``Channel 4`` or the ``out`` of ``V(out)``.
    """
    stem = normalized(Label.parse(name).stem)
    without_scope = normalized(name.rpartition(".")[2])
    short_forms = [stem.removeprefix(prefix) for prefix in ("channel", "ch", "c", "d")]
    if name.lower().startswith("v("):
        short_forms.append(normalized(name[2:]))
    return [normalized(name)], [stem, without_scope], short_forms
