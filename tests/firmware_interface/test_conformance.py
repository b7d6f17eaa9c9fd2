"""Each usual slip of a firmware author is put between a good board and the check."""

import json
import zlib
from dataclasses import replace

import pytest

from firmware_interface.conformance import check_board
from firmware_interface.protocol import FrameReader, FrameType, IdentityReader, command
from firmware_interface.protocol.frames import EVENTS_HEAD
from firmware_interface.transports.sim import SimTransport

BOARD = "sim://asdm?bandwidth=200&tick=1u&timer_bits=16&clock=virtual"
FIELDS = ("run", "wraps", "timer", "count", "overflows", "misses")
START, STOP, IDENTIFY = FrameType.START, FrameType.STOP, FrameType.IDENTIFY


class Flawed(SimTransport):
    """``sends`` rewrites each of the board's frames, and ``hears`` each write of the host."""

    def __init__(self, sends=lambda frame: frame.encode(), hears=lambda data: data):
        super().__init__(BOARD)
        self._sends, self._hears = sends, hears

    def write(self, data):
        super().write(self._hears(data))

    def read(self, timeout):
        return b"".join(map(self._sends, FrameReader().feed(super().read(timeout))))


def heads(**changes):
    """Rewrite the fields of EVENTS and END frames. Each change is given the frame's fields."""

    def sends(frame):
        if frame.type not in (FrameType.EVENTS, FrameType.END):
            return frame.encode()
        fields = dict(zip(FIELDS, EVENTS_HEAD.unpack_from(frame.payload), strict=True))
        fields["records"] = frame.payload[EVENTS_HEAD.size :]
        *head, records = (fields | {key: f(fields) for key, f in changes.items()}).values()
        return frame._replace(payload=EVENTS_HEAD.pack(*head) + records).encode()

    return Flawed(sends)


def identity(**changes):
    def sends(frame):
        reader = IdentityReader()
        known = reader.push(frame)
        return replace(known, **changes).encode(reader.run) if known else frame.encode()

    return Flawed(sends)


def without(unwanted):
    return Flawed(lambda frame: b"" if unwanted(frame) else frame.encode())


def crc(of):
    return Flawed(lambda frame: (body := frame.encode()[:-4]) + of(body))


def all_rising(fields):
    starts = [True] + [byte < 0x80 for byte in fields["records"]]
    return bytes(byte | start for byte, start in zip(fields["records"], starts, strict=False))


def is_quiet(frame):
    return frame.type == FrameType.EVENTS and 3 < EVENTS_HEAD.unpack_from(frame.payload)[1] < 9


def restarting(data):
    return command(STOP) + data if data[2:3] == bytes([START]) else data


SLIPS = [
    ("Identity", "high byte first", lambda: crc(lambda b: zlib.crc32(b[2:]).to_bytes(4, "big"))),
    ("Identity", "includes the sync", lambda: crc(lambda b: zlib.crc32(b).to_bytes(4, "little"))),
    ("Identity", "or its length", lambda: crc(lambda b: bytes(4))),
    ("Identity", "type 81", lambda: without(lambda frame: frame.type == FrameType.IDENTITY)),
    ("Identity", "power", lambda: without(lambda frame: True)),
    ("Idle", "No END", lambda: without(lambda frame: frame.type == FrameType.END)),
    (
        "Commands",
        "CRC is wrong",
        lambda: Flawed(hears=lambda d: command(START, d[5]) if d[2:3] == b"\x02" else d),
    ),
    ("Commands", "a byte at a time", lambda: Flawed(hears=lambda d: d * (len(d) == 10))),
    ("START", "names run 1", lambda: heads(run=lambda f: 1)),
    ("START", "clock to zero", lambda: heads(wraps=lambda f: f["wraps"] + 500)),
    ("START", "count 7", lambda: heads(count=lambda f: f["count"] + 7)),
    ("Frames", "no frame", lambda: Flawed(lambda frame: frame.encode() + b"\r\n")),
    ("Frames", "timer_bits", lambda: identity(timer_bits=12)),
    ("Records", "is cut", lambda: heads(records=lambda f: f["records"] and f["records"] + b"\x80")),
    ("Records", "both edges", lambda: heads(records=all_rising)),
    ("Time", "timer's wraps", lambda: heads(wraps=lambda f: 0)),
    ("Count", "did not change", lambda: heads(count=lambda f: 0)),
    ("Heartbeat", "every 100 ms", lambda: without(is_quiet)),
    ("Timer rate", "0.5 times", lambda: identity(timer_hz=2e6)),
    ("Reference", "no [reference]", lambda: identity(reference=None)),
    ("Reference", "no REFERENCE", lambda: without(lambda frame: frame.type == FrameType.REFERENCE)),
    (
        "IDENTIFY",
        "in a run too",
        lambda: without(lambda frame: frame.type == FrameType.IDENTITY and frame.payload[1]),
    ),
    ("Next run", "repeated START", lambda: Flawed(hears=restarting)),
]


@pytest.mark.parametrize(("rule", "words", "board"), SLIPS, ids=[words for _, words, _ in SLIPS])
def test_a_slip_is_named_under_its_rule(rule, words, board):
    wrong = {f.rule: f.detail for f in check_board(board(), 1) if f.verdict == "wrong"}
    assert words in wrong[rule]


def test_a_good_board_passes_every_rule(cli):
    outcome = cli("check", BOARD, "--json")
    findings = json.loads(outcome.out)["findings"]
    assert outcome.status == 0 and {finding["verdict"] for finding in findings} == {"ok"}
    assert {finding["rule"] for finding in findings} >= {rule for rule, _, _ in SLIPS}


def test_what_was_not_put_to_the_test_and_reported_losses_are_notes():
    def notes(address):
        findings = check_board(f"{address}&bandwidth=200&clock=virtual", 1)
        assert "wrong" not in {finding.verdict for finding in findings}
        return {finding.rule for finding in findings if finding.verdict == "note"}

    assert notes("sim://bipolar?input=dc:0") == {"Records", "Wraps"}
    assert notes("sim://mixed?timer_bits=8&overflow=0.5&outage=0.05") == {"Losses"}


def test_a_broken_rule_is_status_one_with_the_whole_report(cli):
    outcome = cli("check", f"{BOARD}&flip=3000")
    assert outcome.status == 1 and "fails on: Frames" in outcome.err
    assert "WRONG  Frames" in outcome.out and "ok     Time" in outcome.out


@pytest.mark.parametrize(
    ("words", "message"),
    [(["text://COM3"], "nothing to check"), ([BOARD, "--seconds", "0"], "Give 1 to")],
)
def test_what_cannot_be_checked_is_refused(cli, words, message):
    outcome = cli("check", *words)
    assert outcome.status == 1 and message in outcome.err
