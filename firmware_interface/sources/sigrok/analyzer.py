"""A logic analyzer's runs, and their recovery after a fault.

sigrok-cli ends without a message at an overrun and at an unplug alike. It is started again, and the
two are told apart by whether the analyzer then sends samples.

A program that failed or was killed, 3 s with no sample, and a value that cannot be read also give
gaps. No gap has a count.
"""

import time

import numpy as np

from firmware_interface.model import Gap, Profile, Waveform
from firmware_interface.protocol import Cause
from firmware_interface.sources.base import Block, Source, empty_block
from firmware_interface.sources.board import ANSWER_TIMEOUT, RETRY_INTERVAL
from firmware_interface.sources.sigrok.device import set_up
from firmware_interface.sources.sigrok.formats import EdgeFinder
from firmware_interface.sources.sigrok.program import Program
from firmware_interface.support.errors import DeviceError

_POLL = 0.05  # s
_GATHER_TIME = 0.02  # s between two reads, since a block costs the same whatever its size
_START_TIMEOUT = 10.0  # s for the first samples
_DIED = "sigrok-cli died"  # the cause of a gap


class Analyzer(Source):
    """The source for an address such as ``sigrok://fx2lafw?events=D0,D1&rate=4M``."""

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address)
        self._setup = set_up(address)
        self.identity = self._setup.identity
        self._program: Program | None = None
        self._unread: list[Block] = []
        self._now = 0.0

    def start(self) -> None:
        self._require_running(False)
        self._now = 0.0
        self._next_tick = 0
        self.trouble = None
        self._setup.location.follow()
        program = self._launch()
        self._heard_at = self._read_at = time.monotonic()
        try:
            while not self._edge_finder and self._program:
                self._unread = [self._poll(_POLL)]
        except BaseException:
            self.close()
            raise
        if not self._edge_finder:
            self.trouble = None
            raise DeviceError(
                f"The analyzer {self.address} sent no samples. {program.complaint} Check its cable."
            )
        self._running = True

    def read(self, timeout: float = 0.1) -> Block:
        self._require_running(True)
        if self._unread:
            return self._unread.pop()
        if self._program is None:
            time.sleep(min(timeout, _POLL))
            if time.monotonic() - self._launched_at > RETRY_INTERVAL:
                self._relaunch()
            return self._idle_block()
        return self._poll(timeout)

    def stop(self) -> Block:
        blocks = [*self._unread, self._empty_block()]
        self._unread = []
        if program := self._program:
            ended_by_itself = program.wait(0)
            program.close()
            while self._program and (data := program.read(0)):
                blocks.append(self._decode(data))
            if ended_by_itself and self._program:
                self._note_end(program)
        if self._running:
            blocks.append(self._idle_block().with_gaps(*self._pending_gaps()))
        self.close()
        return Block.concatenate(blocks)

    def close(self) -> None:
        self._running = False
        self._end_program()

    def _launch(self) -> Program:
        self._launched_at = time.monotonic()
        self._format = self._setup.new_format()
        self._edge_finder: EdgeFinder | None = None  # until the first samples come
        self._program = Program([*self._setup.location.command, *self._setup.arguments])
        return self._program

    def _relaunch(self) -> None:
        try:
            if self.trouble is not Cause.OVERFLOW:
                self._setup.location.follow()
            self._launch()
        except DeviceError:
            self.trouble = _DIED

    def _end_program(self) -> None:
        program, self._program = self._program, None
        if program:
            program.close()

    def _poll(self, timeout: float) -> Block:
        program = self._program
        assert program
        pause = min(max(self._read_at + _GATHER_TIME - time.monotonic(), 0), timeout)
        time.sleep(pause)
        data = program.read(timeout - pause)
        self._read_at = time.monotonic()
        if data:
            return self._decode(data)
        silence = self._read_at - max(self._heard_at, self._launched_at)
        if program.ended:
            self._note_end(program)
        elif silence > (ANSWER_TIMEOUT if self._edge_finder else _START_TIMEOUT):
            self._give_up(Cause.SILENCE)
        return self._idle_block()

    def _note_end(self, program: Program) -> None:
        """Work out why the program ended by itself, and keep that as ``trouble``."""
        program.close()
        if self._edge_finder:
            self._give_up(_DIED if program.status else Cause.OVERFLOW)
        else:
            # What looked like an overrun was none, since the analyzer is not there.
            self._give_up(Cause.UNPLUGGED if self.trouble is Cause.OVERFLOW else self.trouble)

    def _give_up(self, cause: str | None) -> None:
        self.trouble = cause
        self._end_program()

    def _decode(self, data: bytes) -> Block:
        """Return the block that the program's output ``data`` completes, after any pending gap."""
        try:
            pins, volts = self._format.feed(data)
        except ValueError:
            self._give_up(Cause.DAMAGE)
            return self._idle_block()
        if not len(pins[0]):
            return self._idle_block()
        rate = self.identity.timer_hz
        gaps = self._pending_gaps()
        if self._edge_finder is None:
            # The analyzer's clock is gone, so the host's bridges a gap.
            origin = max(round(self._idle_block().now * rate), self._next_tick)
            if gaps:
                origin += 1  # a gap lasts at least a tick
            self._edge_finder = EdgeFinder(origin, self.identity.tick, self._setup.edges)
        first_tick = self._edge_finder.now
        events = self._edge_finder.push(pins)
        self._next_tick = self._edge_finder.now
        self._now = self._next_tick / rate
        self._heard_at = time.monotonic()
        self.trouble = None
        reference = None
        if volts is not None:
            times = np.arange(first_tick, self._next_tick) / rate
            reference = Waveform(times, volts, np.isfinite(volts))
        return Block(events, reference, self._now).with_gaps(*gaps)

    def _pending_gaps(self) -> tuple[Gap, ...]:
        return (Gap(0, None, str(self.trouble)),) if self.trouble else ()

    def _idle_block(self) -> Block:
        """Return an empty block. While the analyzer is away, the host's clock advances ``now``."""
        if self.trouble:
            away = time.monotonic() - self._heard_at
            self._now = self._next_tick / self.identity.timer_hz + away
        return self._empty_block()

    def _empty_block(self) -> Block:
        return empty_block(self.identity, self._now)
