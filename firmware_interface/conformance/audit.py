"""The rules for the frames of one run. Only the first breach of each rule is kept."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.conformance.findings import Finding, Verdict, judge
from firmware_interface.model import Ints, format_si
from firmware_interface.model.encoders import KINDS
from firmware_interface.model.units import significant
from firmware_interface.protocol import Frame, FrameType, Identity
from firmware_interface.protocol.decoder import read_records
from firmware_interface.protocol.frames import CRC_BYTES, EVENTS_HEAD, HEAD, REFERENCE_HEAD
from firmware_interface.protocol.identity import SAMPLE_FORMATS

_HEARTBEAT = 0.1  # s that may pass between two EVENTS frames
_LATENCY = 0.05  # s, by which a link's least delay may differ from one second to the next
_READING_INTERVAL = 0.015  # s between the readings of both clocks that are kept
_CLOCK_ERROR = 0.02  # the share by which a timer may be off: 4 times a ceramic resonator's error


class _ClockReading(NamedTuple):
    """The seconds on both clocks when a frame arrived."""

    host: float
    board: float


@dataclass(frozen=True)
class Head:
    """The head of an EVENTS or END frame.

    Attributes:
        time: The frame's stamp in ticks, with the wraps included.
        timer: The timer's own part of that stamp.
        count: The number of events before the frame's first record, modulo 2^32.
        overflows, misses: The board's counters of losses of known and of unknown size.
    """

    run: int
    time: int
    timer: int
    count: int
    overflows: int
    misses: int

    @classmethod
    def of(cls, frame: Frame, identity: Identity) -> Head | None:
        """Return a frame's head, or None if the frame is too short for one."""
        if len(frame.payload) < EVENTS_HEAD.size:
            return None
        run, wraps, timer, *counters = EVENTS_HEAD.unpack_from(frame.payload)
        return cls(run, (wraps << identity.timer_bits) + timer, timer, *counters)


class Audit:
    """The check of the run numbered ``run``. `push` takes its frames, and `findings` judges.

    Attributes:
        first, last: The heads of the first and the latest frame of the run.
        events: The number of events so far.
        layout_fault, time_fault: The first fault in a head's fields, and in the stamps' order.
    """

    def __init__(self, identity: Identity, run: int) -> None:
        self.identity = identity
        self.run = run
        self.first: Head | None = None
        self.last: Head | None = None
        self.events = 0
        self.layout_fault: str | None = None
        self.time_fault: str | None = None
        self._record_fault: str | None = None
        self._count_fault: str | None = None
        self._reference_fault: str | None = None
        self._now = 0  # the tick at which the latest frame ended
        self._last_frame_events = 0  # events in that frame
        self._byte_count = 0
        self._lost = 0
        self._misses = 0
        self._next_reference_tick: int | None = None  # the tick at which the reference goes on
        self._levels: dict[int, int] = {}  # each channel's last polarity
        self._repeats = 0  # edges with the polarity of the one before
        self._arrivals: list[_ClockReading] = []
        # The host's times of the latest read that brought frames, and the latest that did not.
        self._heard_at = math.inf
        self._quiet_until = 0.0
        self._longest_pause = 0.0  # s

    def push(self, frames: Sequence[Frame], host_time: float) -> None:
        """Check the frames of one read, which ended at ``host_time``."""
        event_frames = []
        for frame in frames:
            if frame.type == FrameType.REFERENCE:
                self._reference_fault = self._reference_fault or self._check_reference(frame)
            elif frame.type in (FrameType.EVENTS, FrameType.END) and (
                head := self._check_head(frame)
            ):
                event_frames.append((head, frame.payload[EVENTS_HEAD.size :]))
                self._byte_count += HEAD.size + len(frame.payload) + CRC_BYTES
        if not event_frames:
            self._quiet_until = host_time
            return
        records = read_records([body for _, body in event_frames], self.identity)
        earlier_losses = self._lost + self._misses
        earlier_tick = self._now
        for number, (head, body) in enumerate(event_frames):
            if not records.valid[number]:
                self._record_fault = self._record_fault or _describe_bad_records(body)
            self._follow_time(head, records.durations[number])
            self._follow_count(head)
            self.first = self.first or head
            self.last = head
            self._last_frame_events = records.counts[number]
        self.events += len(records.tags)
        if earlier_losses != self._lost + self._misses:
            self._levels.clear()
        elif (kind := KINDS.get(self.identity.kind)) and kind.alternates:
            self._follow_polarity(records.tags)
        self._follow_clocks(host_time, (self._now - earlier_tick) * self.identity.tick)

    def findings(self, junk: int) -> Iterator[Finding]:
        """Yield the findings on the run, in which ``junk`` bytes belonged to no frame."""
        stray = (
            f"{junk:,} bytes belonged to no frame. Send nothing between frames, check the CRC of "
            "long ones, and try another cable."
        )
        yield judge("Frames", stray if junk else self.layout_fault, "whole, with no stray bytes")
        yield self._judge_records()
        yield judge("Time", self.time_fault, "never goes back")
        if not junk:  # lost frames would be blamed on the count, and on the reference's clock
            yield judge("Count", self._count_fault, "agrees with the records")
        if self._lost or self._misses:
            missed = f", and {self._misses:,} times missed some" if self._misses else ""
            detail = f"The board dropped {self._lost:,} events{missed}. They come too fast for it."
            yield Finding("Losses", Verdict.NOTE, detail)
        if self.time_fault is None:
            yield self._judge_wraps()
            yield self._judge_heartbeat()
            yield self._judge_rate()
        if not junk and (self.identity.reference or self._reference_fault):
            silent = "The identity announces one, but no REFERENCE frame came."
            fault = self._reference_fault or (silent if self._next_reference_tick is None else None)
            yield judge("Reference", fault, "whole samples, evenly spaced")

    def _check_head(self, frame: Frame) -> Head | None:
        """Return a frame's head if it is whole and of this run, and note any fault in it."""
        head = Head.of(frame, self.identity)
        name = FrameType(frame.type).name
        if head is None:
            fault = f"An {name} frame has {len(frame.payload)} bytes, and its head alone has 15."
        elif head.run != self.run:
            fault = f"An {name} frame names run {head.run}, not the {self.run} that START gave."
        else:
            if head.timer >> self.identity.timer_bits:
                self.layout_fault = self.layout_fault or (
                    f"A stamp's timer is {head.timer}, more than {self.identity.timer_bits} bits "
                    "hold. Check timer_bits, and that wraps comes first."
                )
            return head
        self.layout_fault = self.layout_fault or fault
        return None

    def _follow_time(self, head: Head, frame_ticks: int) -> None:
        wrap = 2**self.identity.timer_bits
        period = wrap << 32  # of the whole stamp, whose count of wraps has 32 bits
        # The step is taken as the signed one that is nearest to zero.
        step = (head.time - self._now + period // 2) % period - period // 2
        if step < 0 and self.time_fault is None:
            advice = "Stamp a heartbeat only when no earlier event waits, and sum the deltas."
            if -step > wrap // 2:
                advice = "Count the timer's wraps, also one that is pending at a capture."
            self.time_fault = (
                f"At {self._now * self.identity.tick:.6g} s a stamp is {-step:,} ticks before the "
                f"frame before it ended. {advice}"
            )
        self._now += step + frame_ticks

    def _follow_clocks(self, host_time: float, board_advance: float) -> None:
        # A pause counts only if the host listened in vain, and the board's own clock went on.
        self._longest_pause = max(
            self._longest_pause, min(self._quiet_until - self._heard_at, board_advance)
        )
        self._heard_at = host_time
        if not self._arrivals or host_time - self._arrivals[-1].host > _READING_INTERVAL:
            self._arrivals.append(_ClockReading(host_time, self._now * self.identity.tick))

    def _follow_count(self, head: Head) -> None:
        if self.last is None:
            return
        expected = (self.last.count + self._last_frame_events) % 2**32
        jump = (head.count - expected) % 2**32
        overflowed = head.overflows != self.last.overflows
        self._misses += (head.misses - self.last.misses) % 256
        if overflowed and 0 < jump < 2**31:
            self._lost += jump
        elif jump or overflowed:
            self._count_fault = self._count_fault or (
                f"A frame has count {head.count:,} after {expected:,} events, and overflows "
                f"{'changed' if overflowed else 'did not change'}. Count the events before a "
                "frame's first record; after a loss, add to count and to overflows."
            )

    def _follow_polarity(self, tags: Ints) -> None:
        """Count the edges that do not alternate. A tag is twice the channel, plus 1 if rising."""
        for channel in np.unique(tags >> 1).tolist():
            levels = tags[tags >> 1 == channel] & 1
            steps = np.diff(levels, prepend=self._levels.get(channel, -1))
            self._repeats += int(np.count_nonzero(steps == 0))
            self._levels[channel] = int(levels[-1])

    def _check_reference(self, frame: Frame) -> str | None:
        """Return what is wrong with a REFERENCE frame, or None."""
        if (reference := self.identity.reference) is None:
            return "REFERENCE frames came, but the identity has no [reference] table."
        row_bytes = reference.signals * np.dtype(SAMPLE_FORMATS[reference.format]).itemsize
        rows, rest = divmod(len(frame.payload) - REFERENCE_HEAD.size, row_bytes)
        if rows <= 0 or rest:
            size = len(frame.payload)
            return (
                f"A payload of {size} bytes is not a head of {REFERENCE_HEAD.size} bytes plus "
                f"whole samples of {row_bytes} bytes each."
            )
        run, wraps, timer = REFERENCE_HEAD.unpack_from(frame.payload)
        time = (wraps << self.identity.timer_bits) + timer
        expected = self._next_reference_tick
        self._next_reference_tick = time + rows * reference.period
        if run != self.run:
            return f"A REFERENCE frame names run {run}, not the {self.run} that START gave."
        # A board that is overrun may leave samples out.
        step = 0 if expected is None else time - expected
        if step < 0 or step % reference.period:
            return f"A frame is stamped {time:,} where {expected:,} was due. Check period."
        return None

    def _judge_records(self) -> Finding:
        fault = self._record_fault
        if self._repeats and not (fault or self._count_fault):
            fault = (
                f"{self._repeats:,} edges have the polarity of the one before, but the edges of "
                "this kind of encoder alternate. Capture both edges, and report those that are "
                "missed."
            )
        if not (self.events or fault):
            return Finding("Records", Verdict.NOTE, "No events came. Give it edges to test these.")
        cost = self._byte_count / max(self.events, 1)
        return judge("Records", fault, f"{self.events:,} events, {cost:.1f} bytes each")

    def _judge_wraps(self) -> Finding:
        if wraps := self._now >> self.identity.timer_bits:
            return Finding("Wraps", Verdict.OK, f"the timer wrapped {wraps:,} times")
        seconds = math.ceil(2**self.identity.timer_bits * self.identity.tick) + 1
        detail = f"The timer did not wrap. A check of {seconds:,} s would see it do so."
        return Finding("Wraps", Verdict.NOTE, detail)

    def _judge_heartbeat(self) -> Finding:
        # A board that says nothing between START and STOP has no pause on its own clock.
        duration = self._heard_at - self._arrivals[0].host
        pause = duration if len(self._arrivals) < 3 else self._longest_pause
        late = f"No EVENTS frame came for {format_si(pause, 's', 2)}. Send one every 100 ms."
        fault = late if pause > _HEARTBEAT + _LATENCY else None
        return judge("Heartbeat", fault, "comes in time")

    def _judge_rate(self) -> Finding:
        """Compare the two clocks between the least delayed frames of the first and last third."""
        # The first and the last frame answer commands, and their stamps may be old.
        arrivals = self._arrivals[1:-1]
        third = len(arrivals) // 3
        if third == 0:
            return Finding("Timer rate", Verdict.NOTE, "Too few frames came to measure it.")
        early, late = (
            min(part, key=lambda arrival: arrival.host - arrival.board)
            for part in (arrivals[:third], arrivals[-third:])
        )
        duration = max(late.host - early.host, _LATENCY)
        ratio = (late.board - early.board) / duration
        tolerance = _CLOCK_ERROR + _LATENCY / duration
        wrong = (
            f"It counts about {format_si(ratio * self.identity.timer_hz, 'Hz', 2)}, "
            f"{significant(ratio)} times timer_hz. Check the prescaler, timer_bits and the count "
            "of wraps."
        )
        fine = f"agrees with this computer's clock to {tolerance:.0%}"
        return judge("Timer rate", wrong if abs(ratio - 1) > tolerance else None, fine)


def _describe_bad_records(body: bytes) -> str:
    shown = body[:12].hex(" ").upper()
    if len(body) > 12:
        shown += " ..."
    return (
        f"The records {shown} hold one that is cut, is longer than 8 bytes, or names a channel "
        "that does not exist."
    )
