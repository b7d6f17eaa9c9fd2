from hypothesis import given
from hypothesis import strategies as st

from firmware_interface.protocol import FrameType, Identity, command
from firmware_interface.simulator.scpi import scpi_board


def board(sent, name="uno"):
    return scpi_board(Identity(timer_hz=1, name=name), sent.append, lambda limit: b"a\nb")


def test_long_short_and_lower_case_spellings_cut_anywhere_are_understood():
    sent = []
    scpi = board(sent)
    text = b":boar:star 7\r\n\nBOARD:IDENTIFY;BOAR:STOP\nBoard:Data?\nSYST:ERR?\n"
    assert b"".join(scpi.feed(bytes([byte])) for byte in text) == b'#13a\nb\n+0,"No error"\n'
    frames = command(FrameType.START, 7), command(FrameType.IDENTIFY), command(FrameType.STOP)
    assert sent == list(frames)


def test_mistakes_are_queued_in_order_and_do_nothing():
    sent = []
    replies = board(sent).feed(b"BOARD:IDENT\nBOARD:START 256\n" + b"SYSTEM:ERROR:NEXT?\n" * 3)
    assert [line.split(b",")[0] for line in replies.splitlines()] == [b"-113", b"-222", b"+0"]
    assert not sent


def test_a_name_cannot_break_the_fields_of_the_identity():
    assert board([], "a,b;\nµ").feed(b"*IDN?\n") == b"tem-station,a b   ,0,1\n"


@given(st.binary())
def test_any_bytes_leave_it_ready_for_the_next_line(junk):
    assert board([]).feed(junk + b"\n*OPC?\n").endswith(b"1\n")
