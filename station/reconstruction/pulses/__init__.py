"""Finding pulses of a known shape: events go in, and each pulse's time and height come out.

The input is taken to be a slow baseline plus copies of one shape, each with a time and a height.
Inside this package, times are counted in *widths* of the shape (see `Shape`). χ² is the sum of the
squared residuals after *whitening*, which mixes the samples so that their noise is independent and
has a variance of one. A pulse must lower χ² by more than noise would, which is its *price*.

In reading order:

- `finding` has `find_pulses`, which takes each channel through the steps below. `result` has the
  `Pulses` that it returns, and `channel_warnings` has its warnings.
- `shape` prepares the shape, and `channel` turns one channel's events into equations on pulses.
- `fit` has the `PulseFit`, the state that all steps pass on. `noise` estimates its noise.
- `search` adds the best matches to the residual, round after round.
- `untangling` tries other hypotheses wherever a misfit stays.
- `pile_up` finds the pulses that may still be two.
- `error_bars` works out how well each pulse is known.

The noise has a banded covariance, so a Gauss-Newton step on all pulses together is a nearly banded
system. `loops` sets that system up, and `skyline` solves it in linear time.
"""

from station.reconstruction.pulses.finding import find_pulses
from station.reconstruction.pulses.result import Pulses

__all__ = ["Pulses", "find_pulses"]
