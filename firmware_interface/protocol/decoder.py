"""The frames of one run, turned into events, gaps and reference samples.

The rules: an event is delivered only from a whole, valid frame; times never go back; and every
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

_LAST_TICK = 2**62
_TOO_LONG = bytes([varints.MORE] * varints.MAX_BYTES + [0])
_COUNTED = (FrameType.EVENTS, FrameType.END)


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
        return Gap(index, lost, self.value)


@dataclass(frozen=True)
class Records:
    """The records of several frames, decoded together; the lists have an entry a frame."""

    tags: Ints
    elapsed: Ints  # since the first frame's stamp, as if each frame went on from the one before
    counts: list[int]
    before: list[int]  # `elapsed` where the frame begins
    spans: list[int]
    valid: list[bool]


class RunDecoder:
    """Decodes the frames that carry the number ``run``, and adds ``origin`` to their times.

    Attributes:
        now: The tick up to which all events have been delivered or reported lost.
        frames: How many EVENTS and END frames of the run have come.
        ended: Whether the END frame has come.
        suspicion: Set by the caller: the cause to give if the next frame shows a loss.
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
        """The events in these frames, with a gap wherever some are missing."""
        own, damaged = self._counted(frames)
        records = read_records([frame.payload[EVENTS_HEAD.size :] for frame in own], self._identity)
        gaps: list[Gap] = []
        shifts, kept, delivered = [], [], 0
        for number, frame in enumerate(own):
            _, wraps, timer, *counters = EVENTS_HEAD.unpack_from(frame.payload)
            time, size = self._time(wraps, timer), records.counts[number]
            end = time + records.spans[number]
            keep = not self._is_repeat(counters[0], time)
            if keep:
                gaps += self._losses(delivered, damaged[number], *counters)
                self._count += size
                keep = records.valid[number] and self.now <= time <= end < _LAST_TICK
                if not keep and size:
                    gaps.append(Cause.INVALID.gap(delivered, size))
            if keep:
                self.now, delivered = end, delivered + size
            shifts.append(time - records.before[number] if keep else 0)
            kept.append(keep)
        # The sums may wrap around in 64 bits, and then wrap back.
        starts = np.repeat(np.array([s % 2**64 for s in shifts], np.uint64), records.counts)
        ticks, tags = starts.view(np.int64) + records.elapsed, records.tags
        if not all(kept):
            mask = np.repeat(kept, records.counts)
            ticks, tags = ticks[mask], tags[mask]
        polarity = (tags & 1).astype(np.int8) * np.int8(2) - np.int8(1)
        channel = (tags >> 1).astype(np.uint8) if self._identity.channels > 1 else None
        return Events(ticks, self._identity.tick, polarity, channel, tuple(gaps))

    def reference(self, frames: Sequence[Frame]) -> Waveform | None:
        """The reference samples in these frames, if any. Those of lost frames are left out."""
        form = self._identity.reference
        if form is None:
            return None
        sample = np.dtype(SAMPLE_FORMATS[form.format])
        firsts, counts, bodies, total = [], [], [], 0
        for frame_type, payload, _ in frames:
            if frame_type != FrameType.REFERENCE:
                continue
            rows, rest = divmod(len(payload) - REFERENCE_HEAD.size, form.signals * sample.itemsize)
            if rows <= 0 or rest or payload[0] != self.run:
                continue
            time = self._time(*REFERENCE_HEAD.unpack_from(payload)[1:])
            if self._next_reference <= time < _LAST_TICK:
                self._next_reference = time + (rows - 1) * form.period + 1
                firsts.append(time - total * form.period)
                counts.append(rows)
                bodies.append(payload[REFERENCE_HEAD.size :])
                total += rows
        if not total:
            return None
        ticks = np.repeat(firsts, counts) + np.arange(total) * form.period
        with np.errstate(invalid="ignore"):
            codes = np.frombuffer(b"".join(bodies), sample).astype(np.float64).reshape(total, -1)
            volts = _linearised(codes, form) * form.scale + form.offset
        valid = np.isfinite(volts)
        for code in form.clipped_codes:
            valid &= codes != code
        return Waveform(ticks / self._identity.timer_hz, volts, valid.all(axis=1))

    def _counted(self, frames: Sequence[Frame]) -> tuple[list[Frame], list[Cause | None]]:
        """The run's EVENTS and END frames, and for each what was noticed since the one before."""
        own, noticed = [], []
        for frame in frames:
            if frame.skipped:
                self.suspicion = self.suspicion or Cause.DAMAGE
            whole = frame.type in _COUNTED and len(frame.payload) >= EVENTS_HEAD.size
            if whole and frame.payload[0] == self.run and not self.ended:
                own.append(frame)
                noticed.append(self.suspicion)
                self.suspicion, self.ended = None, frame.type == FrameType.END
        self.frames += len(own)
        return own, noticed

    def _time(self, wraps: int, timer: int) -> int:
        """The tick that a stamp means. The count of wraps may itself have wrapped."""
        bits = self._identity.timer_bits
        stamp = self._origin + (wraps << bits) + timer
        period = 1 << (32 + bits)
        return stamp + max((self.now - stamp + period // 2) // period, 0) * period

    def _is_repeat(self, count: int, time: int) -> bool:
        return (count - self._count) % 2**32 >= 2**31 and time <= self.now

    def _losses(
        self, index: int, noticed: Cause | None, count: int, overflows: int, misses: int
    ) -> list[Gap]:
        """The gaps that a frame's counters reveal."""
        gaps = []
        lost = (count - self._count) % 2**32
        if lost >= 2**31:
            gaps.append((noticed or Cause.INVALID).gap(index, None))
        elif lost:
            overflowed = overflows != self._overflows and noticed is not Cause.UNPLUGGED
            cause = Cause.OVERFLOW if overflowed else noticed or Cause.MISSING
            gaps.append(cause.gap(index, lost))
        if misses != self._misses:
            gaps.append(Cause.MISSED.gap(index, None))
        self._count, self._overflows, self._misses = count, overflows, misses
        return gaps


def _linearised(codes: Floats, form: Reference) -> Floats:
    """A wide code pushes the codes above it up, and those below it down, by half its excess."""
    pushes = sum(np.sign(codes - wide) for wide in form.wide_codes)
    return codes + form.extra_width / 2 * pushes


def read_records(bodies: list[bytes], identity: Identity) -> Records:
    """Decode what follows the heads of EVENTS frames."""
    # A record that its frame cuts short must not swallow the next, and is made one too long.
    bodies = [body + _TOO_LONG if body and body[-1] >= varints.MORE else body for body in bodies]
    values, ends = varints.decode(b"".join(bodies))
    bounds = ends.searchsorted(np.cumsum([0, *map(len, bodies)]), "right")
    tags = values & (2**identity.tag_bits - 1)
    elapsed = np.zeros(len(values) + 1, np.int64)
    np.cumsum(values >> identity.tag_bits, out=elapsed[1:])
    wrong = np.flatnonzero((values < 0) | (tags >= 2 * identity.channels))
    valid = np.ones(len(bodies), bool)
    valid[bounds.searchsorted(wrong, "right") - 1] = False
    marks = elapsed[bounds]
    return Records(
        tags,
        elapsed[1:],
        np.diff(bounds).tolist(),
        marks[:-1].tolist(),
        np.diff(marks).tolist(),
        valid.tolist(),
    )
