"""Serves the simulated bench's oscilloscope on a loopback socket, as a Keysight InfiniiVision.

CH1 sees the first source, and CH2 to CH4 the pins of the first three channels. It has 8 bits and a
million points. The pins' edges are sharp, so they are known only to a point, as real ones are.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Encoder, Events, Floats
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.presets import BANDWIDTH
from firmware_interface.simulator.scpi import Handler, choice, on_or_off, serve_commands
from firmware_interface.simulator.settings import RandomStream
from firmware_interface.simulator.timestamper import Timestamper

POINTS = 1_000_000  # in a record
_SCREEN_POINTS = 1000  # that a client gets unless it asks for the raw record
_CHANNELS = 4
_WIDTH = 10  # divisions in a record
_HEIGHT = 10.24  # divisions in the converter's range
_PERIODS = 800  # Nyquist periods in a record, until its time base is set
_NOISE = 0.5  # codes rms
_PIN_VOLTS = 3.3
_RISE = 20e-9  # seconds that a pin's edge takes
_PULSE_WIDTH = 0.1  # of the usual interval, for an encoder that puts out pulses
_DEAD_TIME = Fraction(37, 100)  # of a record, until the next
_RUNNING_BIT = 8  # the bit of the operation status register that says "running"


class _FrontPanel:
    """The settings that all connections share, and the last record."""

    def __init__(self, bench: SimulatedBench) -> None:
        self._bench = bench
        self._rng = np.random.default_rng([bench.settings.seed, RandomStream.OSCILLOSCOPE.value])
        self._time = Fraction(0)
        # By channel, the last record's codes; and its seconds a point, volts a code and offset.
        self._codes: dict[int, NDArray[np.uint8]] = {}
        self._scales: dict[int, tuple[float, float, float]] = {}
        self._is_running, self._was_armed = True, False
        self._values: dict[str, str | float] = {}
        self.commands: dict[str, Handler] = {
            "RUN": lambda _: self._set_running(True),
            "STOP": lambda _: self._set_running(False),
            "SINGle": lambda _: self._capture(),
            "TRIGger:FORCe": lambda _: None,
            "OPERegister:CONDition?": lambda _: self._status(),
            "WAVeform:PREamble?": lambda _: self._preamble(),
            "WAVeform:DATA?": lambda _: self._data(),
        }
        seconds = _PERIODS / (2 * (bench.nominal.bandwidth or BANDWIDTH))
        self._setting("TIMebase:SCALe", seconds / _WIDTH, partial(_parse_within, 1e-7, 10))
        self._setting("WAVeform:POINts", _SCREEN_POINTS, partial(_parse_within, 100, 8e6))
        self._setting("WAVeform:UNSigned", 1, choice({"1": 1, "ON": 1}))
        self._word_setting("TIMebase:MODE", "MAIN")
        self._word_setting("ACQuire:TYPE", "NORM")
        self._word_setting("WAVeform:BYTeorder", "MSBF")
        self._word_setting("WAVeform:FORMat", "BYTE", "WORD")
        self._word_setting("WAVeform:POINts:MODE", "NORM", "RAW")
        self._word_setting("WAVeform:SOURce", *(f"CHAN{n + 1}" for n in range(_CHANNELS)))
        for n in range(1, _CHANNELS + 1):
            self._setting(f"CHANnel{n}:DISPlay", int(n == 1), on_or_off)
            self._setting(f"CHANnel{n}:INVert", 0, choice({"0": 0, "OFF": 0}))
            self._setting(
                f"CHANnel{n}:SCALe", 0.25 if n == 1 else 1, partial(_parse_within, 1e-3, 10)
            )
            self._setting(f"CHANnel{n}:OFFSet", 0, partial(_parse_within, -100, 100))
            self._word_setting(f"CHANnel{n}:COUPling", "DC")

    def _setting(
        self, name: str, initial: str | float, parse: Callable[[str], str | float]
    ) -> None:
        """Add a setting, with the command that sets it and the query that reads it."""
        self._values[name] = initial
        self.commands[name] = lambda text: self._values.update({name: parse(text)})
        self.commands[f"{name}?"] = lambda _: str(self._values[name])

    def _word_setting(self, name: str, *words: str) -> None:
        """Add a setting that holds one of these words, and starts with the first."""
        self._setting(name, words[0], choice({word: word for word in words}))

    def _set_running(self, running: bool) -> None:
        self._is_running, self._was_armed = running, False

    def _status(self) -> str:
        """Return the operation status register.

        After each arming it says "running" once, as one that waits for a trigger would.
        """
        is_running = self._is_running or self._was_armed
        self._was_armed = False
        return f"{_RUNNING_BIT if is_running else 0:+}"

    def _capture(self) -> None:
        """Take a record at once. The bench's input goes on from one record to the next."""
        bench = self._bench.probed()
        scale = float(self._values["TIMebase:SCALe"])
        seconds = Fraction(_WIDTH * scale).limit_denominator(10**12)
        step = float(seconds / POINTS)
        events, _, _ = Timestamper(bench, self._time).advance(seconds)
        encoders = bench.true.channels
        self._codes.clear()
        for channel in range(1, _CHANNELS + 1):
            if not self._values[f"CHANnel{channel}:DISPlay"]:
                continue
            pin = channel - 2
            if channel == 1:
                volts = bench.sources[0].evenly(self._time, step, POINTS)
            elif pin < len(encoders):
                volts = _pin_volts(events.of_channel(pin), encoders[pin], step)
            else:
                volts = np.zeros(POINTS)
            self._digitise(channel, volts, step)
        self._time += seconds * (1 + _DEAD_TIME)
        self._is_running, self._was_armed = False, True

    def _digitise(self, channel: int, volts: Floats, step: float) -> None:
        """Convert a channel's volts to 8-bit codes with noise, and keep them as its record."""
        code_volts = float(self._values[f"CHANnel{channel}:SCALe"]) * _HEIGHT / 256
        offset = float(self._values[f"CHANnel{channel}:OFFSet"])
        codes = (volts - offset) / code_volts + _NOISE * self._rng.standard_normal(POINTS)
        self._codes[channel] = np.clip(np.rint(codes) + 128, 1, 255).astype(np.uint8)
        self._scales[channel] = step, code_volts, offset

    def _selected(self) -> tuple[int, int, bool]:
        """Return the channel to be read, the stride through its record, and whether in words."""
        channel = int(str(self._values["WAVeform:SOURce"])[-1])
        if self._is_running or channel not in self._codes:
            raise ValueError("no record")
        is_raw = self._values["WAVeform:POINts:MODE"] == "RAW"
        max_points = float(self._values["WAVeform:POINts"]) if is_raw else _SCREEN_POINTS
        return channel, math.ceil(POINTS / max_points), self._values["WAVeform:FORMat"] == "WORD"

    def _preamble(self) -> str:
        """Return the ten numbers that tell a client how to scale the data."""
        channel, stride, in_words = self._selected()
        step, code_volts, offset = self._scales[channel]
        word_scale = 256 if in_words else 1  # a word has the code in its upper byte
        layout = int(in_words), 0, math.ceil(POINTS / stride), 1  # format, type, points, count
        # Each axis has an increment, an origin, and the point or code at that origin.
        x_axis = step * stride, -step * POINTS / 2, 0
        y_axis = code_volts / word_scale, offset, 128 * word_scale
        return ",".join(f"{field:+.10G}" for field in (*layout, *x_axis, *y_axis))

    def _data(self) -> bytes:
        channel, stride, in_words = self._selected()
        codes = self._codes[channel][::stride]
        return ((codes.astype(np.uint16) << 8).astype(">u2") if in_words else codes).tobytes()


def _parse_within(lowest: float, highest: float, text: str) -> float:
    if not lowest <= float(text) <= highest:
        raise ValueError("out of range")
    return float(text)


def _pin_volts(events: Events, encoder: Encoder, step: float) -> Floats:
    """Return a pin's volts: a pulse for each event, or else a level that follows the edges."""
    if events.polarity is None or len(events) < 2:
        return np.zeros(POINTS)
    edges, signs = events.times, events.polarity.astype(np.float64)
    if encoder.rising_only or encoder.needs_polarity:
        intervals = np.diff(edges, append=math.inf)
        widths = np.minimum(_PULSE_WIDTH * np.median(intervals), intervals / 2)
        edges = np.column_stack([edges, edges + widths]).ravel()
        level_after = np.column_stack([signs, 0 * signs]).ravel()
        first_level = 0.0
    else:
        level_after = (signs + 1) / 2
        first_level = (1 - signs[0]) / 2
    corners = np.column_stack([edges - _RISE / 2, edges + _RISE / 2]).ravel()
    levels = np.column_stack([np.append(first_level, level_after[:-1]), level_after]).ravel()
    shape = np.interp(step * np.arange(POINTS), np.maximum.accumulate(corners), levels)
    return np.asarray(_PIN_VOLTS * shape)


def serve_oscilloscope(bench: SimulatedBench) -> AbstractContextManager[str]:
    """Serve ``bench`` to SCPI clients on this computer. The context yields the VISA resource."""
    identity = f"Keysight Technologies,DSO-X simulated by tem-station,{bench.settings.seed},0"
    # The first use compiles the circuit's loops, which takes longer than a client would wait.
    Timestamper(bench.probed()).advance(Fraction(1, 10**6))
    return serve_commands(identity, _FrontPanel(bench).commands)


def address_of(resource: str, bench: SimulatedBench) -> str:
    """Return the ``scope://`` address that sees the input and every pin that has a probe."""
    encoders = bench.true.channels[: _CHANNELS - 1]
    pins = ",".join(f"CH{number + 2}" for number in range(len(encoders)))
    signed = "&edges=signed" if all(encoder.needs_polarity for encoder in encoders) else ""

    return f"scope://{resource}?events={pins}&input=CH1{signed}"
