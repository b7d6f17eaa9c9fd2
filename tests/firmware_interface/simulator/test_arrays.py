"""Simulated chips of many channels, against the rate that a constant input must give."""

import numpy as np
import pytest

import station
from firmware_interface import IntegrateAndFire
from firmware_interface.simulator.address import bench_at


def _run(options, profile=None):
    with station.connect(f"sim://iaf?clock=virtual&{options}", profile=profile) as connection:
        return connection.acquire(seconds=0.01), connection.board.bench


def _rates(events, channels):
    return [1 / np.diff(events.of_channel(number).times).mean() for number in channels]


@pytest.mark.parametrize("count", [64, pytest.param(256, marks=pytest.mark.slow)])
def test_each_channel_fires_as_its_own_parts_demand(count):
    run, bench = _run(f"channels={count}&mismatch=0.1&leak=0&input=dc:0.2")
    expected = [(0.2 + circuit.bias) / circuit.threshold for circuit in bench.true.channels]
    assert len(set(expected)) == count
    assert len(set(bench.identity.profile.channels)) == 1
    assert _rates(run.events, range(count)) == pytest.approx(expected, rel=1e-6)


def test_crosstalk_reaches_the_two_neighbours_and_is_not_announced():
    run, bench = _run("channels=4&crosstalk=0.02&leak=0&input=dc:0,dc:0.5,dc:0,dc:0")
    expected = (2 + np.array([0.01, 0.5, 0.01, 0])) / 6e-5
    assert _rates(run.events, range(4)) == pytest.approx(expected, rel=1e-6)
    assert bench.identity.profile.mixing is None


def test_dead_channels_are_silent_and_leave_the_others_alone():
    whole, _ = _run("channels=4&mismatch=0.1")
    broken, _ = _run("channels=4&mismatch=0.1&dead=0,3")
    assert set(broken.events.channel) == {1, 2}
    assert np.array_equal(broken.events.of_channel(2).ticks, whole.events.of_channel(2).ticks)
    assert not len(_run("channels=2&dead=0,1")[0].events)


def test_the_options_apply_to_a_profile_of_the_users():
    circuit = IntegrateAndFire(threshold=1e-4, bias=1.0)
    copies = bench_at("sim://iaf?channels=3", station.Profile((circuit,), 1000))
    assert copies.true.channels == (circuit,) * 3
    pair = bench_at("sim://iaf?crosstalk=0.1&dead=1", station.Profile((circuit,) * 2, 1000))
    assert pair.true.mixing == ((1, 0.1), (0.1, 1))


def test_an_array_is_not_taken_for_the_board_of_one_circuit():
    assert bench_at("sim://iaf?channels=2").identity.label != bench_at("sim://iaf").identity.label


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("iaf?channels=257", "Give 1 to 256"),
        ("iaf?channels=2.5", "whole number"),
        ("iaf?channels=4&dead=4", "Give 0 to 3"),
        ("iaf?crosstalk=0.1", "needs several channels"),
        ("mixed?channels=8", "sets its own channels"),
    ],
)
def test_an_array_that_cannot_be_built_is_refused(address, cause):
    with pytest.raises(station.InputError, match=cause):
        bench_at(f"sim://{address}")
