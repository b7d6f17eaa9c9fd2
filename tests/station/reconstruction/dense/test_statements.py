"""The paper's statements, on random records of any density, leak, rest and mixing matrix.

An estimate is judged only by its values, in the coordinates of `tests.plain`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from firmware_interface.model.samples import Samples
from station.reconstruction import dense
from station.reconstruction.dense.record import Record
from tests import plain

BANDWIDTH, LENGTH = 0.5, 16
BAND = plain.Band(LENGTH + 10)
TIMES = np.linspace(0, LENGTH, 81)
FEW = settings(max_examples=20)
MIXINGS = [
    [[1.0]],
    [[1.0], [-0.5]],
    [[0.9, 0.1], [0.2, 0.8], [0.5, -0.5]],
    [[1.0, 2.0], [-0.5, -1.0], [2.0, 4.0]],
    [[1.0, 0.5, -0.3], [0.2, 1.0, 0.4]],
]


@dataclass
class Problem:
    """Signals are the channels' ``A y``, one after another; ``rows`` is ``S`` on the range of A."""

    mixing: np.ndarray
    channels: list
    rows: np.ndarray
    energy: np.ndarray
    rng: np.random.Generator

    def signal(self):
        """A random signal that the channels can carry."""
        pulses = BAND.impulses(np.arange(-4, LENGTH + 5))
        return (
            self.mixing @ self.rng.normal(size=(self.mixing.shape[1], len(pulses))) @ pulses
        ).ravel()

    def sources(self, signal, times=TIMES):
        return (
            BAND.impulses(times)
            @ (np.linalg.pinv(self.mixing) @ signal.reshape(len(self.mixing), -1)).T
        )

    def record(self, samples):
        shares = np.split(samples, np.cumsum([len(channel) for channel in self.channels])[:-1])
        return [replace(channel, value=s) for channel, s in zip(self.channels, shares, strict=True)]

    def options(self, first):
        return {"mixing": self.mixing, "initial": lambda times: self.sources(first, times)}


@st.composite
def problems(draw, densities=(0.5, 3.0), mixings=MIXINGS):
    mixing = np.array(draw(st.sampled_from(mixings)))
    density = draw(st.floats(*densities)) * np.linalg.matrix_rank(mixing) / len(mixing)
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    channels, blocks = [], []
    for _ in mixing:
        leak, rest = draw(st.sampled_from([0.0, 0.2, 3.0])), draw(st.sampled_from([0.0, 0.05]))
        times = np.cumsum(rng.uniform(0.6, 1.4, round(LENGTH * density) + 1))
        times = times * LENGTH / times[-1] - rng.uniform(0, 0.5 / density)
        channels.append(Samples(times[:-1] + rest, times[1:], np.zeros(len(times) - 1), leak))
        blocks.append(BAND.kernels(times[:-1] + rest, times[1:], leak))
    rows, energies = zip(*blocks, strict=True)
    onto_range = np.kron(mixing @ np.linalg.pinv(mixing), np.eye(2 * len(BAND.omega)))
    return Problem(mixing, channels, block_diag(*rows) @ onto_range, np.concatenate(energies), rng)


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


@FEW
@given(problems())
def test_the_adjoint_identity_holds(problem):
    """<u, S* c> = <S u, c> in D, where the product samples u and the test integrates."""
    u, c = problem.signal(), problem.rng.normal(size=len(problem.energy))
    record = Record.of(problem.channels, BANDWIDTH, problem.mixing)
    everything = list(range(len(problem.channels)))
    S = record.operator(everything)
    sampled = -record.minus(lambda times: problem.sources(u, times)).samples(everything)
    adjoint = S.adjoint(c) @ problem.rows
    assert u @ adjoint == pytest.approx(sampled @ (c / problem.energy), abs=1e-8)
    assert_close(S(S.adjoint(c)), problem.rows @ adjoint, 1e-10)
    synthesised = record.sources(everything, S.adjoint(c), TIMES)
    assert_close(synthesised, problem.sources(adjoint), 1e-10)


@FEW
@given(problems())
def test_the_norm_is_the_largest_singular_value_and_at_most_one(problem):
    bounds = dense.bounds(problem.channels, BANDWIDTH, problem.mixing)
    assert bounds.norm == pytest.approx(np.linalg.norm(problem.rows.T / problem.energy**0.5, 2))
    assert 0 < bounds.gamma <= bounds.norm <= 1 + 1e-12


@FEW
@given(problems(), st.lists(st.floats(0.01, 1.99), min_size=2, max_size=8))
def test_the_error_never_grows_for_a_relaxation_between_0_and_2(problem, relaxations):
    x, first = problem.signal(), problem.signal()
    samples = problem.rows @ x
    actual = dense.iterate(
        problem.record(samples), BANDWIDTH, relaxation=relaxations, **problem.options(first)
    )
    expected = list(plain.pocs(problem.rows, problem.energy, samples, relaxations, first))
    # The norm is the whole line's, so each iterate is first tied to its coordinates.
    for estimate, u in zip(actual, expected, strict=True):
        assert_close(estimate.at(TIMES), problem.sources(u), 1e-9)
    assert (np.diff(np.linalg.norm([first, *expected] - x, axis=1)) < 0).all()


@pytest.mark.parametrize("method", ["pinv", "cg", "pocs"])
@FEW
@given(problems(densities=(0.4, 0.6), mixings=[MIXINGS[0], MIXINGS[-1]]))
def test_the_limit_is_the_pseudo_inverse_plus_the_unseen_part_of_the_first_estimate(
    method, problem
):
    samples, first = problem.rows @ problem.signal(), problem.signal()
    inverse = plain.pseudo_inverse(problem.rows, problem.energy)
    unseen = first - inverse @ (problem.rows @ first)
    assert np.linalg.norm(unseen) > 0.1 * np.linalg.norm(first)
    stop = {"tolerance": 1e-10} if method == "pocs" else {}
    estimate = dense.solve(
        problem.record(samples), BANDWIDTH, method=method, **stop, **problem.options(first)
    )
    assert_close(estimate.at(TIMES), problem.sources(inverse @ samples + unseen), 1e-7)


@FEW
@given(problems(densities=(0.4, 0.6), mixings=MIXINGS[:1]))
def test_the_best_relaxation_contracts_at_the_papers_rate(problem):
    record = problem.record(problem.rows @ problem.signal())
    bounds = dense.bounds(record, BANDWIDTH)
    strengths = np.linalg.svd(problem.rows.T / problem.energy**0.5, compute_uv=False)
    assert bounds.gamma == pytest.approx(strengths[-1])
    rate = np.abs(1 - bounds.relaxation * strengths**2).max()
    if bounds.relaxation < 1.9:
        assert rate == pytest.approx(np.ptp(strengths**2) / (strengths[[0, -1]] ** 2).sum())
    for estimate in dense.iterate(record, BANDWIDTH, relaxation=bounds.relaxation, iterations=5):
        assert estimate.residual <= rate**estimate.iteration


@FEW
@given(problems(densities=(3.0, 4.0)))
def test_noise_outside_the_range_has_no_effect(problem):
    weights = problem.energy**0.5
    directions, strengths, _ = np.linalg.svd(problem.rows / weights[:, None])
    outside = directions[:, np.count_nonzero(strengths > 1e-13) :]
    samples = problem.rows @ problem.signal()
    noise = weights * (outside @ problem.rng.normal(size=outside.shape[1]))
    noise *= 0.01 * np.linalg.norm(samples) / np.linalg.norm(noise)

    def both(**options):
        return [
            dense.solve(problem.record(s), BANDWIDTH, mixing=problem.mixing, **options).at(TIMES)
            for s in (samples + noise, samples)
        ]

    assert_close(*both(method="pocs", iterations=50, relaxation=1.5), 1e-10)
    # The limit takes the noise as a sign to trust less the weak directions, at the record's ends.
    assert_close(*(values[20:-20] for values in both(method="pinv")), 1e-3)
