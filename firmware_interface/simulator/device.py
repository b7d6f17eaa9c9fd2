"""The simulated board as its link sees it: command bytes go in, and frames come out."""

import math
import time
from fractions import Fraction

import numpy as np

from firmware_interface.protocol import Sender, StimulusMessage
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.settings import (
    BYTE_FAULTS,
    TIMED_FAULTS,
    RandomStream,
    SimulatorSettings,
)
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import InputError

# The board always moves in steps of one length, so its events do not depend on when it is asked
# for them. A slow board takes long steps, since each has a fixed cost. They are still short enough
# to give each of the window's frames new events.
_SHORT_STEP = Fraction(1, 100)  # s
_LONG_STEP = Fraction(1, 40)  # s
_SLOW_BANDWIDTH = 1000.0  # Hz; a board with less takes the long steps
_VIRTUAL_READ = Fraction(1, 20)  # s by which a virtual clock moves on at each read
# The longest that one call spends on catching up, so that a board which is behind still answers.
_CATCH_UP_BEFORE_READ = 0.05  # s
_CATCH_UP_BEFORE_COMMAND = 0.5  # s
_MAX_LAG = 10.0  # s; beyond it the board's clock slips, rather than never catching up
_BOOT_CHATTER = b"\x00\xffboot\r\n"  # what a bootloader might print, which the host must skip
_DAMAGED_BYTE = 16  # the offset of a single fault; it is within the first frame, past the sync


class SimulatedDevice:
    """The board's firmware and its end of the cable.

    It has no thread. Each `read` or `write` first takes the steps that have become due.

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
        self._fault_ends = dict.fromkeys(TIMED_FAULTS, 0)  # the step at which each fault is over
        self._fault_starts: dict[str, int] | None = None  # likewise; set at the first START
        self._steps = 0
        slow = (bench.nominal.bandwidth or math.inf) < _SLOW_BANDWIDTH
        self._step_seconds = _LONG_STEP if slow else _SHORT_STEP
        self._virtual = bench.settings.clock == "virtual"
        # Compile, and meet any error of the set-up, before a host waits for an answer.
        Timestamper(bench).advance(self._step_seconds)
        self._stamper = Timestamper(bench)
        self._epoch = time.monotonic()  # when step 0 was due

    @property
    def running(self) -> bool:
        return self._sender.running

    @property
    def plugged(self) -> bool:
        return not self._has_fault("unplug")

    @property
    def next_step_in(self) -> float:
        """Seconds until the board has something new to send."""
        return 0.0 if self._virtual else max(float(self._step_seconds) - self._lag, 0.0)

    def clock(self) -> float:
        """Return the time in seconds: the computer's, or that of the steps of a virtual clock."""
        return float(self._steps * self._step_seconds) if self._virtual else time.monotonic()

    def write(self, data: bytes) -> None:
        """Take commands from the host."""
        if not self._virtual:
            self._catch_up(_CATCH_UP_BEFORE_COMMAND)
        if not self._connected:
            return
        self._sender.identity = self.bench.identity
        starts = self._sender.starts
        self._send(self._sender.obey(data))
        if self._sender.starts != starts:
            self._start_run()

    def read(self, timeout: float) -> bytes:
        """Return what the board has sent, after waiting up to ``timeout`` seconds for a step."""
        if not self._output and self._virtual:
            for _ in range(_VIRTUAL_READ // self._step_seconds):
                self._step()
        elif not self._output:
            time.sleep(max(min(timeout, self.next_step_in), 0))
            self._catch_up(_CATCH_UP_BEFORE_READ)
        data = bytes(self._output)
        self._output.clear()
        return data

    @property
    def _connected(self) -> bool:
        return self.plugged and not self._has_fault("silence")

    @property
    def _lag(self) -> float:
        """The seconds by which the steps taken are behind the computer's clock."""
        return time.monotonic() - self._epoch - self._steps * float(self._step_seconds)

    def _has_fault(self, fault: str) -> bool:
        return self._steps < self._fault_ends[fault]

    def _play(self, wanted: StimulusMessage) -> bool:
        """Put out a stimulus with the bench's generator, and return whether the output is on."""
        output_range, generator = self.bench.identity.stimulus, self.bench.generator
        if wanted.on and wanted._replace(number=0) == self._playing._replace(number=0):
            return True  # a repeated request must not disturb the output
        self._playing = StimulusMessage(0)
        generator.off()
        if not (output_range and wanted.on):
            return False
        level, amplitude, frequency = wanted.values
        try:
            output_range.require(level, amplitude, frequency)
        except InputError:
            return False
        if amplitude:
            generator.sine(frequency, amplitude, level)
        else:
            generator.dc(level)
        self._playing = wanted
        return True

    def _start_run(self) -> None:
        self._stamper = Timestamper(self.bench)
        self._epoch += self._lag
        if self._fault_starts is None:
            times = {fault: getattr(self.bench.settings, fault) for fault in TIMED_FAULTS}
            self._fault_starts = {
                fault: self._steps + round(seconds / self._step_seconds)
                for fault, seconds in times.items()
                if seconds is not None
            }

    def _catch_up(self, seconds: float) -> None:
        """Take the steps that are due, but during a run spend at most ``seconds`` on them."""
        deadline = time.monotonic() + seconds
        self._epoch += max(self._lag - _MAX_LAG, 0)
        for _ in range(int(self._lag / self._step_seconds)):
            self._step()
            if self.running and time.monotonic() > deadline:
                break

    def _step(self) -> None:
        for fault, step in (self._fault_starts or {}).items():
            if step == self._steps:
                self.bench.inject(fault)
        while self.bench.requests:
            self._begin_fault(*self.bench.requests.popleft())
        if self.running:
            self._send(self._next_frames())
        self._steps += 1

    def _next_frames(self) -> bytes:
        """Run the circuits for one step, and return the frames that report it."""
        sender = self._sender
        events, first, reference = self._stamper.advance(self._step_seconds)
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
            self._fault_ends[fault] = self._steps + math.ceil(seconds / self._step_seconds)

    def _send(self, data: bytes) -> None:
        if self._connected:
            self._output += self._cable.apply(data)


class _NoisyCable:
    """Damages one byte in every so many, as the settings say, and single ones on request."""

    def __init__(self, settings: SimulatorSettings) -> None:
        periods = {fault: getattr(settings, fault) for fault in BYTE_FAULTS}
        self._periods = {fault: period for fault, period in periods.items() if period}
        self._rng = np.random.default_rng([settings.seed, RandomStream.CABLE.value])
        self._passed = 0
        self._requested: list[str] = []

    def request(self, fault: str) -> None:
        """Damage the first frame of the next bytes."""
        self._requested.append(fault)

    def apply(self, data: bytes) -> bytes:
        """Return the bytes as they arrive at the other end."""
        if not data:
            return data
        hits = [(min(_DAMAGED_BYTE, len(data) - 1), fault) for fault in self._requested]
        for fault, period in self._periods.items():
            first = (-1 - self._passed) % period  # the last byte of each period is hit
            hits += [(offset, fault) for offset in range(first, len(data), period)]
        self._passed += len(data)
        self._requested = []
        if not hits:
            return data
        damaged = bytearray(data)
        # From the end, so that a dropped or inserted byte does not move the offsets still to come.
        for offset, fault in sorted(hits, reverse=True):
            if fault == "insert":
                damaged.insert(offset, int(self._rng.integers(256)))
            elif fault == "drop":
                del damaged[offset : offset + 1]
            elif offset < len(damaged):
                damaged[offset] ^= 1 << int(self._rng.integers(8))
        return bytes(damaged)
