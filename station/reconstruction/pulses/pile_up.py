"""Which pulses may be two that the samples do not part. Times are in widths of the shape.

Two close pulses look like one that is taller and slightly wider. The odds that a pulse is such a
pair are the product of three things: how often pulses at the record's rate come so close by chance,
how well each distance between the two fits the residual, and whether the pulse's height is more
like the sum of two others than like one.
"""

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.pulses import loops, skyline
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.untangling import Doubt

# The odds from which a pulse is doubted. Every pulse has some, and to allow for them all would
# leave no height known to better than a few per cent.
_LIKELY = 0.1
_PROBE = 0.4  # widths between the halves of the pair from which other distances are scaled
_DISTANCES = np.geomspace(1e-3, 1, 48)  # that are tried, as shares of `TrialTimes.reach`
_GROUPS = 3  # every third pulse is probed at once, since those hardly share a sample
_ALIKE = 0.15  # the share within which two heights count as the same
_COMPARED = 64  # heights whose sums are formed
_FEW = 5  # pulses, under which their median says nothing of the shape


def possible_pairs(fit: PulseFit, grid: TrialTimes, is_reported: Mask) -> list[Doubt]:
    """Return a doubt for each reported pulse that may well be two."""
    if not len(fit.times):
        return []
    pull, energy = _probed(fit)
    if len(pull) >= _FEW:  # what widens all pulses alike is the shape's error
        pull = pull - energy * np.median(pull / energy)
    distances = _DISTANCES * grid.reach
    widening = (distances / _PROBE) ** 2
    gain = np.outer(pull, widening) - np.outer(energy, widening**2) / 2
    sampling = fit.readings.sampling
    rate = len(fit.times) / (sampling.stop[-1] - sampling.start[0])
    # A strong pulse can fit so sharply that the best distance falls between two that are tried.
    best = np.maximum(pull, 0) / energy
    nearest = np.minimum(widening.searchsorted(best), len(widening) - 1)
    is_tried = best <= widening[-1]
    gain[is_tried, nearest[is_tried]] = (best**2 * energy / 2)[is_tried]
    top = gain.max(axis=1)
    weights = np.exp(gain - top[:, None]) * np.gradient(distances)
    log_odds = top + np.log(rate * weights.sum(axis=1) * _odds_of_a_sum(fit.heights))
    apart = np.sqrt(weights @ distances**2 / weights.sum(axis=1))
    rows = np.column_stack([fit.times, apart / 2, np.abs(fit.heights) / 2])
    return [Doubt(*row) for row in rows[is_reported & (log_odds > np.log(_LIKELY))].tolist()]


def _probed(fit: PulseFit) -> tuple[Floats, Floats]:
    """Return how the residual matches each pulse's parting by `_PROBE`, and that parting's χ².

    Only that part of it counts which no change of the heights and the times could make up for.
    """
    count, rows = len(fit.times), len(fit.values)
    shifted = [
        loops.pulse_columns(fit.readings.sampling, fit.times + way * _PROBE / 2) for way in (-1, 1)
    ]
    pull, energy = np.zeros((2, count))
    for group in range(min(_GROUPS, count)):
        amounts = np.zeros(2 * count)
        amounts[2 * group :: 2 * _GROUPS] = fit.heights[group::_GROUPS]
        parting = sum(skyline.combined(each, amounts / 2, rows) for each in shifted)
        left = fit.response(parting - skyline.combined(fit.columns, amounts, rows))[1]
        # Each sample belongs to the group's nearest pulse.
        peaks = fit.times[group::_GROUPS] + fit.readings.shape.peak
        owner = ((peaks[1:] + peaks[:-1]) / 2).searchsorted(fit.readings.sampling.stop)
        pull[group::_GROUPS] = np.bincount(owner, left * fit.white, len(peaks))
        energy[group::_GROUPS] = np.bincount(owner, left**2, len(peaks))
    return pull, energy + 1e-12


def _odds_of_a_sum(heights: Floats) -> Floats:
    """Return how much commoner each height is among the sums of two than among the heights."""

    def share_alike(among: Floats) -> Floats:
        low, high = np.sort([heights * (1 - _ALIKE), heights * (1 + _ALIKE)], axis=0)
        among = np.sort(among)
        return np.asarray(
            (among.searchsorted(high, "right") - among.searchsorted(low)) / len(among)
        )

    some = np.sort(heights)[:: len(heights) // _COMPARED + 1]
    # Each height is alike to itself, so the sums get one such count too.
    return (share_alike(np.add.outer(some, some).ravel()) + 1 / len(heights)) / share_alike(heights)
