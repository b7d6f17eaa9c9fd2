from dataclasses import replace

import numpy as np
import pytest

import station
from station import Events, InputError
from tests.boards import encoded


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "poks"}, "Did you mean 'pocs'"),
        ({"iterations": 3}, "use the method pocs"),
        ({"method": "pocs", "relaxation": 2}, "between 0 and 2"),
        ({"rate": 0}, "rate is 0"),
        ({"rate": 1e9}, "over the limit"),
        ({"bandwidth": float("nan")}, "bandwidth is nan"),
        ({"initial": [1, 2]}, "have no times"),
        ({"initial": "zero"}, "not a signal"),
        ({"initial": lambda t: t[:1]}, "a column for each source"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        station.reconstruct(*encoded("iaf", 100), **options)


def test_iterates_need_their_bandwidth_as_a_number():
    with pytest.raises(InputError, match="must be a number of hertz"):
        station.iterates(*encoded("iaf", 100), bandwidth="auto")


def test_bad_records_are_refused_with_their_cause():
    events, board = encoded("iaf", 100)
    for arguments, cause in [
        ((events[:1], board), "1 event, too few"),
        ((events.times[:, None], board), "Events.from_times"),
        ((events, "board.toml"), "Profile.load"),
        ((events, replace(board, bandwidth=None)), "no bandwidth"),
        ((Events.from_times([1, 2], None, [0, 1]), board), "on channel 1"),
        ((Events.from_times([1, 1, 1]), board), "no sample"),
    ]:
        with pytest.raises(InputError, match=cause):
            station.reconstruct(*arguments)


def test_an_output_that_the_events_cannot_fill_is_refused_with_its_cause():
    times = [k / 30_000 for k in range(3000)]
    board = replace(encoded("iaf")[1], bandwidth=4000)
    with pytest.raises(InputError, match=r"4294\.\d+ s apart, so one is probably a stray"):
        station.reconstruct(Events.from_times([*times, 4294.967296]), board)
    with pytest.raises(InputError, match="bandwidth of 4 GHz is far too high"):
        station.reconstruct(Events.from_times(times), board, bandwidth=4e9)


def test_times_and_their_table_stand_for_events():
    events, board = encoded("asdm", 100)
    expected = station.reconstruct(events, board).value
    assert station.reconstruct(events.to_pandas(), board).value == pytest.approx(expected, abs=1e-6)
    events, board = encoded("iaf", 100)
    expected = station.reconstruct(events, board).value
    assert station.reconstruct(events.times, board).value == pytest.approx(expected, abs=1e-6)
    table = Events.from_times(events.times, gap_before=np.arange(len(events)) == 150).to_pandas()
    assert "were lost" in station.reconstruct(table, board, quiet=True).diagnosis.warnings[0]


@pytest.mark.parametrize("kernel", [3, lambda t: t])
def test_a_kernel_that_cannot_be_called_is_refused(kernel):
    with pytest.raises(InputError, match="array of times"):
        station.reconstruct_samples([0, 1], [1, 2], [1, 1], 0.1, kernel)


@pytest.mark.parametrize("beyond", [20, 60, 130, 250])
def test_a_span_beyond_the_events_is_not_valid(beyond):
    events, board = encoded("iaf", 400)
    for span in (400 + beyond, 450 + beyond), (-50 - beyond, -beyond):
        result = station.reconstruct(events, board, span=span, quiet=True)
        assert len(result) and not result.valid.any() and result.diagnosis.density >= 0
