"""The rules for the frames of one run. The first breach of each is kept, and no frames are."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from firmware_interface.model import Ints, format_si
from firmware_interface.model.encoders import KINDS
from firmware_interface.protocol import Frame, FrameType, Identity
from firmware_interface.protocol.decoder import read_records
from firmware_interface.protocol.frames import CRC_BYTES, EVENTS_HEAD, HEAD, REFERENCE_HEAD
from firmware_interface.protocol.identity import SAMPLE_FORMATS


class Verdict(StrEnum):
    """How a board fares on a rule. Each is equal to its word: ``ok``, ``wrong`` or ``note``."""

    OK = "ok"
    WRONG = "wrong"
    NOTE = "note"  # allowed but worth knowing, or not put to the test


@dataclass(frozen=True)
class Finding:
    """What `check_board` says about one rule.

    Attributes:
        rule: Its name, such as ``Heartbeat``.
        verdict: ``ok``, ``wrong``, or ``note`` for what is allowed but worth knowing.
        detail: What was seen, and for a fault what to change in the firmware.
    """

    rule: str
    verdict: Verdict
    detail: str


def judged(rule: str, fault: str | None, otherwise: str) -> Finding:
    return Finding(rule, Verdict.WRONG, fault) if fault else Finding(rule, Verdict.OK, otherwise)


_HEARTBEAT = 0.1  # s
_LATENCY = 0.05  # s, by which a link's least delay may differ from one second to the next
_SAMPLING = 0.015  # s between the readings of both clocks that are kept
_CLOCK_ERROR = 0.02  # four times that of a ceramic resonator


@dataclass(frozen=True)
class Head:
    """The head of an EVENTS or END frame."""

    run: int
    time: int
    timer: int
    count: int
    overflows: int
    misses: int

    @classmethod
    def of(cls, frame: Frame, identity: Identity) -> Head | None:
        if len(frame.payload) < EVENTS_HEAD.size:
            return None
        run, wraps, timer, *counters = EVENTS_HEAD.unpack_from(frame.payload)
        return cls(run, (wraps << identity.timer_bits) + timer, timer, *counters)


class Audit:
    """Follows the run numbered ``run``."""

    def __init__(self, identity: Identity, run: int) -> None:
        self.identity, self.run = identity, run
        self.first: Head | None = None
        self.last: Head | None = None
        self.events = 0
        self.layout_fault: str | None = None
        self.time_fault: str | None = None
        self._record_fault: str | None = None
        self._count_fault: str | None = None
        self._reference_fault: str | None = None
        self._now = self._size = self._bytes = self._lost = self._misses = 0
        self._next_sample: int | None = None
        self._levels: dict[int, int] = {}  # each channel's last polarity
        self._repeats = 0
        self._arrivals: list[tuple[float, float]] = []  # the host's clock and the board's
        self._heard_at = math.inf
        self._quiet_until = self._pause = 0.0

    def push(self, frames: Sequence[Frame], clock: float) -> None:
        """Take frames that arrived at ``clock``."""
        counted = []
        for frame in frames:
            if frame.type == FrameType.REFERENCE:
                self._reference_fault = self._reference_fault or self._check_reference(frame)
            elif frame.type in (FrameType.EVENTS, FrameType.END) and (head := self._head(frame)):
                counted.append((head, frame.payload[EVENTS_HEAD.size :]))
                self._bytes += HEAD.size + len(frame.payload) + CRC_BYTES
        if not counted:
            self._quiet_until = clock
            return
        records = read_records([body for _, body in counted], self.identity)
        losses, before = self._lost + self._misses, self._now
        for number, (head, body) in enumerate(counted):
            if not records.valid[number]:
                self._record_fault = self._record_fault or (
                    f"The records {body[:12].hex(' ').upper()}{' ...' * (len(body) > 12)} hold one "
                    "that is cut, is longer than 8 bytes, or names a channel that does not exist."
                )
            self._follow_time(head, records.spans[number])
            self._follow_count(head)
            self.first, self.last, self._size = self.first or head, head, records.counts[number]
        self.events += len(records.tags)
        if losses != self._lost + self._misses:
            self._levels.clear()
        elif (kind := KINDS.get(self.identity.kind)) and kind.alternates:
            self._follow_polarity(records.tags)
        self._follow_clocks(clock, (self._now - before) * self.identity.tick)

    def findings(self, junk: int) -> Iterator[Finding]:
        """The verdicts on the run, in which ``junk`` bytes were no frames."""
        stray = (
            f"{junk:,} bytes belonged to no frame. Send nothing between frames, check the CRC of "
            "long ones, and try another cable."
        )
        yield judged("Frames", stray if junk else self.layout_fault, "whole, with no stray bytes")
        yield self._records()
        yield judged("Time", self.time_fault, "never goes back")
        if not junk:  # lost frames would be blamed on the count, and on the reference's clock
            yield judged("Count", self._count_fault, "agrees with the records")
        if self._lost or self._misses:
            missed = f", and {self._misses:,} times missed some" * bool(self._misses)
            detail = f"The board dropped {self._lost:,} events{missed}. They come too fast for it."
            yield Finding("Losses", Verdict.NOTE, detail)
        if self.time_fault is None:
            yield self._wraps()
            yield self._heartbeat()
            yield self._rate()
        if not junk and (self.identity.reference or self._reference_fault):
            silent = "The identity announces one, but no REFERENCE frame came."
            fault = self._reference_fault or (silent if self._next_sample is None else None)
            yield judged("Reference", fault, "whole samples, evenly spaced")

    def _head(self, frame: Frame) -> Head | None:
        head, name = Head.of(frame, self.identity), FrameType(frame.type).name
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

    def _follow_time(self, head: Head, span: int) -> None:
        wrap = 2**self.identity.timer_bits
        period = wrap << 32
        step = (head.time - self._now + period // 2) % period - period // 2
        if step < 0 and self.time_fault is None:
            advice = "Stamp a heartbeat only when no earlier event waits, and sum the deltas."
            if -step > wrap // 2:
                advice = "Count the timer's wraps, also one that is pending at a capture."
            self.time_fault = (
                f"At {self._now * self.identity.tick:.6g} s a stamp is {-step:,} ticks before the "
                f"frame before it ended. {advice}"
            )
        self._now += step + span

    def _follow_clocks(self, clock: float, advance: float) -> None:
        # A pause counts only if the host listened in vain, and the board's own clock went on.
        self._pause = max(self._pause, min(self._quiet_until - self._heard_at, advance))
        self._heard_at = clock
        if not self._arrivals or clock - self._arrivals[-1][0] > _SAMPLING:
            self._arrivals.append((clock, self._now * self.identity.tick))

    def _follow_count(self, head: Head) -> None:
        if self.last is None:
            return
        expected = (self.last.count + self._size) % 2**32
        jump, overflowed = (head.count - expected) % 2**32, head.overflows != self.last.overflows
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
        for channel in np.unique(tags >> 1).tolist():
            levels = tags[tags >> 1 == channel] & 1
            steps = np.diff(levels, prepend=self._levels.get(channel, -1))
            self._repeats += int(np.count_nonzero(steps == 0))
            self._levels[channel] = int(levels[-1])

    def _check_reference(self, frame: Frame) -> str | None:
        if (form := self.identity.reference) is None:
            return "REFERENCE frames came, but the identity has no [reference] table."
        row = form.signals * np.dtype(SAMPLE_FORMATS[form.format]).itemsize
        rows, rest = divmod(len(frame.payload) - REFERENCE_HEAD.size, row)
        if rows <= 0 or rest:
            return f"A payload of {len(frame.payload)} bytes is not 9 plus samples of {row} each."
        run, wraps, timer = REFERENCE_HEAD.unpack_from(frame.payload)
        time, expected = (wraps << self.identity.timer_bits) + timer, self._next_sample
        self._next_sample = time + rows * form.period
        if run != self.run:
            return f"A REFERENCE frame names run {run}, not the {self.run} that START gave."
        # A board that is overrun may leave samples out.
        step = 0 if expected is None else time - expected
        if step < 0 or step % form.period:
            return f"A frame is stamped {time:,} where {expected:,} was due. Check period."
        return None

    def _records(self) -> Finding:
        fault = self._record_fault
        if self._repeats and not (fault or self._count_fault):
            fault = (
                f"{self._repeats:,} edges have the polarity of the one before, but this kind's "
                "alternate. Capture both edges, and report those that are missed."
            )
        if not (self.events or fault):
            return Finding("Records", Verdict.NOTE, "No events came. Give it edges to test these.")
        cost = self._bytes / max(self.events, 1)
        return judged("Records", fault, f"{self.events:,} events, {cost:.1f} bytes each")

    def _wraps(self) -> Finding:
        if wraps := self._now >> self.identity.timer_bits:
            return Finding("Wraps", Verdict.OK, f"the timer wrapped {wraps:,} times")
        seconds = math.ceil(2**self.identity.timer_bits * self.identity.tick) + 1
        detail = f"The timer did not wrap. A check of {seconds:,} s would see it do so."
        return Finding("Wraps", Verdict.NOTE, detail)

    def _heartbeat(self) -> Finding:
        # A board that says nothing between START and STOP has no pause on its own clock.
        lasted = self._heard_at - self._arrivals[0][0]
        pause = lasted if len(self._arrivals) < 3 else self._pause
        late = f"No EVENTS frame came for {format_si(pause, 's', 2)}. Send one every 100 ms."
        fault = late if pause > _HEARTBEAT + _LATENCY else None
        return judged("Heartbeat", fault, "comes in time")

    def _rate(self) -> Finding:
        # The first and the last frame answer commands, and their stamps may be old.
        arrivals = self._arrivals[1:-1]
        third = len(arrivals) // 3
        if third == 0:
            return Finding("Timer rate", Verdict.NOTE, "Too few frames came to measure it.")
        early, late = (
            min(part, key=lambda arrival: arrival[0] - arrival[1])  # the least delayed
            for part in (arrivals[:third], arrivals[-third:])
        )
        lasted = max(late[0] - early[0], _LATENCY)
        ratio, tolerance = (late[1] - early[1]) / lasted, _CLOCK_ERROR + _LATENCY / lasted
        wrong = (
            f"It counts about {format_si(ratio * self.identity.timer_hz, 'Hz', 2)}, {ratio:.2g} "
            "times timer_hz. Check the prescaler, timer_bits and the count of wraps."
        )
        fine = f"agrees with this computer's clock to {tolerance:.0%}"
        return judged("Timer rate", wrong if abs(ratio - 1) > tolerance else None, fine)
