"""Serves the simulated bench's generator on a loopback socket, as a Keysight 33500.

Like the real one it starts out expecting a 50 Ω load. The board's input has a high impedance, so
it gets twice the set voltages until the client changes the load.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from firmware_interface.simulator.bench import SimulatedGenerator
from firmware_interface.simulator.scpi import Handler, choice, on_or_off, serve_commands

_IDENTITY = "Keysight Technologies,33500 simulated by tem-station,0,0"
_SOURCE_OHMS = 50.0
_INFINITE = 9.9e37  # SCPI's number for infinity
_MAX_VOLTS = 10.0  # the output's peak


@dataclass(frozen=True)
class _OutputSettings:
    """The generator's settings. Values that it could not put out raise `ValueError`.

    ``on`` and ``sums`` are 0 or 1. With ``sums``, a second sine of the same size is added.
    """

    function: str = "SIN"
    frequency: float = 1000.0
    vpp: float = 0.1
    offset: float = 0.0
    load: float = _SOURCE_OHMS
    on: int = 0
    sums: int = 0
    sum_frequency: float = 100.0

    def __post_init__(self) -> None:
        sines = 2 if self.sums else 1
        swing = sines * self.vpp / 2 if self.function == "SIN" else 0.0
        possible = 1e-6 <= self.frequency <= 30e6 and self.vpp >= 1e-3 and self.load >= 1
        if not (possible and self.gain * (abs(self.offset) + swing) <= _MAX_VOLTS):
            raise ValueError("out of range")

    @property
    def gain(self) -> float:
        """Volts on a high-impedance input for each volt that was set."""
        return 1 + _SOURCE_OHMS / self.load


class _FrontPanel:
    """The settings that all connections share, and the output that follows them."""

    def __init__(self, generator: SimulatedGenerator) -> None:
        self._generator = generator
        self._settings = _OutputSettings()

    def commands(self) -> dict[str, Handler]:
        shapes = {"SIN": "SIN", "SINUSOID": "SIN", "DC": "DC"}
        source = "[SOURce[1]:]"
        return {
            **self._setting(f"{source}FUNCtion", "function", choice(shapes)),
            **self._setting(f"{source}FREQuency", "frequency", float),
            **self._setting(f"{source}VOLTage", "vpp", float),
            **self._setting(f"{source}VOLTage:OFFSet", "offset", float),
            **self._setting("OUTPut[1]:LOAD", "load", lambda text: min(float(text), _INFINITE)),
            **self._setting("OUTPut[1][:STATe]", "on", on_or_off),
            # The signal that is added can only be a sine of the same size.
            **self._setting(f"{source}SUM:STATe", "sums", on_or_off),
            **self._setting(f"{source}SUM:INTernal:FREQuency", "sum_frequency", float),
            f"{source}SUM:SOURce": choice({"INT": None}),
            f"{source}SUM:INTernal:FUNCtion": choice({"SIN": None}),
            f"{source}SUM:AMPLitude": choice({"100": None}),
            f"{source}SUM:AMPLitude?": lambda _: "100",
            f"{source}VOLTage:UNIT": choice({"VPP": None}),
            f"{source}VOLTage:UNIT?": lambda _: "VPP",
            "*RST": lambda _: self._apply(_OutputSettings()),
        }

    def _setting(self, name: str, field: str, parse: Callable[[str], Any]) -> dict[str, Handler]:
        """Return the command that sets one field of the settings, and the query that reads it."""

        def query(_: str) -> str:
            value = getattr(self._settings, field)
            return f"{value:+.13E}" if isinstance(value, float) else str(value)

        return {
            name: lambda text: self._apply(replace(self._settings, **{field: parse(text)})),
            f"{name}?": query,
        }

    def _apply(self, new: _OutputSettings) -> None:
        peak, offset = new.gain * new.vpp / 2, new.gain * new.offset
        if new.on and new.function == "SIN" and new.sums:
            self._generator.two_tones(new.frequency, new.sum_frequency, peak, offset)
        elif new.on and new.function == "SIN":
            self._generator.sine(new.frequency, peak, offset)
        elif new.on:
            self._generator.dc(offset)
        elif self._settings.on:
            self._generator.off()
        self._settings = new


def serve_generator(generator: SimulatedGenerator) -> AbstractContextManager[str]:
    """Serve ``generator`` to SCPI clients on this computer, and yield its VISA resource."""
    return serve_commands(_IDENTITY, _FrontPanel(generator).commands())
