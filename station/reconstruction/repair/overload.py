"""Finds where the input has passed the value that stops the circuit.

The integrator then runs the wrong way and may meet a rail, so that interval gives no equation. The
*load* is the input as a share of the value that stops the circuit, so an overload is a load over 1.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.rows import values_at
from station.reconstruction.repair.splicing import surroundings
from station.reconstruction.repair.thresholds import NEAR_THE_RAIL, SLOW_INTERVAL, STALLED_INTERVAL

# Within a long interval the signal is known only near the ends, where other samples show it. It is
# looked at in so many cells from each end, and most closely next to the end.
_KNOWN_CELLS = 4
_PROBES = np.linspace(0, 1, 9) ** 2  # as shares of those cells
_SLOW_LOAD = 1 - 1 / SLOW_INTERVAL  # the mean load in an interval that is slow


def samples_beyond_range(limit: Limit, channel: int) -> Ints:
    """Return the indices of a channel's long samples in which the load passes 1."""
    track = limit.stretch.tracks[channel]
    encoder = track.train.encoder if track.train else None
    if encoder is None or not encoder.idle_rate:
        return np.zeros(0, np.int64)
    slow_cells = SLOW_INTERVAL * limit.stretch.axis.rate / encoder.idle_rate
    if track.longest_step <= slow_cells:
        return np.zeros(0, np.int64)
    start, stop = track.samples.start, track.samples.stop
    long = np.flatnonzero(stop - start > slow_cells * encoder.intervals_per_sample)
    return long[_peak_load(limit, channel, start[long], stop[long], in_a_hole=False) > 1]


def are_overloads(limit: Limit, channel: int, first: Ints, last: Ints) -> Mask:
    """Tell for each hole, from event ``first`` to event ``last``, whether it is an overload."""
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    idle_rate = train.encoder.idle_rate
    if not idle_rate:
        return np.zeros(len(first), bool)
    start = axis.positions(train.time[first], train.origin)
    stop = axis.positions(train.time[last], train.origin)
    load = _peak_load(limit, channel, start, stop, in_a_hole=True)
    length = (train.time[last] - train.time[first]) * idle_rate  # in idle intervals
    count = last - first
    seconds_beside, count_beside = surroundings(train, first, last)

    is_slow_near_the_rail = (length > SLOW_INTERVAL / 2 * (count + 1)) & (load > NEAR_THE_RAIL)
    is_slow_beside = seconds_beside * idle_rate > SLOW_INTERVAL * count_beside
    slows_to_a_stall = is_slow_beside & (length > STALLED_INTERVAL)
    # A steep input is seen only on its way to the rail, before a long silence.
    stalls = length > STALLED_INTERVAL * count
    if not train.encoder.clocked:
        stalls &= load > _SLOW_LOAD
    return np.asarray(is_slow_near_the_rail | slows_to_a_stall | stalls)


def _peak_load(limit: Limit, channel: int, start: Floats, stop: Floats, in_a_hole: bool) -> Floats:
    """Return the largest load near the ends of each interval between two positions.

    A leak stops the circuit before the input cancels the bias, but until then the integrator stays
    off its rail, and a sample still holds. So for a sample, a load of 1 is the input that cancels
    the bias. With ``in_a_hole``, a load of 1 is the input that stops the circuit, and the signal
    counts only where its error is small.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    if not len(start):
        return np.zeros(0)
    encoder = train.encoder
    depths = np.minimum((stop - start) / 2, _KNOWN_CELLS)[:, None] * _PROBES
    positions = np.concatenate([start[:, None] + depths, stop[:, None] - depths])
    positions = np.minimum(np.maximum(positions, 0), limit.stretch.cell_count - 1e-6).ravel()
    volts = encoder.apply_curve(values_at(positions, limit.input_of(channel)))

    low, high = encoder.input_range
    if not in_a_hole:
        leaked = getattr(encoder, "leak", 0.0) * max(encoder.thresholds, default=0.0)
        low, high = low - leaked, high + leaked
    centre = (low + high) / 2 if encoder.clocked else 0.0  # a carrier's range may lie anywhere
    volts, low, high = volts - centre, low - centre, high - centre
    load = np.maximum(volts / min(low, -1e-12), volts / max(high, 1e-12))
    if in_a_hole:
        large = np.flatnonzero(load > _SLOW_LOAD)  # a smaller load decides nothing
        error = np.sqrt(limit.noise_gain_at(positions[large]) * limit.noise)
        is_known = error < (1 - NEAR_THE_RAIL) * encoder.full_scale
        load[large[~is_known]] = 0.0
    return np.asarray(load.reshape(2, len(start), -1).max(axis=(0, 2)))
