"""Where the input has passed the one that stops the circuit.

The integrator then runs the wrong way and may meet a rail, so its interval gives no equation.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.rows import values_at
from station.reconstruction.repair.thresholds import NEAR_THE_RAIL, SLOW, STALL

_ENDS = 4  # cells at each end of an interval, in which the samples around it show the signal
_FROM_AN_END = np.linspace(0, 1, 9) ** 2  # shares of those at which it is looked at


def beyond_range(limit: Limit, channel: int) -> Ints:
    """Return the long samples in which the signal passes the input that stops the circuit."""
    track = limit.stretch.tracks[channel]
    if not (track.train and (idle_rate := track.train.encoder.idle_rate)):
        return np.zeros(0, np.int64)
    slow = SLOW * limit.stretch.axis.rate / idle_rate
    if track.longest <= slow:
        return np.zeros(0, np.int64)
    start, stop = track.samples.start, track.samples.stop
    long = np.flatnonzero(stop - start > slow * track.train.encoder.span)
    return long[_load(limit, channel, start[long], stop[long], leak_helps=True) > 1]


def overloaded(limit: Limit, channel: int, first: Ints, last: Ints) -> Mask:
    """Tell for each run that was left out, from event ``first`` to ``last``, if it is overload."""
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    if not (idle_rate := train.encoder.idle_rate):
        return np.zeros(len(first), bool)
    time = train.time
    start, stop = (axis.positions(time[ends], train.origin) for ends in (first, last))
    load = _load(limit, channel, start, stop, leak_helps=False)
    before, after = np.maximum(first - 2, 0), np.minimum(last + 2, len(time) - 1)
    inside = time[last] - time[first]
    around = time[after] - time[before] - inside
    slows_down = around * idle_rate > SLOW * (after - before - last + first)
    # A steep input is seen only on its way to the rail before a long silence.
    stops = (inside * idle_rate > STALL * (last - first)) & (load > 1 - 1 / SLOW)
    stops |= train.encoder.clocked & (inside * idle_rate > STALL * (last - first))
    is_slow = inside * idle_rate > SLOW / 2 * (last - first + 1)
    return np.asarray(
        (is_slow & (load > NEAR_THE_RAIL)) | (slows_down & (inside * idle_rate > STALL)) | stops
    )


def _load(limit: Limit, channel: int, start: Floats, stop: Floats, leak_helps: bool) -> Floats:
    """Return how near the signal comes in each span to the input that stops the circuit, at 1.

    A leak stops the circuit before the input cancels the bias. With ``leak_helps`` the load is 1
    only at the latter, since until then the integrator stays off its rail.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    if not len(start):
        return np.zeros(0)
    encoder, span = train.encoder, limit.stretch.span
    reach = np.minimum((stop - start) / 2, _ENDS)[:, None] * _FROM_AN_END
    positions = np.concatenate([start[:, None] + reach, stop[:, None] - reach])
    positions = np.minimum(np.maximum(positions, 0), span - 1e-6).ravel()
    volts = values_at(positions, limit.input_of(channel))
    leaked = getattr(encoder, "leak", 0.0) * max(encoder.thresholds, default=0.0)
    low, high = np.add(encoder.input_range, [-leaked, leaked] if leak_helps else 0.0)
    volts = encoder.bent(volts)
    rest = (low + high) / 2 if encoder.clocked else 0.0  # a carrier's range may lie anywhere
    volts, low, high = volts - rest, low - rest, high - rest
    load = np.maximum(volts / min(low, -1e-12), volts / max(high, 1e-12))
    if not leak_helps:  # in a hole, only the part that is known counts
        near = np.flatnonzero(load > 1 - 1 / SLOW)  # a smaller load is never asked about
        error = np.sqrt(limit.variance_at(positions[near]) * limit.noise)
        load[near] *= error < (1 - NEAR_THE_RAIL) * encoder.full_scale
    return np.asarray(load.reshape(2, len(start), -1).max(axis=(0, 2)))
