"""What can be asked of a simulated board, as fields, as URL options and as command flags."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from firmware_interface.model import parse_si
from firmware_interface.support.errors import InputError, suggestion

_WORDS = {
    "counter": ("rounds", "truncates"),
    "clock": ("real", "virtual"),
    "adc": ("ideal", "rp2040"),
}
BYTE_FAULTS = ("flip", "drop", "insert")
TIMED_FAULTS = ("overflow", "silence", "unplug", "reboot")
FAULTS = BYTE_FAULTS + TIMED_FAULTS

# The least and the most of each number. The others are zero or more.
_LIMITS = {
    "tick": (1e-15, 1e-2),
    "jitter": (0, 1e-2),
    "threshold_noise": (0, 0.2),
    "mismatch": (0, 0.9),
    "crosstalk": (-0.5, 0.5),
    "clock_ppm": (-2e5, 2e5),
    "reference": (0, 1e8),
    "timer_bits": (8, 32),
    "seed": (0, 2**53),
    **dict.fromkeys(BYTE_FAULTS, (1, 2**53)),
}
_WHOLE = ("channels", "timer_bits", "seed", *BYTE_FAULTS)


@dataclass(frozen=True, kw_only=True)
class SimulatorSettings:
    """The board's imperfections. docs/simulator.md explains each."""

    tick: float = 1e-9
    timer_bits: int = 32
    counter: str = "rounds"
    jitter: float = 0.0
    threshold_noise: float = 0.0
    mismatch: float = 0.0
    channels: int | None = None
    crosstalk: float = 0.0
    dead: tuple[int, ...] = ()
    clock_ppm: float = 0.0
    reference: float | None = None
    adc: str = "ideal"
    seed: int = 0
    clock: str = "real"
    # One byte in so many.
    flip: int | None = None
    drop: int | None = None
    insert: int | None = None
    # So many seconds after the first start; all but a reboot last `outage` seconds.
    overflow: float | None = None
    silence: float | None = None
    unplug: float | None = None
    reboot: float | None = None
    outage: float = 1.0

    def __post_init__(self) -> None:
        for name, known in _WORDS.items():
            if (word := getattr(self, name)) not in known:
                raise InputError(f"The {name} {word!r} is unknown. {suggestion(word, known)}")
        for name in NAMES:
            least, most = _LIMITS.get(name, (0, math.inf))
            value = getattr(self, name)
            if isinstance(value, int | float) and not least <= value <= most:
                allowed = f"{least:g} or more" if most > 1e15 else f"{least:g} to {most:g}"
                raise InputError(f"The simulator's {name} is {value:g}. Give {allowed}.")

    @classmethod
    def parse(cls, options: Mapping[str, str | float]) -> SimulatorSettings:
        """Settings from text or numbers, as typed."""
        values: dict[str, Any] = {}
        for name, text in options.items():
            if name == "dead":
                values[name] = tuple(_whole(name, word) for word in str(text).split(","))
            elif name in _WHOLE:
                values[name] = _whole(name, text)
            else:
                values[name] = text if name in _WORDS else parse_si(text)
        return cls(**values)

    @property
    def timer_hz(self) -> float:
        """Ticks a second: a whole number, where only rounding keeps it from being one."""
        whole = round(1 / self.tick)
        return whole if math.isclose(whole * self.tick, 1, rel_tol=1e-15) else 1 / self.tick


def _whole(name: str, text: str | float) -> int:
    number = parse_si(text)
    if number % 1:
        raise InputError(f"The simulator's {name} is {text}. Give a whole number.")
    return int(number)


NAMES = tuple(field.name for field in fields(SimulatorSettings))
