"""Faults of a real comparator, applied to exact events, and circuits whose integrator has rails."""

import numpy as np

from station import Events


def places(events, share, rng):
    """Return the sorted indices of a random share of the events, away from the record's ends."""
    count = max(round(share * len(events)), 1)
    return np.sort(rng.choice(np.arange(100, len(events) - 100), count, replace=False))


def missed(events, share, rng, run=1):
    """Return the events without a share of them, which is dropped in runs of this length."""
    kept = np.ones(len(events), bool)
    kept[np.add.outer(places(events, share / run, rng), np.arange(run)).ravel()] = False
    return events.select(kept)


def added(events, at, fractions):
    """Add edges at these fractions of the intervals that start at the indices ``at``.

    Each added edge flips the pin.
    """
    where, nth = np.repeat(at, fractions.shape[1]), np.tile(np.arange(fractions.shape[1]), len(at))
    ticks = events.ticks[where] + (fractions.ravel() * np.diff(events.ticks)[where]).astype(int)
    signs = events.polarity
    if signs is not None:
        signs = np.insert(signs, where + 1, -signs[where] * (-1) ** nth)
    return Events.from_ticks(np.insert(events.ticks, where + 1, ticks), events.tick, signs)


def bounce(events, share, rng, edges=1):
    """Add so many edges just after a share of the events, as a chattering comparator does."""
    at = places(events, share, rng)
    return added(events, at, np.cumsum(rng.uniform(0.005, 0.05, (len(at), edges)), axis=1))


def stray(events, share, rng, edges=1):
    """Add so many edges anywhere within a share of the intervals."""
    at = places(events, share, rng)
    return added(events, at, np.sort(rng.uniform(0.02, 0.98, (len(at), edges)), axis=1))


def railed_iaf_times(x, periods, threshold, steps=400):
    """Return the spikes of a circuit with a bias of 1, whose integrator cannot go below zero."""
    t = np.arange(periods * steps) / steps
    total = x.integral(0 * t, t, constant=1)
    fired, floor, times = 0.0, 0.0, []
    for k in range(1, len(t)):
        floor = min(floor, total[k] - fired)
        if total[k] - fired - floor >= threshold:
            fired += floor + threshold
            times.append(np.interp(fired, total[k - 1 : k + 1], t[k - 1 : k + 1]))
            floor = 0.0
    return np.array(times)
