import numpy as np
import pytest

from station.paper.crossings import level_crossings
from station.paper.errors import CASES, mean_errors
from station.paper.periodic import PERIOD, Differences, basis
from station.reconstruction.dense import Settings
from tests.truth import snr_db

# Mean errors in dB at iteration 10, from another implementation's run of 20 trials.
INDEPENDENT = {
    "a": (-63, -54, -125, -79, -107),
    "b": (-24, -48, -48, -53, -74),
    "c": (-50, -31, -45, -50, -50),
}


@pytest.mark.parametrize(
    ("case", "trials"),
    [
        # Case b runs the same code as case a, and has the clusters too.
        pytest.param(CASES[0], 12, id="a", marks=pytest.mark.slow),
        pytest.param(CASES[1], 8, id="b"),
        pytest.param(CASES[2], 3, id="c"),
    ],
)
def test_the_errors_match_an_independent_run(case, trials):
    errors = mean_errors(case, trials)
    for curve, expected in zip(errors.l2.values(), INDEPENDENT[case.name], strict=True):
        # The faster the fall, the more a mean rests on its few slowest trials.
        assert curve[10] == pytest.approx(expected, rel=0.06)
        assert curve[0] == pytest.approx(0, abs=1e-9)
    for method, curve in errors.sobolev.items():
        assert curve[10] == pytest.approx(errors.l2[method][10], abs=6)


@pytest.mark.parametrize(("case", "density"), [*zip(CASES, (1.54, 2, 4), strict=True)], ids="abc")
def test_the_times_fill_one_period_at_the_papers_density(case, density):
    times = case.times(np.random.default_rng(0))
    assert len(times) / PERIOD == pytest.approx(density, rel=0.05)
    assert np.diff(times, append=times[0] + PERIOD).min() > 0


def test_pocs_on_differences_is_grochenigs_iteration():
    """Gröchenig's own form joins the residuals by straight lines, and low-passes them."""
    rng = np.random.default_rng(0)
    times, signal = CASES[0].times(rng), rng.normal(size=PERIOD)
    step = 1 / 40
    grid = np.arange(0, PERIOD, step)
    at_times, at_grid, u = basis(times), basis(grid), np.zeros(PERIOD)
    for estimate in Differences(times).estimates(at_times @ signal, Settings("pocs", 3, 1.3)):
        joined = np.interp(grid, times, at_times @ (signal - u), period=PERIOD)
        u = u + 1.3 * step * joined @ at_grid
        assert snr_db(u[1:], estimate[1:]) > 70
    assert estimate[0] == pytest.approx(signal[0], abs=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_the_staircase_gives_a_better_limit_and_the_iterates_approach_each(seed):
    crossings = level_crossings(seed)
    assert crossings.density == pytest.approx(0.77, abs=0.005)
    for *iterates, limit in crossings.estimates.values():
        distances = [np.linalg.norm(np.diff(iterate - limit)) for iterate in iterates]
        assert distances == sorted(distances, reverse=True)
        at_crossings = np.interp(crossings.samples.stop, crossings.time, limit)
        np.testing.assert_allclose(at_crossings, crossings.samples.value, atol=0.01)
    zero, staircase = (
        crossings.error_db(estimates[-1]) for estimates in crossings.estimates.values()
    )
    assert staircase < zero - 2
