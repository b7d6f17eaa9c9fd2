"""How rough a smooth signal is at each knot: the variance of its second difference there.

It is learned by MacKay's rule: the squared second differences nearby, over the share of them that
the samples, and not the prior, have set. Those shares also measure distance. With exact samples
they add up to one a sample, and with noisy ones to one for as many as it takes to see the signal.
"""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled

# Reaches, in such shares. A pulse that is as narrow as a sample needs the first. Where the samples
# resolve the signal that would only put kinks into it, and the second is used.
_NARROW, _WIDE = 0.1, 1.0
_USUAL = 8.0  # the reach of the usual roughness, which holds where a knot happens to be straight
_OVER_GEOMETRIC = 2.0  # a mean square, over the geometric mean of its smoothed squares
# A sample's squared miss over the squared second differences nearby. It is about 1 at a pulse that
# is one sample wide, and about this at one that is four wide.
_RESOLVED = 0.06
_RESOLVED_OVER = 2.0  # knots to each side


def narrowness(misses: Floats, squares: Floats) -> Floats:
    """Return at each knot how far the samples fail to resolve the signal, from 0 to 1.

    Both are squared volts, of a spline whose roughness is even.
    """
    ratio = _nearby(
        misses, squares + 1e-300, np.full(len(misses) - 1, 1 / (1 + 1 / _RESOLVED_OVER))
    )
    return np.asarray(1 - 1 / (1 + np.minimum(ratio / _RESOLVED, 1e9) ** 2))


def learned(squares: Floats, shown: Floats, narrow: Floats, least: float) -> Floats:
    """Return the roughness for squared second differences, of which a share was ``shown``."""
    steps = (shown[1:] + shown[:-1]) / 2

    def smoothed(sums: Floats, reach: float) -> Floats:
        """Two passes give a bell, whose top has no cusp."""
        keeps = reach / (reach + steps)
        return _nearby(shown * _nearby(sums, shown, keeps), shown, keeps)

    sharp = smoothed(squares, _NARROW) + least
    logs = _nearby(shown * np.log(sharp), shown, _USUAL / (_USUAL + steps))
    sharp = np.maximum(sharp, _OVER_GEOMETRIC * np.exp(logs))
    wide = smoothed(shown * sharp, _WIDE)
    return np.asarray(wide * np.exp(narrow * np.log(sharp / wide)))


@compiled
def _nearby(top: Floats, bottom: Floats, keeps: Floats) -> Floats:
    """Return the ratio of two sums about each knot. Each step ``keeps`` a share of a weight."""
    ratios, earlier = np.empty(len(top)), np.empty(len(top))
    ratios[0], earlier[0] = over, under = top[0], bottom[0]
    for k in range(len(keeps)):
        over, under = top[k + 1] + keeps[k] * over, bottom[k + 1] + keeps[k] * under
        ratios[k + 1], earlier[k + 1] = over, under
    ratios[-1] /= earlier[-1]
    over = under = 0.0
    for k in range(len(keeps) - 1, -1, -1):
        over, under = keeps[k] * (top[k + 1] + over), keeps[k] * (bottom[k + 1] + under)
        ratios[k] = (ratios[k] + over) / (earlier[k] + under)
    return ratios
