"""What only the VISA driver can meet. The rest is in test_drivers.py."""

import time

import numpy as np
import pytest

from firmware_interface.model.events import Events, Gap
from firmware_interface.protocol import Identity, Sender
from firmware_interface.simulator.scpi import scpi_board
from firmware_interface.sources import Block, open_source
from firmware_interface.support.errors import DeviceError
from tests.software_usb import TmcDevice, usb_bus


class ScriptedBoard(TmcDevice):
    """It sends what the test puts in ``frames``. If ``hangs``, it swallows one block."""

    def __init__(self):
        super().__init__(self._respond)
        self.sender = Sender(Identity(timer_hz=1e6))
        self.frames, self.commands, self.hangs = [], [], False
        self._scpi = scpi_board(self.sender.identity, self._obey, self._fetch)

    def send(self, ticks):
        self.frames.append(self.sender.events(Events.from_ticks(np.array(ticks), 1e-6)))

    def _obey(self, data):
        self.frames.append(self.sender.obey(data))

    def _fetch(self, limit):
        return self.frames.pop(0) if self.frames else b""

    def _respond(self, message):
        self.commands.append(message)
        reply = self._scpi.feed(message)
        if self.hangs and len(reply) > len(b"#10\n"):
            self.hangs = False
            return b""
        return reply


def read(board, count):
    blocks, deadline = [board.read()], time.monotonic() + 60
    while sum(len(block.events) for block in blocks) < count:
        assert time.monotonic() < deadline
        blocks.append(board.read())
    return Block.concatenate(blocks).events


def test_the_commands_are_those_of_the_manual_and_closing_stops_the_board():
    device = ScriptedBoard()
    with usb_bus(device), open_source(device.address) as board:
        board.start()
    assert list(dict.fromkeys(device.commands)) == [
        b"*IDN?\n",
        b"BOARD:DATA?\n",
        b"BOARD:STOP\n",
        b"BOARD:IDENTIFY\n",
        b"BOARD:START 1\n",
    ]
    assert not device.sender.running


def test_a_block_lost_to_a_time_out_is_a_gap_with_its_count():
    device = ScriptedBoard()
    with usb_bus(device), open_source(device.address) as board:
        board.start()
        device.send([1, 2])
        assert read(board, 2).ticks.tolist() == [1, 2]
        device.hangs = True
        device.send([3, 4, 5])
        device.send([6])
        events = read(board, 1)
    assert events.ticks.tolist() == [6]
    assert [(gap.index, gap.lost) for gap in events.gaps] == [(0, 3)]


def test_an_unplug_is_named_while_it_lasts_and_in_its_gap():
    device = ScriptedBoard()
    with usb_bus(device), open_source(device.address) as board:
        board.start()
        device.plugged = False
        deadline = time.monotonic() + 60
        while board.trouble != "unplugged":
            assert not len(board.read().events) and time.monotonic() < deadline
        device.send([1, 2])
        device.frames.clear()
        device.plugged = True
        device.send([3])
        events = read(board, 1)
    assert (events.ticks.tolist(), events.gaps) == ([3], (Gap(0, 2, "unplugged"),))


def test_another_instrument_is_named_and_sent_no_command():
    heard = []

    def scope(message):
        heard.append(message)
        return b"RIGOL TECHNOLOGIES,DS1054Z,X,1\n" if message == b"*IDN?\n" else b""

    device = TmcDevice(scope)
    with usb_bus(device), pytest.raises(DeviceError, match=r"DS1054Z.*that it is the board"):
        open_source(device.address)
    assert all(message.endswith(b"?\n") for message in heard) and device.handles == 0
