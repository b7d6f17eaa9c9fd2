"""What a ``sim://`` address can say."""

from dataclasses import replace

import pytest

from firmware_interface.model.profile import Profile
from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.presets import PRESETS
from firmware_interface.support.errors import InputError

OWN = Profile.from_dict({"kind": "iaf", "threshold": 1e-3, "bias": 3.0, "bandwidth": 300.0})


def test_the_address_sets_the_circuit_the_timer_and_the_input():
    bench = bench_at("SIM://iaf?bandwidth=400&leak=50&tick=62.5n&input=sine:100+dc:0.1")
    assert bench.nominal.encoder.threshold == pytest.approx(6e-4)
    assert (bench.nominal.encoder.leak, bench.identity.timer_hz) == (50, 16_000_000)
    assert bench.sources[0].at([0.0025]) == pytest.approx(0.6)
    assert bench.identity.simulated


def test_a_mismatched_board_announces_its_nominal_values():
    bench = bench_at("sim://iaf?mismatch=0.1")
    assert bench.identity.profile == PRESETS["iaf"]
    assert 0.05 <= abs(bench.true.encoder.bias / 2.0 - 1) <= 0.1


def test_a_profile_of_the_boards_kind_is_built_unless_it_is_that_boards_calibration():
    assert bench_at("sim://iaf", OWN).true == bench_at("sim://", OWN).true == OWN
    assert bench_at("sim://asdm", OWN).true == PRESETS["asdm"]
    bench = bench_at("sim://iaf?mismatch=0.1")
    calibrated = replace(OWN, calibration={"board": bench.identity.label})
    assert bench_at("sim://iaf?mismatch=0.1", calibrated).true == bench.true


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("sim://asdn", "Did you mean 'asdm'"),
        ("sim://asdm?jiter=1n", "Did you mean 'jitter'"),
        ("sim://asdm?jitter=-1n", "Give 0 to"),
        ("sim://asdm?flip=0.5", "whole number"),
        ("sim://asdm?threshold=-1", "must be positive"),
        ("sim://asdm?input=sine:1G", "too fast"),
    ],
)
def test_a_bad_address_is_refused_with_the_cause(address, message):
    with pytest.raises(InputError, match=message):
        bench_at(address)
