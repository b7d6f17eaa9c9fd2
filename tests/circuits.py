"""Circuits as they were built, and their events from `truth`. A Nyquist period is 1 s."""

from functools import cache

import numpy as np

from firmware_interface import Events, Waveform
from tests import truth
from tests.boards import profile

X = truth.Tones.random(0.5, peak=0.9, seed=4, top=0.9)
BUILT = {
    "iaf": {"threshold": 0.35, "bias": 1.6, "leak": 0.5, "refractory": 0.02},
    "bipolar": {
        "threshold": 0.05,
        "threshold_low": 0.04,
        "offset": 0.03,
        "leak": 0.2,
        "refractory": 0.004,
    },
    "asdm": {
        "threshold": 0.17,
        "bias": 1.5,
        "offset": -0.04,
        "leak": 0.2,
        "delay": 0.004,
        "delay_fall": 0.007,
    },
}


def nominal(kind, factor=1.2, **values):
    """Return a schematic's profile: no leak, offset or delay, and a threshold off by a factor."""
    keys = {"threshold": factor * BUILT[kind]["threshold"]}
    if kind != "bipolar":
        keys["bias"] = BUILT[kind]["bias"] / factor
    return profile(kind, **keys | values)


def edges(kind, x, periods, **changed):
    """Return the built circuit's event times for the input `x`, and their signs or None."""
    values = BUILT[kind] | changed
    if kind == "iaf":
        return truth.iaf_times(x, periods, **values), None
    return (truth.asdm_edges if kind == "asdm" else truth.bipolar_events)(x, periods, **values)


@cache
def exact(kind, periods=300):
    return edges(kind, X, periods)


def events(kind, jitter=0.0, seed=0):
    times, signs = exact(kind)
    return Events.from_times(
        times + np.random.default_rng(seed).normal(0, jitter, len(times)), signs
    )


def waveform(shift=0.0):
    time = np.arange(-5, 310, 1 / 10)
    return Waveform(time - shift, X(time))


def constant(level):
    return truth.Tones(np.array([[level, 1e-12, 0.0]]))
