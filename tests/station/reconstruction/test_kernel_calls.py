"""A kernel gives the same values whether or not it can be called for many intervals at once."""

import math

import numpy as np
import pytest

from station.reconstruction.kernel_calls import kernel_values

NUMBERS = np.random.default_rng(0).permutation(100)
TIMES = NUMBERS[:, None] + np.linspace(0.1, 0.9, 5)
GAINS = np.random.default_rng(1).uniform(1, 2, (100, 2))
RARE = int(NUMBERS[7])  # an interval that is neither the first, the middle one nor the last


def in_place(t, k):
    t -= k
    return t


FORMULAS = {
    "a constant": lambda t, k: 2,
    "a gain": lambda t, k: GAINS[k, 0],
    "a leak": lambda t, k: np.exp(k - t),
    "a step": lambda t, k: np.where(t - k < 0.5, 1, -1),
    "in place": in_place,
}
OTHERS = {
    "about its mean": lambda t, k: t - t.mean(),
    "a rare branch on a time": lambda t, k: 2.0 if RARE < t[0] < RARE + 1 else 1.0,
    "a rare branch on all times": lambda t, k: 2.0 if np.all(np.floor(t) == RARE) else 1.0,
    "a rare branch on an array": lambda t, k: 1.0 + (RARE < np.asarray(t).min() < RARE + 1),
    "a rare branch on the number": lambda t, k: 2.0 if k == RARE else 1.0,
    "a sum over its row": lambda t, k: GAINS[k].sum() * t,
    "the math module": lambda t, k: t * math.cos(k),
}


@pytest.mark.parametrize("name", FORMULAS | OTHERS)
def test_the_values_are_those_of_a_call_for_each_interval(name):
    kernel, calls = (FORMULAS | OTHERS)[name], []

    def counted(t, k):
        calls.append(k)
        return kernel(t, k)

    expected = [kernel(t.copy(), int(k)) + 0 * t for t, k in zip(TIMES, NUMBERS, strict=True)]
    assert kernel_values(counted, TIMES, NUMBERS) == pytest.approx(np.array(expected), rel=1e-13)
    assert (len(calls) < 10) == (name in FORMULAS)
