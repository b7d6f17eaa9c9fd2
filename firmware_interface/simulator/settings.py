"""The settings of a simulated board, which are also its address's options and command flags."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any

from firmware_interface.model import parse_si
from firmware_interface.support.errors import InputError, suggestion

# The settings that hold a word, with their choices.
_WORDS = {
    "counter": ("rounds", "truncates"),
    "clock": ("real", "virtual"),
    "adc": ("ideal", "rp2040"),
}
BYTE_FAULTS = ("flip", "drop", "insert")
TIMED_FAULTS = ("overflow", "silence", "unplug", "reboot")
FAULTS = BYTE_FAULTS + TIMED_FAULTS

# The lowest and the highest value of each number. Any other number must be zero or more.
_RANGES = {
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
_WHOLE_NUMBERS = ("channels", "timer_bits", "seed", *BYTE_FAULTS)


class RandomStream(Enum):
    """The users of randomness. Each is seeded with its number too, so they are independent."""

    NOISE = 1
    CABLE = 2
    TRIAL_NOISE = 3
    TRIAL_PHASES = 4
    OSCILLOSCOPE = 5


@dataclass(frozen=True, kw_only=True)
class SimulatorSettings:
    """A simulated board's imperfections and faults.

    Attributes:
        tick: The timer's nominal period in seconds.
        timer_bits: The timer's width.
        counter: Whether the timer "rounds" an event's time to a tick, or "truncates" it.
        jitter: The standard deviation of each event's time, in seconds.
        threshold_noise: The standard deviation of each threshold, as a share of it.
        mismatch: The largest share by which each part differs from its nominal value.
        channels: The number of copies of the circuit, to make an array.
        crosstalk: The share of each neighbour's input that a channel also sees.
        dead: The channels that never fire.
        clock_ppm: The parts per million by which the timer runs fast.
        reference: The reference's samples a second. 0 is none, and the default suits the bandwidth.
        adc: The converter that samples the reference: "ideal" or "rp2040".
        seed: The seed of all that is random, and the board's serial number.
        clock: "real" keeps pace with the computer's clock, and "virtual" runs as it is read.
        flip, drop, insert: One byte in so many has a bit flipped, is dropped, or gets another
            inserted before it.
        overflow, silence, unplug, reboot: The seconds after the first start at which that happens.
        outage: The seconds that an overflow, a silence or an unplug lasts.
    """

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
    flip: int | None = None
    drop: int | None = None
    insert: int | None = None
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
            lowest, highest = _RANGES.get(name, (0, math.inf))
            value = getattr(self, name)
            if isinstance(value, int | float) and not lowest <= value <= highest:
                allowed = f"{lowest:g} or more" if highest > 1e15 else f"{lowest:g} to {highest:g}"
                raise InputError(f"The simulator's {name} is {value:g}. Give {allowed}.")

    @classmethod
    def parse(cls, options: Mapping[str, str | float]) -> SimulatorSettings:
        """Read settings from options as they were typed, such as ``{"jitter": "10n"}``."""
        values: dict[str, Any] = {}
        for name, text in options.items():
            if name == "dead":
                values[name] = tuple(_whole_number(name, word) for word in str(text).split(","))
            elif name in _WHOLE_NUMBERS:
                values[name] = _whole_number(name, text)
            else:
                values[name] = text if name in _WORDS else parse_si(text)
        return cls(**values)

    @property
    def timer_hz(self) -> float:
        """The ticks a second. It is a whole number if only rounding keeps ``1 / tick`` from one."""
        whole = round(1 / self.tick)
        return whole if math.isclose(whole * self.tick, 1, rel_tol=1e-15) else 1 / self.tick


def _whole_number(name: str, text: str | float) -> int:
    number = parse_si(text)
    if number % 1:
        raise InputError(f"The simulator's {name} is {text}. Give a whole number.")
    return int(number)


NAMES = tuple(field.name for field in fields(SimulatorSettings))
