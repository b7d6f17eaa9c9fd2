"""Numbers with SI prefixes, as people type and read them."""

import math
import re

from firmware_interface.support.errors import InputError

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_OTHER_SPELLINGS = {"u": -6, "μ": -6, "K": 3}  # this μ is the Greek letter, not the micro sign
_EXPONENTS = {prefix: exponent for exponent, prefix in _PREFIXES.items()} | _OTHER_SPELLINGS
# The groups are the digits, the power of ten and the prefix. A unit after them is ignored.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d{1,4}))?\s*([fpnuµμmkKMG]?)(?:Hz|hz|s|V)?"
)


def parse_si(text: str | float) -> float:
    """Read a finite number such as ``0.5``, ``4k``, ``10n`` or ``48 kHz``."""
    if match := _NUMBER.fullmatch(str(text).strip()):
        digits, exponent, prefix = match.groups()
        value = float(f"{digits}e{int(exponent or 0) + _EXPONENTS[prefix]}")
        if math.isfinite(value):
            return value
    raise InputError(f"{text!r} is not a number. Write it like 0.5, 1e-4, 4k or 10n.")


def parse_duration(text: str | float) -> float:
    """Read seconds, such as ``90``, ``250ms``, ``10min`` or ``2h``. ``10m`` is milliseconds."""
    number, factor = str(text).strip(), 1
    for unit, seconds in (("min", 60), ("h", 3600)):
        if number.lower().endswith(unit):
            number, factor = number[: -len(unit)], seconds
    try:
        return parse_si(number) * factor
    except InputError:
        raise InputError(
            f"{text!r} is not a number of seconds. Write it like 90, 250ms, 10min or 2h."
        ) from None


def parse_band(text: str) -> tuple[float, float]:
    """Read a band's lowest and highest frequency, such as ``39k:41k``."""
    try:
        low, high = map(parse_si, text.split(":"))
    except (InputError, ValueError):
        low = high = math.nan
    if not 0 <= low < high:
        raise InputError(f"{text!r} is not a band. Write its lower edge first, like 39k:41k.")
    return low, high


def round_to_digits(value: float, digits: int) -> float:
    """Return a number rounded to so many significant digits."""
    return float(f"{value:.{digits}g}")


def significant(value: float, digits: int = 2) -> str:
    """Write a number with so many significant digits, with 150 as 150 and not as 1.5e+02."""
    return f"{round_to_digits(value, digits):.12g}"


def format_si(value: float, unit: str = "", digits: int = 4) -> str:
    """Write a quantity to so many significant digits: ``format_si(4000, "Hz")`` is ``4 kHz``."""
    rounded = round_to_digits(value, digits)
    exponent = 0
    if rounded and math.isfinite(rounded):
        exponent = 3 * math.floor(math.log10(abs(rounded)) / 3)
        exponent = min(max(exponent, min(_PREFIXES)), max(_PREFIXES))
    # At least three digits are allowed, or 100 would be written as 1e+02.
    return f"{rounded / 10.0**exponent:.{max(digits, 3)}g} {_PREFIXES[exponent]}{unit}".rstrip()


def with_unit(value: float, unit: str, digits: int) -> str:
    """Return a key's value as text, with an SI prefix where its unit can take one."""
    value += 0.0  # no negative zero
    if unit == "ppm" or "/" in unit:
        rounded = round_to_digits(value, digits)
        return f"{rounded:.{max(digits, 9)}g} {unit.lstrip('1')}"  # 1/s is written as /s

    return format_si(value, unit.replace("*", "·"), digits)


def require_positive(name: str, value: float) -> float:
    """Return ``value``, or refuse it if it is not a finite number above zero."""
    if isinstance(value, str | None):
        raise InputError(f"The {name} is {value!r}. Give a number above zero.")
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"The {name} is {value:g}. Give a number above zero.")
    return float(value)
