"""Pulses of a known shape: events in, each pulse's time and height out.

The input is taken to be a slow baseline plus copies of one `shape`, each with a start and a height.
A channel's `readings` are linear in the heights, and their `noise` has a banded covariance. So one
Gauss-Newton step on all pulses together is a nearly banded system, which `loops` sets up and
`skyline` solves in linear time.

The `search` adds the best matches to the residual, round after round, and estimates the noise
anew each time. Where a misfit stays, `untangling` tries other readings of that place. `pile_up`
names the pulses that may still be two. `error_bars` then says how well each pulse is known, and
`finding` makes a `result` of all channels.
"""

from station.reconstruction.pulses.finding import find_pulses
from station.reconstruction.pulses.result import Pulses

__all__ = ["Pulses", "find_pulses"]
