"""The simulated bench's oscilloscope on a loopback socket, as a Keysight InfiniiVision.

CH1 sees the first source, and CH2 to CH4 the pins of the first three channels. It has 8 bits and a
million points. The pins' edges are sharp, so they are known only to a sample, as real ones are.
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
from firmware_interface.simulator.scpi import Handler, choice, serve_commands
from firmware_interface.simulator.timestamper import Timestamper

POINTS = 1_000_000
_SCREEN_POINTS = 1000
_CHANNELS = 4
_WIDTH, _HEIGHT = 10, 10.24  # divisions, of the record and of the converter's range
_PERIODS = 800  # Nyquist periods in a record, until its time base is set
_NOISE = 0.5  # codes rms
_PIN_VOLTS = 3.3
_RISE = 20e-9  # s
_PULSE_WIDTH = 0.1  # of the usual interval, for an encoder that puts out pulses
_DEAD_TIME = Fraction(37, 100)  # of a record, until the next
_RUNS = 8  # a bit of the operation status register
_SWITCH = {"0": 0, "OFF": 0, "1": 1, "ON": 1}


class _FrontPanel:
    """The settings that all connections share, and the last record."""

    def __init__(self, bench: SimulatedBench) -> None:
        self._bench = bench
        self._rng = np.random.default_rng([bench.settings.seed, 5])
        self._time = Fraction(0)
        self._codes: dict[int, NDArray[np.uint8]] = {}
        self._preambles: dict[int, tuple[float, float, float]] = {}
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
        self._setting("TIMebase:SCALe", seconds / _WIDTH, partial(_within, 1e-7, 10))
        self._setting("WAVeform:POINts", _SCREEN_POINTS, partial(_within, 100, 8e6))
        self._setting("WAVeform:UNSigned", 1, choice({"1": 1, "ON": 1}))
        self._words("TIMebase:MODE", "MAIN")
        self._words("ACQuire:TYPE", "NORM")
        self._words("WAVeform:BYTeorder", "MSBF")
        self._words("WAVeform:FORMat", "BYTE", "WORD")
        self._words("WAVeform:POINts:MODE", "NORM", "RAW")
        self._words("WAVeform:SOURce", *(f"CHAN{n + 1}" for n in range(_CHANNELS)))
        for n in range(1, _CHANNELS + 1):
            self._setting(f"CHANnel{n}:DISPlay", int(n == 1), choice(_SWITCH))
            self._setting(f"CHANnel{n}:INVert", 0, choice({"0": 0, "OFF": 0}))
            self._setting(f"CHANnel{n}:SCALe", 0.25 if n == 1 else 1, partial(_within, 1e-3, 10))
            self._setting(f"CHANnel{n}:OFFSet", 0, partial(_within, -100, 100))
            self._words(f"CHANnel{n}:COUPling", "DC")

    def _setting(self, name: str, first: str | float, parse: Callable[[str], str | float]) -> None:
        self._values[name] = first
        self.commands[name] = lambda text: self._values.update({name: parse(text)})
        self.commands[f"{name}?"] = lambda _: str(self._values[name])

    def _words(self, name: str, *words: str) -> None:
        self._setting(name, words[0], choice({word: word for word in words}))

    def _set_running(self, running: bool) -> None:
        self._is_running, self._was_armed = running, False

    def _status(self) -> str:
        """Say that it runs, also once after each arming, as one that waits for a trigger does."""
        runs, self._was_armed = self._is_running or self._was_armed, False
        return f"{_RUNS * runs:+}"

    def _capture(self) -> None:
        """Take a record at once. The bench's input goes on from one record to the next."""
        bench, values = self._bench.probed(), self._values
        seconds = Fraction(_WIDTH * float(values["TIMebase:SCALe"])).limit_denominator(10**12)
        step = float(seconds / POINTS)
        events = Timestamper(bench, self._time).advance(seconds)[0]
        self._codes.clear()
        for n in (n for n in range(1, _CHANNELS + 1) if values[f"CHANnel{n}:DISPlay"]):
            volts = np.zeros(POINTS)
            if n == 1:
                volts = bench.sources[0].evenly(self._time, step, POINTS)
            elif n - 2 < len(encoders := bench.true.channels):
                volts = _pin(events.of_channel(n - 2), encoders[n - 2], step)
            code = float(values[f"CHANnel{n}:SCALe"]) * _HEIGHT / 256
            middle = float(values[f"CHANnel{n}:OFFSet"])
            seen = (volts - middle) / code + _NOISE * self._rng.standard_normal(POINTS)
            self._codes[n] = np.clip(np.rint(seen) + 128, 1, 255).astype(np.uint8)
            self._preambles[n] = step, code, middle
        self._time += seconds * (1 + _DEAD_TIME)
        self._is_running, self._was_armed = False, True

    def _selected(self) -> tuple[int, int, bool]:
        """Return the channel to be read, the stride through its record, and whether in words."""
        channel = int(str(self._values["WAVeform:SOURce"])[-1])
        if self._is_running or channel not in self._codes:
            raise ValueError("no record")
        is_raw = self._values["WAVeform:POINts:MODE"] == "RAW"
        most = float(self._values["WAVeform:POINts"]) if is_raw else _SCREEN_POINTS
        return channel, math.ceil(POINTS / most), self._values["WAVeform:FORMat"] == "WORD"

    def _preamble(self) -> str:
        channel, stride, in_words = self._selected()
        (step, code, middle), finer = self._preambles[channel], 256 if in_words else 1
        form = int(in_words), 0, math.ceil(POINTS / stride), 1
        across, up = (step * stride, -step * POINTS / 2, 0), (code / finer, middle, 128 * finer)
        return ",".join(f"{field:+.10G}" for field in (*form, *across, *up))

    def _data(self) -> bytes:
        channel, stride, in_words = self._selected()
        codes = self._codes[channel][::stride]
        return ((codes.astype(np.uint16) << 8).astype(">u2") if in_words else codes).tobytes()


def _within(least: float, most: float, text: str) -> float:
    if not least <= float(text) <= most:
        raise ValueError("out of range")
    return float(text)


def _pin(events: Events, encoder: Encoder, step: float) -> Floats:
    """Return a pin's volts: a pulse for each event, or else a level that follows the edges."""
    if events.polarity is None or len(events) < 2:
        return np.zeros(POINTS)
    edges, signs = events.times, events.polarity.astype(np.float64)
    if encoder.rising_only or encoder.needs_polarity:
        intervals = np.diff(edges, append=math.inf)
        widths = np.minimum(_PULSE_WIDTH * np.median(intervals), intervals / 2)
        edges = np.column_stack([edges, edges + widths]).ravel()
        after, first = np.column_stack([signs, 0 * signs]).ravel(), 0.0
    else:
        after, first = (signs + 1) / 2, (1 - signs[0]) / 2
    corners = np.column_stack([edges - _RISE / 2, edges + _RISE / 2]).ravel()
    levels = np.column_stack([np.append(first, after[:-1]), after]).ravel()
    shape = np.interp(step * np.arange(POINTS), np.maximum.accumulate(corners), levels)
    return np.asarray(_PIN_VOLTS * shape)


def serve_oscilloscope(bench: SimulatedBench) -> AbstractContextManager[str]:
    """Let SCPI clients on this computer look at ``bench``. Gives the VISA resource."""
    identity = f"Keysight Technologies,DSO-X simulated by tem-station,{bench.settings.seed},0"
    # The first use compiles the circuit's loops, which takes longer than a client would wait.
    Timestamper(bench.probed()).advance(Fraction(1, 10**6))
    return serve_commands(identity, _FrontPanel(bench).commands)


def address_of(resource: str, bench: SimulatedBench) -> str:
    """Return the ``scope://`` address that sees the input and every pin that has a probe."""
    encoders = bench.true.channels[: _CHANNELS - 1]
    pins = ",".join(f"CH{number + 2}" for number in range(len(encoders)))
    signed = "&edges=signed" * all(encoder.needs_polarity for encoder in encoders)
    return f"scope://{resource}?events={pins}&input=CH1{signed}"
