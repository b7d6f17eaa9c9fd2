from contextlib import closing

import numpy as np
import pytest

from firmware_interface.instruments.generators import open_generator
from firmware_interface.instruments.instrument import Instrument
from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.bench import SimulatedGenerator
from firmware_interface.simulator.generator_server import serve_generator
from firmware_interface.support.errors import DeviceError

TIMES = np.arange(1000) * 1e-5


@pytest.fixture
def served():
    bench = bench_at("sim://asdm")
    with serve_generator(bench.generator) as address:
        yield bench, address


def test_the_board_sees_the_volts_that_were_asked_for_and_then_none(served):
    bench, address = served
    assert address.startswith("TCPIP::127.0.0.1::")
    with open_generator(address) as generator:
        generator.sine(700, 0.3, 0.1)
        spectrum = np.abs(np.fft.rfft(bench.sources[0].at(TIMES))) / len(TIMES)
        assert spectrum[[0, 7]] == pytest.approx([0.1, 0.15])
        generator.dc(-0.25)
        assert bench.sources[0].at(TIMES) == pytest.approx(-0.25)
    assert bench.generator.output is None


def test_a_client_that_forgets_the_load_gets_twice_the_level(served):
    bench, address = served
    with closing(Instrument(address)) as instrument:
        assert instrument.query("FUNC DC;:SOURCE1:VOLTAGE:OFFSET 0.2;:OUTP ON;*OPC?") == "1"
    assert bench.sources[0].at(TIMES) == pytest.approx(0.4)


def test_a_level_out_of_range_is_refused_through_the_error_queue(served):
    bench, address = served
    with open_generator(address) as generator:
        generator.dc(9)
        generator.sine(1000, 9)  # the old offset must not be in the way
        with pytest.raises(DeviceError, match="Data out of range"):
            generator.sine(1000, 6, 5)
        assert bench.generator.output is None


def test_a_second_tone_is_added_and_then_ended():
    wired = SimulatedGenerator(np.random.default_rng(0))
    with serve_generator(wired) as address, open_generator(address) as generator:
        generator.two_tones(869, 1050, 0.25, 0.9)
        assert [row[:2] for row in wired.output.rows] == [(869, 0.25), (1050, 0.25)]
        generator.sine(389, 0.5, 0.9)
        assert [row[:2] for row in wired.output.rows] == [(389, 0.5)]
