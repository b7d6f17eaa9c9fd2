"""The source for a board that speaks the wire protocol.

The host first asks for the board's identity. Each run then gets a number from 1 to 255, which the
board repeats in its frames, so that late frames of an earlier run can be told apart. A command
that has had no answer is repeated.

No fault of the link or the board ends a run. Each becomes a gap:

- After a silence or an unplug, the host reopens the link and asks for the identity. If the board
  is still in the run, its count gives the exact number of lost events.
- A board that is no longer in the run has rebooted. The host starts it again under a new number,
  and bridges the gap with its own clock. Such a gap has no count.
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

# Seconds to wait for an answer. Opening a port resets an Arduino, whose bootloader then waits.
ANSWER_TIMEOUT = 3.0
RETRY_INTERVAL = 0.25  # s between repeats of a command
SILENCE_TIMEOUT = 0.5  # s without a frame, or five heartbeats, after which a board counts as silent
_MAX_DRAIN_TIME = 30.0  # s for which a board may go on sending after STOP
_POLL = 0.05  # s
_BYTES_FOR_ADVICE = 4096  # the last ones received, which are examined if no board answers


def _next_number(number: int) -> int:
    """Return the number of the next run or stimulus request. They go round from 1 to 255."""
    return number % 255 + 1


class Board(Source):
    """A board that speaks the wire protocol. The constructor opens the link and shakes hands."""

    trouble: Cause | None

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport.address)
        self.bench = transport.bench
        self._transport = transport
        self._frame_reader = FrameReader()
        self._identity_reader = IdentityReader()
        self._is_linked = True
        self._is_closed = False
        self._is_stopping = False
        self._unread: list[Block] = []
        self._now = 0.0
        # The stimulus may be set from another thread than the one that reads.
        self._lock = threading.RLock()
        self._stimulus_request = StimulusMessage(0)
        self._stimulus_answer: StimulusMessage | None = None
        # The host's times of the run's last frame, and of the last command.
        self._heard_at = self._sent_at = transport.clock()
        transport.open()
        try:
            self.identity, last_run = self._handshake()
        except BaseException:
            transport.close()
            raise
        # Numbering goes on from the board's last run, whose late END must not end a new run.
        self._decoder = RunDecoder(self.identity, last_run)
        if self.identity.stimulus:
            self.generator = BoardGenerator(self.identity.stimulus, self._set_stimulus)

    def start(self) -> None:
        with self._lock:
            self._start()

    def read(self, timeout: float = 0.1) -> Block:
        with self._lock:
            self._require_running(True)
            if self._unread:
                blocks, self._unread = self._unread, []
                return Block.concatenate(blocks)
            return self._poll(timeout)

    def stop(self) -> Block:
        with self._lock:
            return self._stop()

    def close(self) -> None:
        with self._lock:
            if self._running:
                self._running = False
                self._send(FrameType.STOP)
            if self._stimulus_request.on:
                self._stimulus_request = StimulusMessage(
                    _next_number(self._stimulus_request.number)
                )
                self._send(FrameType.STIMULUS)
            self._is_closed = True
            self._transport.close()

    def _start(self) -> None:
        self._require_running(False)
        self._running = True
        self._is_stopping = False
        self._now = 0.0
        self._unread = []
        self._begin_run(0)
        deadline = self._transport.clock() + ANSWER_TIMEOUT
        while not self._decoder.frames:
            if self._transport.clock() > deadline:
                self._running = False
                raise DeviceError(
                    f"The board on {self.address} did not start in {ANSWER_TIMEOUT:g} s. "
                    "Check its cable, then run 'station check' on it."
                )
            self._unread.append(self._poll(_POLL))

    def _stop(self) -> Block:
        """Send STOP, and read until the board's END. Without an END, the run ends in a gap."""
        blocks, self._unread = self._unread, []
        if not self._running:
            return self._empty_block()
        blocks.append(self._empty_block())
        self._is_stopping = True
        self._send(FrameType.STOP)
        stopped_at = self._transport.clock()
        with suppress(DeviceError):  # another board has taken this one's place
            while self._running and not self._decoder.ended:
                blocks.append(self._poll(_POLL))
                silence_deadline = max(stopped_at, self._heard_at) + ANSWER_TIMEOUT
                if self._transport.clock() > min(silence_deadline, stopped_at + _MAX_DRAIN_TIME):
                    break
        if self._running and not self._decoder.ended:
            blocks.append(self._gap_block(self.trouble or Cause.SILENCE))
        self._running = False
        return Block.concatenate(blocks)

    def _set_stimulus(self, request: StimulusMessage) -> StimulusMessage:
        """Set the stimulus, and return the board's answer.

        The blocks that a run delivers meanwhile are kept for `read`.
        """
        with self._lock:
            if self._is_closed and request.on:
                raise DeviceError(f"{self.address} is closed. Open the board again.")
            if self._is_closed:
                return request  # closing has switched it off
            self._stimulus_request = request._replace(
                number=_next_number(self._stimulus_request.number)
            )
            self._stimulus_answer = None
            sent_at = -math.inf
            deadline = self._transport.clock() + ANSWER_TIMEOUT
            while (host_time := self._transport.clock()) < deadline:
                if host_time - sent_at >= RETRY_INTERVAL and self._relink():
                    self._send(FrameType.STIMULUS)
                    sent_at = host_time
                if self._running:
                    self._unread.append(self._poll(_POLL))
                else:
                    self._receive(_POLL)
                if self._stimulus_answer:
                    return self._stimulus_answer
        raise DeviceError(
            f"The board on {self.address} did not set its stimulus in {ANSWER_TIMEOUT:g} s, and "
            "it may be on. Check the cable."
        )

    def _handshake(self) -> tuple[Identity, int]:
        """Return the board's identity, and the number of its last run, or 0 if it names none."""
        transport = self._transport
        received = b""
        last_run = 0
        sent_at = -math.inf
        deadline = transport.clock() + ANSWER_TIMEOUT
        while (host_time := transport.clock()) < deadline:
            if host_time - sent_at >= RETRY_INTERVAL:
                # A host that died may have left the board running.
                transport.write(command(FrameType.STOP) + command(FrameType.IDENTIFY))
                sent_at = host_time
            data = transport.read(_POLL)
            received = (received + data)[-_BYTES_FOR_ADVICE:]
            for frame in self._parse_frames(data):
                if frame.type == FrameType.END and frame.payload:
                    last_run = frame.payload[0]
                elif identity := self._identity_reader.push(frame):
                    return identity, last_run
        raise DeviceError(
            f"No board answered on {self.address} in {ANSWER_TIMEOUT:g} s. "
            f"{transport.advice(received)}"
        )

    def _begin_run(self, origin: int) -> None:
        """Start the board under a new run number. Its tick 0 becomes the tick ``origin``."""
        self._decoder = RunDecoder(self.identity, _next_number(self._decoder.run), origin)
        self._heard_at = self._transport.clock()
        self._restore_stimulus()
        self._send(FrameType.START)

    def _restore_stimulus(self) -> None:
        """Repeat the stimulus request, since a reboot or an unplug switches the stimulus off.

        A repeat does not disturb a stimulus that plays.
        """
        if self._stimulus_request.on:
            self._send(FrameType.STIMULUS)

    def _poll(self, timeout: float) -> Block:
        """Read the link once and return the block. Notice a silence or a reboot, and act on it."""
        frames = self._receive(timeout)
        decoder = self._decoder
        earlier_frame_count = decoder.frames
        events = decoder.events(frames)
        host_time = self._transport.clock()
        if decoder.frames > earlier_frame_count:
            self.trouble = None
            self._heard_at = host_time
        elif host_time - self._heard_at > SILENCE_TIMEOUT:
            self.trouble = self.trouble or Cause.SILENCE
            decoder.suspicion = self.trouble
        silence = host_time - self._heard_at if self.trouble else 0.0
        self._now = max(self._now, decoder.now / self.identity.timer_hz + silence)
        block = Block(events, decoder.reference(frames), self._now)
        if self._has_rebooted(frames, run_has_begun=earlier_frame_count > 0):
            return Block.concatenate([block, self._recover_from_reboot()])
        if host_time - self._sent_at >= RETRY_INTERVAL:
            self._repeat_commands()
        return block

    def _receive(self, timeout: float) -> list[Frame]:
        """Return the frames that have arrived. If the link is down, wait and return none."""
        try:
            if self._is_linked:
                return self._parse_frames(self._transport.read(timeout))
            self._transport.wait(min(timeout, _POLL))
        except DeviceError as error:
            self._unlink(error)
        return []

    def _parse_frames(self, data: bytes) -> list[Frame]:
        """Return the frames that ``data`` completes, and keep an answer about the stimulus."""
        frames = self._frame_reader.feed(data)
        if data:
            log.debug("<- %d bytes, %d frames: %s", len(data), len(frames), data[:32].hex(" "))
        for frame in frames:
            playing = StimulusMessage.of(frame, FrameType.PLAYING)
            if playing and playing.number == self._stimulus_request.number:
                self._stimulus_answer = playing
        return frames

    def _has_rebooted(self, frames: list[Frame], run_has_begun: bool) -> bool:
        """Return whether the board, having been in this run, says that it no longer is."""
        run = self._decoder.run
        has_left_run = False
        for frame in frames:
            if identity := self._identity_reader.push(frame):
                self._require_same_board(identity)
                if run_has_begun and self._identity_reader.run != run:
                    has_left_run = True
            elif frame.type in (FrameType.EVENTS, FrameType.END) and frame.payload:
                frame_run = frame.payload[0]  # 0 from a board that has not run since it booted
                if run_has_begun and frame_run == 0:
                    has_left_run = True
                if frame_run == run:
                    run_has_begun = True
        has_ended_in_order = self._is_stopping and self._decoder.ended
        return has_left_run and not has_ended_in_order

    def _require_same_board(self, identity: Identity) -> None:
        if replace(identity, profile=None) != replace(self.identity, profile=None):
            raise DeviceError(
                f"The board on {self.address} is now {identity.label}, or has other settings "
                f"than {self.identity.label} had. Connect to it afresh."
            )

    def _recover_from_reboot(self) -> Block:
        """Start the board again, unless the run is stopping. Return a block with the gap."""
        cause = Cause.UNPLUGGED if self.trouble is Cause.UNPLUGGED else Cause.REBOOT
        self.trouble = cause
        if self._is_stopping:
            self._running = False
        else:
            # The board's clock is gone, so the host's bridges the gap.
            timer_hz = self.identity.timer_hz
            silence = self._transport.clock() - self._heard_at
            self._now = max(self._now, self._decoder.now / timer_hz + silence)
            origin = max(round(self._now * timer_hz), self._decoder.latest) + 1  # ticks
            self._begin_run(origin)
        return self._gap_block(cause)

    def _relink(self) -> bool:
        """Try to reopen the link if it is down, and return whether it is up."""
        if not self._is_linked:
            self._sent_at = self._transport.clock()
            try:
                self._transport.open()
            except DeviceError as error:
                log.debug("still away: %s", error)
                return False
            self._is_linked = True
        return True

    def _repeat_commands(self) -> None:
        """Repeat each command that has had no answer."""
        if not self._relink():
            return
        if self.trouble:
            self._restore_stimulus()
        if self._is_stopping:
            self._send(FrameType.STOP)
        elif not self._decoder.frames:
            self._send(FrameType.IDENTIFY)
            self._send(FrameType.START)
        elif self.trouble:
            self._send(FrameType.IDENTIFY)

    def _send(self, request: FrameType) -> None:
        self._sent_at = self._transport.clock()
        if request is FrameType.STIMULUS:
            data = self._stimulus_request.encode(request)
        else:
            data = command(request, self._decoder.run if request is FrameType.START else 0)
        log.debug("-> %s: %s", request.name, data.hex(" "))
        # If the link is broken, `read` says so once it has handed over what had arrived.
        with suppress(DeviceError):
            if self._is_linked:
                self._transport.write(data)

    def _unlink(self, error: DeviceError) -> None:
        log.debug("link lost: %s", error)
        self._transport.close()
        self._is_linked = False
        self.trouble = self._decoder.suspicion = Cause.UNPLUGGED

    def _empty_block(self) -> Block:
        return Block(self._decoder.events([]), None, self._now).with_gaps()

    def _gap_block(self, cause: Cause) -> Block:
        """Return a block that holds only a gap of unknown size."""
        return self._empty_block().with_gaps(cause.gap(0, None))
