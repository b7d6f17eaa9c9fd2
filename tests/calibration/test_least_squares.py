import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from calibration.solver.least_squares import Linearised, all_free, minimise
from calibration.solver.parameters import Unknown

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.normal(size=(12, 3)), RNG.normal(size=12) * 3
EXPECTED, WIDTHS = np.array([1.0, 0.0, -2.0]), np.array([2.0, 0.5, 1.0])


def linear(lowest=-np.inf):
    unknowns = {
        n: Unknown(e, w, w, lowest) for n, e, w in zip("abc", EXPECTED, WIDTHS, strict=True)
    }
    start = dict.fromkeys("abc", 0.7)
    return Linearised.by_differences(unknowns, start, lambda v: MATRIX @ list(v.values()) - DATA)


def test_the_estimate_and_its_covariance_are_those_of_bayes_rule():
    fitted = linear().estimate(all_free("abc"))
    covariance = np.linalg.inv(MATRIX.T @ MATRIX + np.diag(WIDTHS**-2.0))
    mean = covariance @ (MATRIX.T @ DATA + EXPECTED / WIDTHS**2)
    np.testing.assert_allclose(list(fitted.values.values()), mean, rtol=1e-7)
    np.testing.assert_allclose(fitted.factor.T @ fitted.factor, covariance, rtol=1e-7)


@pytest.mark.parametrize("free", ["", "a", "ac", "abc"])
def test_the_cost_is_the_evidence_for_a_choice_of_unknowns(free):
    columns = MATRIX * WIDTHS * [name in free for name in "abc"]
    evidence = multivariate_normal(MATRIX @ EXPECTED, columns @ columns.T + np.eye(12)).logpdf(DATA)
    assert linear().estimate(all_free(free)).cost == pytest.approx(
        -2 * evidence - 12 * np.log(2 * np.pi)
    )


def test_a_bound_holds():
    rows, right = np.vstack([MATRIX, np.diag(1 / WIDTHS)]), np.append(DATA, EXPECTED / WIDTHS)
    expected = lsq_linear(rows, right, (0, np.inf), "bvls").x
    assert expected.min() == 0
    fitted = linear(0.0).estimate(all_free("abc")).values
    np.testing.assert_allclose(list(fitted.values()), expected, atol=1e-7)


def test_a_curved_valley_is_followed_to_its_end():
    unknowns = dict.fromkeys("xy", Unknown(0.0, 10.0, 1.0))

    def rosenbrock(at):
        return 1e4 * np.array([10 * (at["y"] - at["x"] ** 2), 1 - at["x"]])

    local, _ = minimise(
        lambda at: Linearised.by_differences(unknowns, at, rosenbrock),
        {"x": -1.2, "y": 1.0},
        lambda near: near.estimate(all_free("xy")),
        30,
    )
    assert local.values == pytest.approx({"x": 1, "y": 1}, abs=1e-3)
