"""The board's side of the protocol, for boards that are written in Python."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from firmware_interface.model import Events, Floats, Ints
from firmware_interface.protocol import varints
from firmware_interface.protocol.frames import (
    EVENTS_HEAD,
    MAX_PAYLOAD,
    REFERENCE_HEAD,
    Frame,
    FrameReader,
    FrameType,
)
from firmware_interface.protocol.identity import SAMPLE_FORMATS, Identity
from firmware_interface.protocol.stimulus import StimulusMessage


class Sender:
    """Answers commands and turns events into frames. The methods return the bytes to send.

    Times are ticks since the start of the run, and never go back.

    Args:
        identity: What the board says about itself.
        play: For a board with a stimulus, a function that puts out what a message asks for, and
            returns whether it could.

    Attributes:
        running: Whether the host wants events.
        starts: How many runs have begun. When it changes, the board's clock starts at zero.
    """

    def __init__(
        self, identity: Identity, play: Callable[[StimulusMessage], bool] | None = None
    ) -> None:
        self.identity = identity
        self._play = play
        self.running = False
        self.starts = 0
        self._commands = FrameReader()
        self._reset_counters(0)

    def _reset_counters(self, run: int) -> None:
        self._run = run
        self._now = self._count = self._overflows = self._misses = 0
        self._overflowing = False  # losses with no frame between them count as one overflow

    def obey(self, data: bytes) -> bytes:
        """Carry out the commands in ``data``, and return the replies."""
        return b"".join(map(self._reply_to, self._commands.feed(data)))

    def boot(self) -> bytes:
        """Forget the run, as after a reset, and tell the host."""
        self.running = False
        self._reset_counters(0)
        return self.identity.encode()

    def events(self, events: Events) -> bytes:
        """Return EVENTS frames. A gap of known size is an overflow, and any other a miss."""
        frames, start = [], 0
        for gap in events.gaps:
            frames += self._event_frames(events, start, gap.index)
            self.lose(gap.lost)
            start = gap.index
        return b"".join(frames + self._event_frames(events, start, len(events)))

    def lose(self, count: int | None) -> None:
        """Note that the board dropped ``count`` events, or an unknown number."""
        if count is None:
            self._misses += 1
        elif count:
            if not self._overflowing:
                self._overflows += 1
            self._overflowing = True
            self._count += count

    def heartbeat(self, now: int) -> bytes:
        """Return a frame which says that every event before tick ``now`` was sent or counted."""
        self._now = max(self._now, now)
        return self._frame(FrameType.EVENTS, self._now)

    def reference(self, first: int, volts: Floats) -> bytes:
        """Return REFERENCE frames for volts of shape ``(n, signals)``, from tick ``first`` on."""
        adc = self.identity.reference
        if adc is None:
            return b""
        scaled = (volts - adc.offset) / adc.scale
        if adc.format == "i16":
            scaled = np.clip(np.rint(scaled), -(2**15), 2**15 - 1)
        samples = scaled.astype(SAMPLE_FORMATS[adc.format])
        rows_per_frame = (MAX_PAYLOAD - REFERENCE_HEAD.size) // (adc.signals * samples.itemsize)
        return b"".join(
            Frame(
                FrameType.REFERENCE,
                REFERENCE_HEAD.pack(self._run, *self._stamp(first + row * adc.period))
                + samples[row : row + rows_per_frame].tobytes(),
            ).encode()
            for row in range(0, len(samples), rows_per_frame)
        )

    def _reply_to(self, frame: Frame) -> bytes:
        if frame.type == FrameType.IDENTIFY:
            return self.identity.encode(self._run if self.running else 0)
        if frame.type == FrameType.STOP:
            self.running = False
            return self._frame(FrameType.END, self._now)
        if frame.type == FrameType.START and len(frame.payload) == 1:
            if not self.running or frame.payload[0] != self._run:
                self._reset_counters(frame.payload[0])
                self.running = True
                self.starts += 1
            return self.heartbeat(self._now)
        if self._play and (wanted := StimulusMessage.of(frame, FrameType.STIMULUS)):
            playing = wanted if self._play(wanted) else StimulusMessage(wanted.number)
            return playing.encode(FrameType.PLAYING)
        return b""

    def _event_frames(self, events: Events, start: int, stop: int) -> list[bytes]:
        """Return the frames for the events from index ``start`` to ``stop``, which have no gap."""
        if start == stop:
            return []
        ticks = events.ticks[start:stop]
        bits = self.identity.tag_bits
        delta = np.diff(ticks, prepend=ticks[0])
        # After a pause too long for a record, a new frame gives the time.
        pauses = np.flatnonzero(delta >> (varints.BITS - bits))
        delta[pauses] = 0
        records = delta << bits
        rises = True if events.polarity is None else events.polarity[start:stop] > 0
        records |= rises
        if events.channel is not None:
            records |= events.channel[start:stop].astype(np.int64) << 1
        data, ends = varints.encode(records)
        frames = []
        for first, last in pairwise(_frame_bounds(ends, [*pauses.tolist(), len(ticks)])):
            offset = ends[first - 1] if first else 0
            stamp = int(ticks[first] - delta[first])
            frames.append(self._frame(FrameType.EVENTS, stamp, data[offset : ends[last - 1]]))
            self._count += last - first
        self._now = int(ticks[-1])
        return frames

    def _frame(self, frame_type: FrameType, time: int, records: bytes = b"") -> bytes:
        self._overflowing = False
        counters = self._count % 2**32, self._overflows % 256, self._misses % 256
        head = EVENTS_HEAD.pack(self._run, *self._stamp(time), *counters)
        return Frame(frame_type, head + records).encode()

    def _stamp(self, time: int) -> tuple[int, int]:
        """Return a tick as the fields ``wraps`` and ``timer``."""
        wraps, timer = divmod(time, 2**self.identity.timer_bits)
        return wraps % 2**32, timer


def _frame_bounds(ends: Ints, forced: list[int]) -> list[int]:
    """Return the index of each frame's first record, and last the number of records.

    Each frame is as full as it may be. ``ends`` is the byte at which each record ends, and
    ``forced`` lists the records before which a frame must end, the last being their number.
    """
    bounds = [0]
    for forced_bound in forced:
        while bounds[-1] < forced_bound:
            used = ends[bounds[-1] - 1] if bounds[-1] else 0
            fitting = ends.searchsorted(used + MAX_PAYLOAD - EVENTS_HEAD.size, "right")
            bounds.append(min(int(fitting), forced_bound))
    return bounds
