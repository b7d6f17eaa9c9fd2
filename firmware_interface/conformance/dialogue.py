"""The rules for commands: each command is sent, and its effect is watched.

Each ``_..._fault`` function tests one rule. It returns what is wrong and how to mend it, or None.
"""

from collections.abc import Iterator
from contextlib import suppress

from firmware_interface.conformance.audit import Audit, Head
from firmware_interface.conformance.findings import Finding, Verdict, judge
from firmware_interface.conformance.probe import Probe, framing_mistake
from firmware_interface.model import format_si
from firmware_interface.protocol import (
    Frame,
    FrameType,
    Identity,
    IdentityReader,
    ProtocolError,
    StimulusMessage,
    command,
)
from firmware_interface.protocol.frames import CRC_BYTES, HEAD, SYNC
from firmware_interface.sources.board import ANSWER_TIMEOUT, RETRY_INTERVAL
from firmware_interface.support.progress import Progress

_WATCH_TIME = 0.3  # s, or three heartbeats, for which a board is watched for an unwanted reaction
_BYTE_PAUSE = 0.002  # s between the bytes of a command that is sent one byte at a time
_START_TOLERANCE = 0.1  # s by which a run's first stamp may be ahead of the host's clock
# The numbers of the three runs of a check.
_RUN = 201
_NEXT_RUN = 202
_LAST_RUN = 203
_UNKNOWN_TYPE = 0x7F  # of a frame that the protocol does not define
_IN_TIME = f"in {ANSWER_TIMEOUT:g} s"


def examine(probe: Probe, seconds: float, progress: Progress) -> Iterator[Finding]:
    """Yield a finding for each rule, and stop at a fault that leaves nothing more to test."""
    progress(0, "Asking who it is")
    try:
        identity = _handshake(probe)
    except ProtocolError as error:
        yield Finding("Identity", Verdict.WRONG, str(error))
        return
    yield Finding("Identity", Verdict.OK, _describe(identity))
    yield judge("Idle", _idle_fault(probe), "answers IDENTIFY and STOP, and is otherwise silent")
    if probe.transport.verbatim:
        yield judge("Commands", _parsing_fault(probe), "found in junk, and ignored if damaged")
    if identity.stimulus:
        yield judge("Stimulus", _stimulus_fault(probe), "answers the command that switches it off")
    audit = Audit(identity, _RUN)
    fault = _start_fault(probe, audit)
    yield judge("START", fault, "answered, with the clock and the counters at zero")
    if audit.last is None:
        return
    earlier_junk = probe.junk
    identified = _follow_run(probe, audit, seconds, progress)
    stop_fault = _stop_fault(probe, audit)
    yield from audit.findings(probe.junk - earlier_junk)
    unnamed = f"During run {_RUN} no IDENTITY with that number came. Answer IDENTIFY in a run too."
    yield judge("IDENTIFY", None if identified else unnamed, "names the run that it is in")
    yield judge("STOP", stop_fault, "ends the run with END, and is safe to repeat")
    if audit.time_fault is None:
        progress(1, "Starting again")
        yield judge(
            "Next run",
            _restart_fault(probe, identity),
            "a new number starts afresh, and a repeated one carries on",
        )


def _handshake(probe: Probe) -> Identity:
    """Return the board's identity, or raise `ProtocolError` with the likely reason."""
    reader = IdentityReader()
    types = set()
    for _ in range(round(ANSWER_TIMEOUT / RETRY_INTERVAL)):
        probe.send(FrameType.STOP)
        probe.send(FrameType.IDENTIFY)
        for frame in probe.listen(RETRY_INTERVAL):
            types.add(frame.type)
            if identity := reader.push(frame):
                return identity
    if FrameType.IDENTITY in types:
        advice = "Its pieces do not add up. Check their offsets, and the length of the whole text."
    elif types:
        advice = "It sends other frames. Answer IDENTIFY with a frame of type 81 (hex)."
    else:
        advice = framing_mistake(probe.recent) or probe.transport.advice(probe.recent)
    raise ProtocolError(f"No identity came {_IN_TIME}. {advice}")


def _describe(identity: Identity) -> str:
    channels = "1 channel" if identity.channels == 1 else f"{identity.channels} channels"
    timer = f"a {identity.timer_bits}-bit timer at {format_si(identity.timer_hz, 'Hz', 9)}"
    return f"{identity.label}: {channels}, {timer}{', simulated' if identity.simulated else ''}"


def _idle_fault(probe: Probe) -> str | None:
    probe.listen(_WATCH_TIME)  # the answers to the handshake's repeats
    probe.send(FrameType.STOP)
    if not probe.await_frame(_is_end):
        return f"No END came {_IN_TIME}. Answer STOP with END, also when idle."
    reader = IdentityReader()
    probe.send(FrameType.IDENTIFY)
    if not _sends_identity(probe, reader):
        return f"No IDENTITY came {_IN_TIME}. Send it for every IDENTIFY, not only after a reset."
    if reader.run:
        return f"Its IDENTITY names run {reader.run} after STOP. Send 0 when idle."
    if _keeps_streaming(probe):
        return "It sends EVENTS or REFERENCE after STOP. Wait for START."
    return None


def _parsing_fault(probe: Probe) -> str | None:
    start = command(FrameType.START, _LAST_RUN)
    damaged_start = start[:-1] + bytes([start[-1] ^ 1])
    unknown_frame = Frame(_UNKNOWN_TYPE, b"\x01").encode()
    for data, mistake in (
        (damaged_start, "a START whose CRC is wrong. Check the CRC first."),
        (unknown_frame, "a frame of an unknown type. Ignore those."),
    ):
        probe.transport.write(data)
        run = data[HEAD.size]  # which a board that wrongly starts would take from the payload
        if any(_is_of_run(frame, run) for frame in probe.listen(_WATCH_TIME)):
            probe.send(FrameType.STOP)
            return f"It started on {mistake}"
    junk = b"\x00" + start[:-CRC_BYTES] + SYNC[:1]  # a stray byte, a cut command and half a sync
    for byte in junk + command(FrameType.IDENTIFY):
        probe.transport.wait(_BYTE_PAUSE)
        probe.transport.write(bytes([byte]))
    if not _sends_identity(probe, IdentityReader()):
        return (
            "It missed an IDENTIFY that came a byte at a time, after a cut command. "
            "Test the last 10 bytes after each new one."
        )
    return None


def _stimulus_fault(probe: Probe) -> str | None:
    """Test only the command for off, since the check does not know what the encoder can stand."""
    off = StimulusMessage(_RUN)
    probe.transport.write(off.encode(FrameType.STIMULUS))
    frame = probe.await_frame(lambda frame: frame.type == FrameType.PLAYING)
    if frame is None:
        return f"No PLAYING came {_IN_TIME}. Answer STIMULUS, or leave [stimulus] out."
    answer = StimulusMessage.of(frame, FrameType.PLAYING)
    if answer is None or answer.number != off.number or answer.on:
        return "PLAYING must have 14 bytes, with the request's number, and say that it is off."
    return None


def _start_fault(probe: Probe, audit: Audit) -> str | None:
    began = probe.transport.clock()
    probe.send(FrameType.START, audit.run)
    for batch in probe.batches(ANSWER_TIMEOUT):
        audit.push(batch, probe.transport.clock())
        if (first := audit.first) is not None:
            break
    else:
        return audit.layout_fault or (
            f"No EVENTS frame came {_IN_TIME}. Answer START at once, with one that has no records."
        )
    if first.count or first.overflows or first.misses:
        return (
            f"The first frame has count {first.count}, overflows {first.overflows} and misses "
            f"{first.misses}. Set them to zero at START."
        )
    time = first.time * audit.identity.tick
    if time > probe.transport.clock() - began + _START_TOLERANCE:
        return f"The first frame is stamped {time:.4g} s. Set the clock to zero at START."
    return None


def _follow_run(probe: Probe, audit: Audit, seconds: float, progress: Progress) -> bool:
    """Audit a run for ``seconds``, and send IDENTIFY once. Return whether the reply named it."""
    reader = IdentityReader()
    began = probe.transport.clock()
    asked = False
    identified = False
    for batch in probe.batches(seconds):
        clock = probe.transport.clock()
        audit.push(batch, clock)
        with suppress(ProtocolError):
            identities = [reader.push(frame) for frame in batch]
            if any(identities) and reader.run == audit.run:
                identified = True
        if not asked and clock - began > _WATCH_TIME:
            probe.send(FrameType.IDENTIFY)
            asked = True
        progress(min((clock - began) / seconds, 1), f"{audit.events:,} events")
    return identified


def _stop_fault(probe: Probe, audit: Audit) -> str | None:
    probe.send(FrameType.STOP)
    for batch in probe.batches(ANSWER_TIMEOUT):
        audit.push(batch, probe.transport.clock())
        if end := next(filter(_is_end, batch), None):
            break
    else:
        return f"No END came {_IN_TIME}. After STOP, send the events that are left, then END."
    if batch[-1].type == FrameType.EVENTS or _keeps_streaming(probe):
        return "Frames of the run came after its END. Send them first."
    probe.send(FrameType.STOP)
    again = probe.await_frame(_is_end)
    if again is None or again.payload != end.payload:
        return "A second STOP did not bring the same END. Keep it, for a host that missed it."
    return None


def _restart_fault(probe: Probe, identity: Identity) -> str | None:
    audit = Audit(identity, _NEXT_RUN)
    if fault := _start_fault(probe, audit):
        return fault
    for _ in range(2):  # the second pass sees the effect of the repeated START
        for batch in probe.batches(_WATCH_TIME):
            audit.push(batch, probe.transport.clock())
        if audit.time_fault:
            return "A repeated START set the clock back. If the number is the same, carry on."
        probe.send(FrameType.START, _NEXT_RUN)
    probe.send(FrameType.START, _LAST_RUN)
    frame = probe.await_frame(lambda frame: _is_of_run(frame, _LAST_RUN))
    head = Head.of(frame, identity) if frame else None
    if not head or head.count or (audit.last and head.time > audit.last.time):
        return "A START with a new number did not start afresh during a run. Treat it as any START."
    return None


def _sends_identity(probe: Probe, reader: IdentityReader) -> bool:
    try:
        return probe.await_frame(reader.push) is not None
    except ProtocolError:
        return False


def _keeps_streaming(probe: Probe) -> bool:
    unasked = FrameType.EVENTS, FrameType.REFERENCE
    return any(frame.type in unasked for frame in probe.listen(_WATCH_TIME))


def _is_end(frame: Frame) -> bool:
    return frame.type == FrameType.END


def _is_of_run(frame: Frame, run: int) -> bool:
    return frame.type == FrameType.EVENTS and frame.payload[:1] == bytes([run])
