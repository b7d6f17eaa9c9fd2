"""An analyzer's runs, and the way back after a fault.

sigrok-cli ends without a word at an overrun and at an unplug alike. It is started again, and the
two are told apart by whether the analyzer is there. No such gap has a count.

A program that failed or was killed, 3 s with no sample, and a value that cannot be read also give
gaps.
"""

import time

import numpy as np

from firmware_interface.model import Events, Gap, Profile, Waveform
from firmware_interface.protocol import Cause
from firmware_interface.sources.base import Block, Source
from firmware_interface.sources.board import PATIENCE, RETRY
from firmware_interface.sources.sigrok.device import set_up
from firmware_interface.sources.sigrok.formats import EdgeFinder
from firmware_interface.sources.sigrok.program import Program
from firmware_interface.support.errors import DeviceError

_POLL = 0.05  # s
_GATHER = 0.02  # s between two reads, since each block costs its caller the same
_STARTING = 10.0  # s for the first samples
_DIED = "sigrok-cli died"


class Analyzer(Source):
    """``sigrok://fx2lafw?events=D0,D1&rate=4M``. A tick is one sample."""

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address)
        self._setup = set_up(address)
        self.identity = self._setup.identity
        self._program: Program | None = None
        self._unread: list[Block] = []
        self._now = 0.0

    def start(self) -> None:
        self._require_running(False)
        self._now, self._next_tick, self.trouble = 0.0, 0, None
        self._setup.whereabouts.follow()
        program = self._launch()
        self._heard_at = self._read_at = time.monotonic()
        try:
            while not self._edges and self._program:
                self._unread = [self._poll(_POLL)]
        except BaseException:
            self.close()
            raise
        if not self._edges:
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
            if time.monotonic() - self._launched_at > RETRY:
                self._relaunch()
            return self._block()
        return self._poll(timeout)

    def stop(self) -> Block:
        blocks, self._unread = [*self._unread, self._nothing()], []
        if program := self._program:
            unasked = program.wait(0)
            program.close()
            while self._program and (data := program.read(0)):
                blocks.append(self._decode(data))
            if unasked and self._program:
                self._note_end(program)
        if self._running:
            blocks.append(self._block().with_gaps(*self._gaps()))
        self.close()
        return Block.concatenate(blocks)

    def close(self) -> None:
        self._running = False
        self._end_program()

    def _launch(self) -> Program:
        self._launched_at = time.monotonic()
        self._format = self._setup.new_format()
        self._edges: EdgeFinder | None = None  # until the first samples come
        self._program = Program([*self._setup.whereabouts.command, *self._setup.arguments])
        return self._program

    def _relaunch(self) -> None:
        try:
            if self.trouble is not Cause.OVERFLOW:
                self._setup.whereabouts.follow()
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
        time.sleep(pause := min(max(self._read_at + _GATHER - time.monotonic(), 0), timeout))
        data = program.read(timeout - pause)
        self._read_at = time.monotonic()
        if data:
            return self._decode(data)
        quiet = self._read_at - max(self._heard_at, self._launched_at)
        if program.ended:
            self._note_end(program)
        elif quiet > (PATIENCE if self._edges else _STARTING):
            self._give_up(Cause.SILENCE)
        return self._block()

    def _note_end(self, program: Program) -> None:
        program.close()
        if self._edges:
            self._give_up(_DIED if program.status else Cause.OVERFLOW)
        else:
            # What looked like an overrun was none, since the analyzer is not there.
            self._give_up(Cause.UNPLUGGED if self.trouble is Cause.OVERFLOW else self.trouble)

    def _give_up(self, cause: str | None) -> None:
        self.trouble = cause
        self._end_program()

    def _decode(self, data: bytes) -> Block:
        try:
            pins, volts = self._format.feed(data)
        except ValueError:
            self._give_up(Cause.DAMAGE)
            return self._block()
        if not len(pins[0]):
            return self._block()
        rate, gaps = self.identity.timer_hz, self._gaps()
        if self._edges is None:
            # The analyzer's clock is gone, so the host's bridges a gap.
            origin = max(round(self._block().now * rate), self._next_tick) + len(gaps)
            self._edges = EdgeFinder(origin, self.identity.tick, self._setup.edges)
        first = self._edges.now
        events, self._next_tick = self._edges.push(pins), self._edges.now
        self._now, self._heard_at, self.trouble = self._next_tick / rate, time.monotonic(), None
        reference = None
        if volts is not None:
            times = np.arange(first, self._next_tick) / rate
            reference = Waveform(times, volts, np.isfinite(volts))
        return Block(events, reference, self._now).with_gaps(*gaps)

    def _gaps(self) -> tuple[Gap, ...]:
        return (Gap(0, None, str(self.trouble)),) if self.trouble else ()

    def _block(self) -> Block:
        """One with no events. While the analyzer is away, the host's clock moves it on."""
        if self.trouble:
            away = time.monotonic() - self._heard_at
            self._now = self._next_tick / self.identity.timer_hz + away
        return self._nothing()

    def _nothing(self) -> Block:
        channel = np.zeros(0, np.uint8) if self.identity.channels > 1 else None
        events = Events(np.zeros(0, np.int64), self.identity.tick, np.zeros(0, np.int8), channel)
        return Block(events, None, self._now)
