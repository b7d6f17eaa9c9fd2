"""Profiles with exact events from `truth`. The bandwidth is 0.5 Hz, so a Nyquist period is 1 s."""

from functools import cache

import numpy as np

from firmware_interface import Events, Profile
from tests import truth

TONES = truth.Tones.random(0.5)


def profile(kind, **values):
    return Profile.from_dict({"kind": kind, "bandwidth": 0.5, **values})


def flat_iaf_times(x, periods, density):
    """Return the spikes for no leak and a bias of 1: the times where ∫ (x + 1) is k / density."""
    wanted = np.arange(1, round(periods * density)) / density
    grid = np.arange(0, periods + 2, 1 / 8)
    times = np.interp(wanted, x.integral(0 * grid, grid, constant=1), grid)
    for _ in range(4):
        times -= (x.integral(0 * times, times, constant=1) - wanted) / (x(times) + 1)
    return times


@cache
def encoded(kind, periods=1500, density=3.0):
    """Return the events and the profile of a board whose input is `TONES`."""
    signs = None
    if kind == "iaf":
        values = {"threshold": 1 / density, "bias": 1}
        times = flat_iaf_times(TONES, periods, density)
    elif kind == "leaky iaf":
        values = {"threshold": 0.6 / density, "bias": 1, "leak": 1.5, "refractory": 0.03}
        times = truth.iaf_times(TONES, periods, **values)
    elif kind == "bipolar":
        values = {"threshold": 0.55 / density, "threshold_low": 0.2, "offset": 0.6, "leak": 0.1}
        times, signs = truth.bipolar_events(TONES, periods, **values)
    else:
        values = {"threshold": 0.43 / density, "bias": 1, "offset": 0.03, "leak": 0.3}
        values |= {"delay": 0.01, "delay_fall": 0.02}
        times, signs = truth.asdm_edges(TONES, periods, **values)
    return Events.from_times(times, signs), profile(kind.split()[-1], **values)


def rounded(events, tick):
    return Events.from_ticks(np.rint(events.times / tick).astype(int), tick, events.polarity)


def inner_snr(result, x=TONES, ends=20):
    """Return the SNR of a result, without so many Nyquist periods at each end."""
    inner = result.between(result.time[0] + ends, result.time[-1] - ends)
    return truth.snr_db(x(inner.time), inner.value)
