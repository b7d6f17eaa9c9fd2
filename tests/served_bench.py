"""The simulated oscilloscope and generator, each on a socket of its own."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from firmware_interface.instruments.instrument import Instrument
from firmware_interface.simulator import oscilloscope_server
from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.generator_server import serve_generator


@contextmanager
def served(board, *commands):
    """The bench of a ``sim://`` address, whose oscilloscope has been sent these commands."""
    bench = bench_at(board)
    with (
        oscilloscope_server.serve_oscilloscope(bench) as resource,
        serve_generator(bench.generator) as generator,
    ):
        panel = Instrument(resource)
        assert panel.query(";".join([*commands, "SYST:ERR?"])).startswith("+0")
        panel.close()
        scope = oscilloscope_server.address_of(resource, bench)
        yield SimpleNamespace(bench=bench, resource=resource, scope=scope, generator=generator)


@contextmanager
def served_with_short_records(board, *commands):
    """The same with 100,000 points in 20 ms."""
    with (
        patch.object(oscilloscope_server, "POINTS", 100_000),
        served(board, "TIM:SCAL 2e-3", *commands) as bench,
    ):
        yield bench
