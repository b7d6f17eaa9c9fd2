"""How rough a smooth signal is at each knot: the variance of its second difference there.

It is learned by MacKay's rule: the sum of the squared second differences nearby, over the sum of
their *determined shares*. That is the share of each which the samples have set, and not the prior.

The determined shares also measure distance. With exact samples they add up to one for each sample.
With noisy samples they add up to one for as many as it takes to see the signal.
"""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled

# How far the roughness is averaged, in determined shares.
_NARROW_REACH = 0.1  # for a pulse that is as narrow as a sample
_WIDE_REACH = 1.0  # where the samples resolve the signal, and the narrow one would only add kinks
_FLOOR_REACH = 8.0  # for the usual roughness, which holds where a knot happens to be straight
_OVER_GEOMETRIC = 2.0  # a mean square, over the geometric mean of its smoothed squares
# A sample's squared miss over the squared second differences nearby. It is about 1 at a pulse that
# is one sample wide, and about this at one that is four wide.
_RESOLVED_RATIO = 0.06
_RESOLVED_KNOTS = 2.0  # knots to each side


def narrowness(misses: Floats, squares: Floats) -> Floats:
    """Return at each knot how far the samples fail to resolve the signal, from 0 to 1.

    ``misses`` has the squared misses, and ``squares`` the squared second differences, of a spline
    whose roughness is the same everywhere. Both are given at the knots.
    """
    decays = np.full(len(misses) - 1, 1 / (1 + 1 / _RESOLVED_KNOTS))
    ratio = _local_ratio(misses, squares + 1e-300, decays)
    return np.asarray(1 - 1 / (1 + np.minimum(ratio / _RESOLVED_RATIO, 1e9) ** 2))


def learn_roughness(
    squares: Floats, determined: Floats, narrow: Floats, min_roughness: float
) -> Floats:
    """Return the roughness at each knot.

    Args:
        squares: The squared second differences of the last fit.
        determined: The determined share of each.
        narrow: The `narrowness`, which blends between the narrow and the wide average.
        min_roughness: A floor for the result.
    """
    distances = (determined[1:] + determined[:-1]) / 2

    def smoothed(sums: Floats, reach: float) -> Floats:
        """Average twice, which gives a bell whose top has no cusp."""
        decays = reach / (reach + distances)
        return _local_ratio(determined * _local_ratio(sums, determined, decays), determined, decays)

    sharp = smoothed(squares, _NARROW_REACH) + min_roughness
    logs = _local_ratio(
        determined * np.log(sharp), determined, _FLOOR_REACH / (_FLOOR_REACH + distances)
    )
    sharp = np.maximum(sharp, _OVER_GEOMETRIC * np.exp(logs))
    wide = smoothed(determined * sharp, _WIDE_REACH)
    return np.asarray(wide * np.exp(narrow * np.log(sharp / wide)))


@compiled
def _local_ratio(top: Floats, bottom: Floats, decays: Floats) -> Floats:
    """Return at each knot the ratio of two sums, whose weights fall off to both sides.

    From knot ``k`` to ``k + 1``, a weight shrinks by the factor ``decays[k]``.
    """
    # The forward pass sums up to each knot. It keeps the sums of `top` in `ratios` meanwhile.
    ratios, bottom_sums = np.empty(len(top)), np.empty(len(top))
    top_sum, bottom_sum = top[0], bottom[0]
    ratios[0], bottom_sums[0] = top_sum, bottom_sum
    for k in range(len(decays)):
        top_sum = top[k + 1] + decays[k] * top_sum
        bottom_sum = bottom[k + 1] + decays[k] * bottom_sum
        ratios[k + 1], bottom_sums[k + 1] = top_sum, bottom_sum
    ratios[-1] /= bottom_sums[-1]
    # The backward pass adds what lies after each knot.
    top_sum = bottom_sum = 0.0
    for k in range(len(decays) - 1, -1, -1):
        top_sum = decays[k] * (top[k + 1] + top_sum)
        bottom_sum = decays[k] * (bottom[k + 1] + bottom_sum)
        ratios[k] = (ratios[k] + top_sum) / (bottom_sums[k] + bottom_sum)
    return ratios
