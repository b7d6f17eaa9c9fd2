"""The simulated board as its link sees it: command bytes in, frames out."""

import math
import time
from fractions import Fraction

import numpy as np

from firmware_interface.protocol import Sender, StimulusMessage
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.settings import BYTE_FAULTS, TIMED_FAULTS, SimulatorSettings
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import InputError

# The board always moves in steps of one length, so its events do not depend on when it is asked
# for them. A slow board takes long steps, since each has a fixed cost. They are still short enough
# to give each of the window's frames new events.
_SHORT_STEP, _LONG_STEP = Fraction(1, 100), Fraction(1, 40)  # s
_SLOW_BANDWIDTH = 1000.0
_VIRTUAL_READ = Fraction(1, 20)  # s by which a virtual clock moves on at each read
# Seconds of catching up in one call, so that a board which cannot keep up still answers.
_BEFORE_READ, _BEFORE_COMMAND = 0.05, 0.5
_MAX_LAG = 10.0  # s; beyond it the board's clock slips, rather than never catching up
_BOOT_CHATTER = b"\x00\xffboot\r\n"


class SimulatedDevice:
    """The board's firmware and its end of the cable. It works only while it is called.

    Attributes:
        congested: Set by a server whose client does not keep up; events are then dropped.
    """

    def __init__(self, bench: SimulatedBench) -> None:
        self.bench = bench
        self.congested = False
        self._sender = Sender(bench.identity, self._play)
        self._playing = StimulusMessage(0)
        self._cable = _NoisyCable(bench.settings)
        self._output = bytearray()
        self._until = dict.fromkeys(TIMED_FAULTS, 0)  # the step at which each fault is over
        self._plan: dict[str, int] | None = None
        self._steps = 0
        slow = (bench.nominal.bandwidth or math.inf) < _SLOW_BANDWIDTH
        self._length = _LONG_STEP if slow else _SHORT_STEP
        self._virtual = bench.settings.clock == "virtual"
        # Compile, and meet any error of the set-up, before a host waits for an answer.
        Timestamper(bench).advance(self._length)
        self._stamper = Timestamper(bench)
        self._epoch = time.monotonic()

    @property
    def running(self) -> bool:
        return self._sender.running

    @property
    def plugged(self) -> bool:
        return not self._has_fault("unplug")

    @property
    def next_step_in(self) -> float:
        """Seconds until the board has something new to send."""
        return 0.0 if self._virtual else max(float(self._length) - self._lag, 0.0)

    def clock(self) -> float:
        """Seconds: the computer's, or with the virtual clock the steps that have been taken."""
        return float(self._steps * self._length) if self._virtual else time.monotonic()

    def write(self, data: bytes) -> None:
        """Take commands from the host."""
        if not self._virtual:
            self._catch_up(_BEFORE_COMMAND)
        if not self._connected:
            return
        starts, self._sender.identity = self._sender.starts, self.bench.identity
        self._send(self._sender.obey(data))
        if self._sender.starts != starts:
            self._start()

    def read(self, timeout: float) -> bytes:
        """What the board has sent, after waiting up to ``timeout`` seconds for its next step."""
        if not self._output and self._virtual:
            for _ in range(_VIRTUAL_READ // self._length):
                self._step()
        elif not self._output:
            time.sleep(max(min(timeout, self.next_step_in), 0))
            self._catch_up(_BEFORE_READ)
        data = bytes(self._output)
        self._output.clear()
        return data

    @property
    def _connected(self) -> bool:
        return self.plugged and not self._has_fault("silence")

    @property
    def _lag(self) -> float:
        return time.monotonic() - self._epoch - self._steps * float(self._length)

    def _has_fault(self, fault: str) -> bool:
        return self._steps < self._until[fault]

    def _play(self, wanted: StimulusMessage) -> bool:
        """The board's own stimulus is the bench's generator, with no filter."""
        span, generator = self.bench.identity.stimulus, self.bench.generator
        if wanted.on and wanted[1:] == self._playing[1:]:
            return True
        self._playing = StimulusMessage(0)
        generator.off()
        if not (span and wanted.on):
            return False
        level, amplitude, frequency = wanted.values
        try:
            span.require(level, amplitude, frequency)
        except InputError:
            return False
        if amplitude:
            generator.sine(frequency, amplitude, level)
        else:
            generator.dc(level)
        self._playing = wanted
        return True

    def _start(self) -> None:
        self._stamper = Timestamper(self.bench)
        self._epoch += self._lag
        if self._plan is None:
            times = {fault: getattr(self.bench.settings, fault) for fault in TIMED_FAULTS}
            self._plan = {
                f: self._steps + round(t / self._length) for f, t in times.items() if t is not None
            }

    def _catch_up(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._epoch += max(self._lag - _MAX_LAG, 0)
        for _ in range(int(self._lag / self._length)):
            self._step()
            if self.running and time.monotonic() > deadline:
                break

    def _step(self) -> None:
        for fault, step in (self._plan or {}).items():
            if step == self._steps:
                self.bench.inject(fault)
        while self.bench.requests:
            self._begin_fault(*self.bench.requests.popleft())
        if self.running:
            self._send(self._measure())
        self._steps += 1

    def _measure(self) -> bytes:
        sender = self._sender
        events, first, reference = self._stamper.advance(self._length)
        if self.congested or self._has_fault("overflow"):
            # The loss is told once, in the first frame after it, as one gap.
            sender.lose(len(events))
            return b""
        frames = sender.events(events) + sender.reference(first, reference)
        return frames + sender.heartbeat(self._stamper.now)

    def _begin_fault(self, fault: str, seconds: float) -> None:
        if fault in BYTE_FAULTS:
            self._cable.request(fault)
        elif fault == "reboot":
            if self._playing.on:
                self._play(StimulusMessage(0))
            self._send(_BOOT_CHATTER + self._sender.boot())
        else:
            self._until[fault] = self._steps + math.ceil(seconds / self._length)

    def _send(self, data: bytes) -> None:
        if self._connected:
            self._output += self._cable.apply(data)


class _NoisyCable:
    """Damages one byte in every so many, as the settings say, and single ones on request."""

    def __init__(self, settings: SimulatorSettings) -> None:
        periods = {fault: getattr(settings, fault) for fault in BYTE_FAULTS}
        self._periods = {fault: period for fault, period in periods.items() if period}
        self._rng = np.random.default_rng([settings.seed, 2])
        self._passed = 0
        self._requested: list[str] = []

    def request(self, fault: str) -> None:
        """Damage the first frame of the next bytes."""
        self._requested.append(fault)

    def apply(self, data: bytes) -> bytes:
        if not data:
            return data
        hits = [(min(16, len(data) - 1), fault) for fault in self._requested]
        for fault, period in self._periods.items():
            hits += [(at, fault) for at in range((-1 - self._passed) % period, len(data), period)]
        self._passed += len(data)
        self._requested = []
        if not hits:
            return data
        damaged = bytearray(data)
        for at, fault in sorted(hits, reverse=True):
            if fault == "insert":
                damaged.insert(at, int(self._rng.integers(256)))
            elif fault == "drop":
                del damaged[at : at + 1]
            elif at < len(damaged):
                damaged[at] ^= 1 << int(self._rng.integers(8))
        return bytes(damaged)
