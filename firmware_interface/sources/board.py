"""A board that speaks the wire protocol: handshake, runs, and the way back after a fault.

No fault of the link or the board ends a run. Each becomes a gap, with the exact count if the
board kept counting and with none if it did not.
"""

from __future__ import annotations

import logging
import math
import threading
from contextlib import suppress
from dataclasses import replace

from firmware_interface.protocol import (
    Cause,
    Frame,
    FrameReader,
    FrameType,
    Identity,
    IdentityReader,
    RunDecoder,
    StimulusMessage,
    command,
)
from firmware_interface.sources.base import Block, Source
from firmware_interface.sources.stimulus import BoardGenerator
from firmware_interface.support.errors import DeviceError
from firmware_interface.transports.base import Transport

log = logging.getLogger(__name__)

PATIENCE = 3.0  # s; opening a port resets an Arduino, whose bootloader then waits
RETRY = 0.25  # s between repeats of a command
SILENCE = 0.5  # s; five heartbeats
_LONGEST_DRAIN = 30.0  # s
_POLL = 0.05  # s
_CHATTER_KEPT = 4096


class Board(Source):
    """Speaks the wire protocol over a link, which it opens."""

    trouble: Cause | None

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport.address)
        self.bench = transport.bench
        self._transport = transport
        self._frames = FrameReader()
        self._identities = IdentityReader()
        self._linked, self._closed = True, False
        self._stopping = False
        self._unread: list[Block] = []
        self._now = 0.0
        # The stimulus may be set from another thread than the one that reads.
        self._turn = threading.RLock()
        self._wanted = StimulusMessage(0)
        self._playing: StimulusMessage | None = None  # the answer to it
        self._heard_at = self._asked_at = transport.clock()
        transport.open()
        try:
            self.identity, last_run = self._handshake()
        except BaseException:
            transport.close()
            raise
        # Our first run takes another number: a late END of that one would pass for our own.
        self._decoder = RunDecoder(self.identity, last_run)
        if self.identity.stimulus:
            self.generator = BoardGenerator(self.identity.stimulus, self._play)

    def start(self) -> None:
        with self._turn:
            self._start()

    def read(self, timeout: float = 0.1) -> Block:
        with self._turn:
            self._require_running(True)
            if self._unread:
                blocks, self._unread = self._unread, []
                return Block.concatenate(blocks)
            return self._poll(timeout)

    def stop(self) -> Block:
        with self._turn:
            return self._stop()

    def close(self) -> None:
        with self._turn:
            if self._running:
                self._running = False
                self._ask(FrameType.STOP)
            if self._wanted.on:
                self._wanted = StimulusMessage(self._next_number)
                self._ask(FrameType.STIMULUS)
            self._closed = True
            self._transport.close()

    def _start(self) -> None:
        self._require_running(False)
        self._running, self._stopping, self._now = True, False, 0.0
        self._unread = []
        self._begin(0)
        deadline = self._transport.clock() + PATIENCE
        while not self._decoder.frames:
            if self._transport.clock() > deadline:
                self._running = False
                raise DeviceError(
                    f"The board on {self.address} did not start in {PATIENCE:g} s. "
                    "Check its cable, then run 'station check' on it."
                )
            self._unread.append(self._poll(_POLL))

    def _stop(self) -> Block:
        blocks, self._unread = [*self._unread, self._gap(None)], []
        if not self._running:
            return blocks[-1]
        self._stopping = True
        self._ask(FrameType.STOP)
        began = self._transport.clock()
        with suppress(DeviceError):  # another board has taken this one's place
            while self._running and not self._decoder.ended:
                blocks.append(self._poll(_POLL))
                clock = self._transport.clock()
                if clock > min(max(began, self._heard_at) + PATIENCE, began + _LONGEST_DRAIN):
                    break
        if self._running and not self._decoder.ended:
            blocks.append(self._gap(self.trouble or Cause.SILENCE))
        self._running = False
        return Block.concatenate(blocks)

    @property
    def _next_number(self) -> int:
        return self._wanted.number % 255 + 1

    def _play(self, wanted: StimulusMessage) -> StimulusMessage:
        """Set the stimulus. What a run delivers meanwhile is kept for `read`."""
        with self._turn:
            if self._closed and wanted.on:
                raise DeviceError(f"{self.address} is closed. Open the board again.")
            if self._closed:
                return wanted  # closing has switched it off
            self._wanted, self._playing = wanted._replace(number=self._next_number), None
            asked_at, deadline = -math.inf, self._transport.clock() + PATIENCE
            while (clock := self._transport.clock()) < deadline:
                if clock - asked_at >= RETRY and self._relink():
                    self._ask(FrameType.STIMULUS)
                    asked_at = clock
                if self._running:
                    self._unread.append(self._poll(_POLL))
                else:
                    self._receive(_POLL)
                if self._playing:
                    return self._playing
        raise DeviceError(
            f"The board on {self.address} did not set its stimulus in {PATIENCE:g} s, and it may "
            "be on. Check the cable."
        )

    def _handshake(self) -> tuple[Identity, int]:
        """Who the board is, and the number of the last run that it was in."""
        transport, chatter, last_run = self._transport, b"", 0
        asked_at, deadline = -math.inf, transport.clock() + PATIENCE
        while (clock := transport.clock()) < deadline:
            if clock - asked_at >= RETRY:
                # A host that died may have left the board running.
                transport.write(command(FrameType.STOP) + command(FrameType.IDENTIFY))
                asked_at = clock
            data = transport.read(_POLL)
            chatter = (chatter + data)[-_CHATTER_KEPT:]
            for frame in self._cut(data):
                if frame.type == FrameType.END and frame.payload:
                    last_run = frame.payload[0]
                elif identity := self._identities.push(frame):
                    return identity, last_run
        raise DeviceError(
            f"No board answered on {self.address} in {PATIENCE:g} s. {transport.advice(chatter)}"
        )

    def _begin(self, origin: int) -> None:
        self._decoder = RunDecoder(self.identity, self._decoder.run % 255 + 1, origin)
        self._heard_at = self._transport.clock()
        self._restore_stimulus()
        self._ask(FrameType.START)

    def _restore_stimulus(self) -> None:
        """A reboot or an unplug switches it off. A repeat does not disturb one that plays."""
        if self._wanted.on:
            self._ask(FrameType.STIMULUS)

    def _poll(self, timeout: float) -> Block:
        frames = self._receive(timeout)
        decoder, known = self._decoder, self._decoder.frames
        events = decoder.events(frames)
        clock = self._transport.clock()
        if decoder.frames > known:
            self.trouble, self._heard_at = None, clock
        elif clock - self._heard_at > SILENCE:
            self.trouble = self.trouble or Cause.SILENCE
            decoder.suspicion = self.trouble
        away = clock - self._heard_at if self.trouble else 0.0
        self._now = max(self._now, decoder.now / self.identity.timer_hz + away)
        block = Block(events, decoder.reference(frames), self._now)
        if self._has_rebooted(frames, begun=known > 0):
            return Block.concatenate([block, self._after_reboot()])
        if clock - self._asked_at >= RETRY:
            self._remind()
        return block

    def _receive(self, timeout: float) -> list[Frame]:
        try:
            if self._linked:
                return self._cut(self._transport.read(timeout))
            self._transport.wait(min(timeout, _POLL))
        except DeviceError as error:
            self._unlink(error)
        return []

    def _cut(self, data: bytes) -> list[Frame]:
        frames = self._frames.feed(data)
        if data:
            log.debug("<- %d bytes, %d frames: %s", len(data), len(frames), data[:32].hex(" "))
        for frame in frames:
            playing = StimulusMessage.of(frame, FrameType.PLAYING)
            if playing and playing.number == self._wanted.number:
                self._playing = playing
        return frames

    def _has_rebooted(self, frames: list[Frame], begun: bool) -> bool:
        """Whether the board says, after a frame of its run, that it is not in that run."""
        rebooted, run = False, self._decoder.run
        for frame in frames:
            if identity := self._identities.push(frame):
                self._require_same(identity)
                rebooted |= begun and self._identities.run != run
            elif frame.type in (FrameType.EVENTS, FrameType.END) and frame.payload:
                rebooted |= begun and frame.payload[0] == 0
                begun |= frame.payload[0] == run
        return rebooted and not (self._stopping and self._decoder.ended)

    def _require_same(self, identity: Identity) -> None:
        if replace(identity, profile=None) != replace(self.identity, profile=None):
            raise DeviceError(
                f"The board on {self.address} is now {identity.label}, or has other settings "
                f"than {self.identity.label} had. Connect to it afresh."
            )

    def _after_reboot(self) -> Block:
        cause = Cause.UNPLUGGED if self.trouble is Cause.UNPLUGGED else Cause.REBOOT
        self.trouble = cause
        if self._stopping:
            self._running = False
        else:
            # The board's clock is gone, so the host's bridges the gap.
            timer_hz = self.identity.timer_hz
            away = self._transport.clock() - self._heard_at
            self._now = max(self._now, self._decoder.now / timer_hz + away)
            origin = max(round(self._now * timer_hz), self._decoder.latest) + 1
            self._begin(origin)
        return self._gap(cause)

    def _relink(self) -> bool:
        if not self._linked:
            self._asked_at = self._transport.clock()
            try:
                self._transport.open()
            except DeviceError as error:
                log.debug("still away: %s", error)
                return False
            self._linked = True
        return True

    def _remind(self) -> None:
        """Repeat whatever has had no answer."""
        if not self._relink():
            return
        if self.trouble:
            self._restore_stimulus()
        if self._stopping:
            self._ask(FrameType.STOP)
        elif not self._decoder.frames:
            self._ask(FrameType.IDENTIFY)
            self._ask(FrameType.START)
        elif self.trouble:
            self._ask(FrameType.IDENTIFY)

    def _ask(self, request: FrameType) -> None:
        self._asked_at = self._transport.clock()
        if request is FrameType.STIMULUS:
            data = self._wanted.encode(request)
        else:
            data = command(request, self._decoder.run if request is FrameType.START else 0)
        log.debug("-> %s: %s", request.name, data.hex(" "))
        # If the link is broken, `read` says so once it has handed over what had arrived.
        with suppress(DeviceError):
            if self._linked:
                self._transport.write(data)

    def _unlink(self, error: DeviceError) -> None:
        log.debug("link lost: %s", error)
        self._transport.close()
        self._linked = False
        self.trouble = self._decoder.suspicion = Cause.UNPLUGGED

    def _gap(self, cause: Cause | None) -> Block:
        """A block with no events, and with a gap of unknown size if there is a cause."""
        gaps = (cause.gap(0, None),) if cause else ()
        return Block(self._decoder.events([]), None, self._now).with_gaps(*gaps)
