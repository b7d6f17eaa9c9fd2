"""Plans that measure every channel of a chip at each point."""

import math

import numpy as np
import pytest
from pytest import approx

from firmware_interface.simulator.address import bench_at
from station import InputError, run_plan
from station.plans.summary import changes, findings, table_cells
from tests.plans import row, small_plan

CHIP = "sim://iaf?clock=virtual&reference=0&leak=0&channels=4&mismatch=0.1&dead=2"


def test_each_channel_has_the_gain_of_its_own_threshold(tmp_path, request):
    limits = {"sinad_db": {"min": 40}}
    plan = small_plan(board=CHIP, channel="all", amplitude=[0.1, 0.5], limits=limits)
    results = run_plan(plan, tmp_path / "run")
    assert results["point"].tolist() == [1] * 4 + [2] * 4
    assert results["channel"].tolist() == [0, 1, 2, 3] * 2
    gains = [20 * math.log10(6e-5 / encoder.threshold) for encoder in bench_at(CHIP).true.channels]
    gains[2] = math.nan
    assert results["gain_db"] == approx(gains * 2, abs=0.01, nan_ok=True)
    assert results["verdict"].tolist() == ["pass", "pass", "fail", "pass"] * 2
    assert dict(findings(results))["Limits"] == "MISSED at 2 of 2 points, on channel 2"
    assert dict(findings(results))["Not measured"] == "at 2 of 2 points, on channel 2"
    worst = np.nanargmin(results["sinad_db"].reshape(2, 4), axis=1)
    assert [int(line[1]) for line in table_cells(results)[1:]] == worst.tolist()

    request.getfixturevalue("no_report")
    again = run_plan(plan, tmp_path / "run")
    assert again.reused == 2 and len(list((tmp_path / "run/points").iterdir())) == 2
    assert np.array_equal(again["sinad_db"], results["sinad_db"], equal_nan=True)


def test_a_listed_channel_measures_as_it_does_alone(no_report):
    listed = run_plan(small_plan(board=CHIP, channel=[3, 1]))
    assert listed["channel"].tolist() == [1, 3]
    assert listed.rows[1] == run_plan(small_plan(board=CHIP, channel=3)).rows[0]


def test_all_sources_of_a_mixture_are_measured(no_report):
    results = run_plan(small_plan(board="sim://mixed?clock=virtual", channel="all"))
    assert results["channel"].tolist() == [0, 1]
    assert results["gain_db"] == approx([0, 0], abs=0.01)


def test_each_channel_is_compared_with_itself():
    before = [row(channel=0, sinad_db=60.0), row(channel=1, sinad_db=50.0)]
    after = [row(channel=0, sinad_db=50.0), row(channel=1, sinad_db=60.0)]
    assert changes(after, before)[:, 0].tolist() == [-10, 10]


@pytest.mark.parametrize(("channel", "cause"), [("each", '"all"'), ([], '"all"'), ([4], "0 to 3")])
def test_channels_that_the_board_lacks_are_refused(channel, cause):
    with pytest.raises(InputError, match=cause):
        run_plan(small_plan(board=CHIP, channel=channel))


@pytest.mark.slow
def test_calibrating_first_takes_the_mismatch_out_of_every_channel():
    board = "sim://iaf?clock=virtual&reference=0&channels=2&mismatch=0.1"
    results = run_plan(small_plan(board=board, channel="all", calibrate=True))
    assert results["gain_db"] == approx([0, 0], abs=1e-3)
