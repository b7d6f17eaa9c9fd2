import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from station import InputError, Profile
from station.plans.plan import read_plan
from station.plans.sweeps import SpecLimit

PROFILE = {"kind": "iaf", "threshold": 6e-5, "bias": 2, "bandwidth": 4000}
BENCH = {"board": "no-such-port", "generator": "USB0::1::2::X::INSTR", "profile": PROFILE}
KEPT = Path(__file__).parents[2] / "kept"


def read(**keys):
    keys = {**BENCH, "amplitude": 0.5, "frequency": "1k", **keys}
    return read_plan({key: value for key, value in keys.items() if value is not None})


def test_a_sweep_is_every_combination_with_the_repeats_innermost():
    points = read(amplitude=np.array([0.1, 0.2]), offset=[0, "1"], repeats=2).points
    assert [(p.offset, p.amplitude, p.repeat) for p in points] == [
        (offset, amplitude, repeat)
        for offset in (0, 1)
        for amplitude in (0.1, 0.2)
        for repeat in (1, 2)
    ]
    assert [point.number for point in points] == list(range(1, 9))


def test_ranges_hit_round_values_and_their_ends():
    log = {"from": "4k", "to": 4, "points": 4, "spacing": "log"}
    assert [point.frequency for point in read(frequency=log).points] == [4000, 400, 40, 4]
    linear = {"from": -0.1, "to": 0.2, "points": 4}
    assert [point.offset for point in read(offset=linear).points] == [-0.1, 0, 0.1, 0.2]


def test_a_sweep_takes_from_the_plan_what_it_leaves_out():
    overriding = {"seconds": 2, "limits": {"enob": {"min": 9}}}
    limits = {"enob": {"min": 8}, "lost": {"max": 0}}
    first, second = read(sweep=[{}, overriding], seconds=1, limits=limits).points
    assert (first.seconds, second.seconds) == (1, 2)
    assert set(first.limits) == {SpecLimit("enob", 8), SpecLimit("lost", maximum=0)}
    assert set(second.limits) == {SpecLimit("enob", 9), SpecLimit("lost", maximum=0)}


def test_a_slow_tone_is_recorded_for_longer():
    assert [point.seconds for point in read(frequency=[2, 1000]).points] == approx([5, 0.25])


def test_a_calibration_stays_within_what_the_plan_puts_out():
    assert read(calibrate=True, amplitude=0.2, offset=0.3).calibration == approx((0.1, 0.5))
    assert read(calibrate=True, amplitude=5).calibration == (-1, 1)
    assert read(calibrate={"limit": 1.5, "lowest": 0}).calibration == (0, 1.5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_file_as_windows_saves_it_finds_the_profile_beside_it(tmp_path, encoding):
    (tmp_path / "lab").mkdir()
    Profile.from_dict(PROFILE).save(tmp_path / "lab" / "board.toml")
    lines = ["Board = ' COM3 '", "generator = 'GPIB0::10::INSTR'", "profile = 'board.toml'"]
    lines += ["[sweep]", "amplitude = '500 µV'", "frequency = '1 kHz'"]
    (tmp_path / "lab" / "plan.toml").write_bytes("\r\n".join(lines).encode(encoding))
    plan = read_plan("lab/plan.toml")
    assert (plan.board, plan.bandwidth, str(plan.points[0])) == ("COM3", 4000, "500 µV at 1 kHz")


def test_the_kept_plan_of_format_1_still_reads():
    plan = read_plan(KEPT / "plan-1.toml")
    assert [(p.amplitude, p.frequency, p.offset) for p in plan.points] == [
        (0.1, 23, 0.1),
        (1, 23, 0.1),
    ]
    assert (plan.bandwidth, plan.full_scale, plan.profile.encoder.threshold) == (100, 1, 2.137e-3)
    assert plan.points[1].limits == (SpecLimit("lost", maximum=0), SpecLimit("gain_db", -0.1, 0.1))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"amplitud": 1}, "Did you mean 'amplitude'"),
        ({"format": 2}, "format 2"),
        ({"kind": "iaf"}, "a profile, not a plan"),
        ({"board": None}, "names no board"),
        ({"generator": 5}, "names no generator"),
        ({"generator": "sim://"}, "cannot be wired"),
        ({"generator": "my generator"}, "not a VISA resource"),
        ({"board": "sim://asdm?tik=1n", "generator": "sim://"}, "Did you mean 'tick'"),
        ({"profile": None}, "names no profile"),
        ({"profile": "none.toml"}, "none.toml"),
        ({"profile": PROFILE | {"threshold": -1}}, r"\[profile\]: threshold"),
        ({"profile": {"kind": "levels", "step": 1}}, "has a bandwidth"),
        ({"channel": 1}, "0 to 0"),
        ({"full_scale": 0}, "above zero"),
        ({"amplitude": None}, "no amplitude"),
        ({"amplitude": []}, "0 values"),
        ({"amplitude": [1, 0]}, "above zero"),
        ({"amplitude": "0,5"}, "not a number"),
        ({"amplitude": "500M"}, "500 MV"),
        ({"offset": math.inf}, "Check the units"),
        ({"frequency": [1000, 4001]}, "4.001 kHz is above the bandwidth"),
        ({"frequency": "1m"}, "too slow"),
        ({"frequency": 10, "seconds": 0.1}, "10 Hz needs 0.309 to 250 s"),
        ({"seconds": 1e6}, "to 250 s"),
        ({"settle": -1}, "settle is -1"),
        ({"repeats": 1.5}, "whole number"),
        ({"repeats": 10_000, "offset": list(range(100))}, "1,000,000 points"),
        ({"offset": {"from": 0, "to": 1}}, "incomplete"),
        ({"offset": {"from": 0, "to": 1, "points": 1e12}}, "2 to 10,000"),
        ({"offset": {"from": 0, "to": 1, "points": 3, "spacing": "log"}}, "above zero"),
        ({"offset": {"from": 0, "to": 1, "points": 3, "spacing": "lin"}}, "'linear'"),
        ({"limits": {"sinad": {"min": 1}}}, "'sinad_db'"),
        ({"limits": {"enob": 8}}, "which side"),
        ({"limits": {"enob": {"min": 2, "max": 1}}}, "Swap"),
        ({"limits": {"seconds": 1}}, "Move it"),
        ({"sweep": []}, "empty"),
        ({"sweep": [{}, {"settle": "soon"}]}, "Sweep '2': settle"),
        ({"sweep": [{"name": "a"}, {"name": "a"}]}, "name of its own"),
        ({"sweep": {"board": "COM3"}}, "Move it above"),
        ({"calibrate": "maybe"}, "true or false"),
        ({"calibrate": {"lowest": 0}}, "no limit"),
        ({"calibrate": {"limit": 1, "lowest": 2}}, "no room"),
        ({"calibrate": True, "profile": PROFILE | {"mixing": [[2]]}}, "one channel"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        read(**keys)
