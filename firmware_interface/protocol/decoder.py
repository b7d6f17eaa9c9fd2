"""The host's side of a run: its frames become events, gaps and reference samples.

Three rules hold. An event is delivered only from a whole, valid frame. Times never go back. Every
difference between the board's count and the events delivered becomes a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from firmware_interface.model import Events, Floats, Gap, Ints, Waveform
from firmware_interface.protocol import varints
from firmware_interface.protocol.frames import EVENTS_HEAD, REFERENCE_HEAD, Frame, FrameType
from firmware_interface.protocol.identity import SAMPLE_FORMATS, Identity, Reference

_LAST_TICK = 2**62  # a later time is refused, so that ticks and their differences fit an int64
# The board's count of events has 32 bits. A step of half that range or more is a step backward.
_COUNT_RANGE = 2**32
_TOO_LONG = bytes([varints.MORE] * varints.MAX_BYTES + [0])  # ends a record, and makes it invalid
_COUNTER_FRAMES = (FrameType.EVENTS, FrameType.END)  # the frames that carry the board's counters


class Cause(StrEnum):
    """Why events were lost."""

    DAMAGE = "damaged data"
    MISSING = "missing frames"
    INVALID = "invalid frame"
    OVERFLOW = "buffer overflow"
    MISSED = "missed by the board"
    REBOOT = "reboot"
    UNPLUGGED = "unplugged"
    SILENCE = "silence"
    PAUSE = "between records"  # no fault: an oscilloscope sees nothing while it is read

    def gap(self, index: int, lost: int | None) -> Gap:
        """Return a gap with this cause."""
        return Gap(index, lost, self.value)


@dataclass(frozen=True)
class Records:
    """The records of several EVENTS frames, decoded together. A record is one event.

    Attributes:
        tags: For each record, its low bits: the polarity in bit 0, and the channel above it.
        elapsed: For each record, the sum of the time steps so far, through all the frames.
        counts: For each frame, the number of its records.
        before: For each frame, the value of ``elapsed`` just before its first record.
        durations: For each frame, the ticks from its stamp to its last record.
        valid: For each frame, whether all of its records are well formed.
    """

    tags: Ints
    elapsed: Ints
    counts: list[int]
    before: list[int]
    durations: list[int]
    valid: list[bool]


class RunDecoder:
    """Decodes the frames that carry the number ``run``, and adds ``origin`` ticks to their times.

    Attributes:
        now: The tick up to which all events have been delivered or reported lost.
        frames: How many EVENTS and END frames of the run have come.
        ended: Whether the END frame has come.
        suspicion: The cause to give if the next frame shows a loss. The caller sets it when it has
            noticed trouble, such as a silence.
    """

    def __init__(self, identity: Identity, run: int, origin: int = 0) -> None:
        self.run = run
        self.now = origin
        self.frames = 0
        self.ended = False
        self.suspicion: Cause | None = None
        self._identity = identity
        self._origin = origin
        self._next_reference = origin
        self._count = self._overflows = self._misses = 0

    @property
    def latest(self) -> int:
        """A tick that no event or reference sample so far is later than."""
        return max(self.now, self._next_reference)

    def events(self, frames: Sequence[Frame]) -> Events:
        """Return the events in these frames, with a gap wherever some are missing."""
        run_frames, suspicions = self._counter_frames(frames)
        bodies = [frame.payload[EVENTS_HEAD.size :] for frame in run_frames]
        records = read_records(bodies, self._identity)
        gaps: list[Gap] = []
        offsets = [0] * len(run_frames)  # from each frame's `elapsed` to its ticks
        kept = [False] * len(run_frames)
        delivered = 0
        for number, frame in enumerate(run_frames):
            _, wraps, timer, count, overflows, misses = EVENTS_HEAD.unpack_from(frame.payload)
            time = self._tick_of(wraps, timer)
            if self._is_repeat(count, time):
                continue
            gaps += self._update_counters(delivered, suspicions[number], count, overflows, misses)
            size = records.counts[number]
            self._count += size
            end = time + records.durations[number]
            if records.valid[number] and self.now <= time <= end < _LAST_TICK:
                self.now = end
                delivered += size
                offsets[number] = time - records.before[number]
                kept[number] = True
            elif size:
                gaps.append(Cause.INVALID.gap(delivered, size))
        return self._as_events(records, offsets, kept, gaps)

    def _as_events(
        self, records: Records, offsets: list[int], kept: list[bool], gaps: list[Gap]
    ) -> Events:
        """Return the records of the ``kept`` frames as events."""
        # `elapsed` may have wrapped around in 64 bits. The offsets wrap alike, so the sums are
        # right.
        wrapped = np.array([offset % 2**64 for offset in offsets], np.uint64)
        ticks = np.repeat(wrapped, records.counts).view(np.int64) + records.elapsed
        tags = records.tags
        if not all(kept):
            mask = np.repeat(kept, records.counts)
            ticks, tags = ticks[mask], tags[mask]
        polarity = (tags & 1).astype(np.int8) * np.int8(2) - np.int8(1)
        channel = (tags >> 1).astype(np.uint8) if self._identity.channels > 1 else None
        return Events(ticks, self._identity.tick, polarity, channel, tuple(gaps))

    def reference(self, frames: Sequence[Frame]) -> Waveform | None:
        """Return the reference in these frames, or None. Its times jump where frames were lost."""
        adc = self._identity.reference
        if adc is None:
            return None
        dtype = np.dtype(SAMPLE_FORMATS[adc.format])
        row_bytes = adc.signals * dtype.itemsize
        offsets, counts, bodies = [], [], []  # of each frame
        total = 0
        for frame_type, payload, _ in frames:
            if frame_type != FrameType.REFERENCE:
                continue
            rows, leftover = divmod(len(payload) - REFERENCE_HEAD.size, row_bytes)
            if rows <= 0 or leftover:
                continue
            run, wraps, timer = REFERENCE_HEAD.unpack_from(payload)
            time = self._tick_of(wraps, timer)
            if run == self.run and self._next_reference <= time < _LAST_TICK:
                self._next_reference = time + (rows - 1) * adc.period + 1
                offsets.append(time - total * adc.period)
                counts.append(rows)
                bodies.append(payload[REFERENCE_HEAD.size :])
                total += rows
        if not total:
            return None
        ticks = np.repeat(offsets, counts) + np.arange(total) * adc.period
        with np.errstate(invalid="ignore"):
            codes = np.frombuffer(b"".join(bodies), dtype).astype(np.float64).reshape(total, -1)
            volts = _linearised(codes, adc) * adc.scale + adc.offset
        valid = np.isfinite(volts)
        for code in adc.clipped_codes:
            valid &= codes != code
        return Waveform(ticks / self._identity.timer_hz, volts, valid.all(axis=1))

    def _counter_frames(self, frames: Sequence[Frame]) -> tuple[list[Frame], list[Cause | None]]:
        """Return the run's EVENTS and END frames, and the `suspicion` that held as each came."""
        run_frames, suspicions = [], []
        for frame in frames:
            if frame.skipped:
                self.suspicion = self.suspicion or Cause.DAMAGE
            has_counters = frame.type in _COUNTER_FRAMES and len(frame.payload) >= EVENTS_HEAD.size
            if has_counters and frame.payload[0] == self.run and not self.ended:
                run_frames.append(frame)
                suspicions.append(self.suspicion)
                self.suspicion = None
                self.ended = frame.type == FrameType.END
        self.frames += len(run_frames)
        return run_frames, suspicions

    def _tick_of(self, wraps: int, timer: int) -> int:
        """Return the tick that a stamp means.

        The count of wraps may itself have wrapped, so the stamp is moved forward by whole periods
        of that count until it is nearest to `now`.
        """
        bits = self._identity.timer_bits
        stamp = self._origin + (wraps << bits) + timer
        period = 1 << (32 + bits)
        return stamp + max((self.now - stamp + period // 2) // period, 0) * period

    def _is_repeat(self, count: int, time: int) -> bool:
        """Return whether a frame with this count and time has been seen before."""
        went_back = (count - self._count) % _COUNT_RANGE >= _COUNT_RANGE // 2
        return went_back and time <= self.now

    def _update_counters(
        self, index: int, suspicion: Cause | None, count: int, overflows: int, misses: int
    ) -> list[Gap]:
        """Take over a frame's counters, and return the gaps at ``index`` that they reveal."""
        gaps = []
        lost = (count - self._count) % _COUNT_RANGE
        if lost >= _COUNT_RANGE // 2:
            gaps.append((suspicion or Cause.INVALID).gap(index, None))
        elif lost:
            # A board that is unplugged overflows too, but the cable is then the cause.
            overflowed = overflows != self._overflows and suspicion is not Cause.UNPLUGGED
            cause = Cause.OVERFLOW if overflowed else suspicion or Cause.MISSING
            gaps.append(cause.gap(index, lost))
        if misses != self._misses:
            gaps.append(Cause.MISSED.gap(index, None))
        self._count, self._overflows, self._misses = count, overflows, misses
        return gaps


def _linearised(codes: Floats, adc: Reference) -> Floats:
    """Correct an ADC's codes for its wide ones.

    A wide code pushes the codes above it up, and those below it down, by half its extra width.
    """
    pushes = sum(np.sign(codes - wide) for wide in adc.wide_codes)
    return codes + adc.extra_width / 2 * pushes


def read_records(bodies: list[bytes], identity: Identity) -> Records:
    """Decode the records of several EVENTS frames, given each payload after its head."""
    # A record that its frame cuts short must not swallow the next frame's first record. It is
    # given an ending that makes it too long, and so invalid.
    bodies = [body + _TOO_LONG if body and body[-1] >= varints.MORE else body for body in bodies]
    values, ends = varints.decode(b"".join(bodies))
    # The index of each frame's first record, and at the end the number of all records.
    bounds = ends.searchsorted(np.cumsum([0, *map(len, bodies)]), "right")
    tags = values & (2**identity.tag_bits - 1)
    elapsed = np.zeros(len(values) + 1, np.int64)
    np.cumsum(values >> identity.tag_bits, out=elapsed[1:])
    malformed = np.flatnonzero((values < 0) | (tags >= 2 * identity.channels))
    valid = np.ones(len(bodies), bool)
    valid[bounds.searchsorted(malformed, "right") - 1] = False
    at_bounds = elapsed[bounds]
    return Records(
        tags=tags,
        elapsed=elapsed[1:],
        counts=np.diff(bounds).tolist(),
        before=at_bounds[:-1].tolist(),
        durations=np.diff(at_bounds).tolist(),
        valid=valid.tolist(),
    )
