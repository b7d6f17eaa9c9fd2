"""Finding the pulses that may be two which the samples do not separate. Times are in widths.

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
_MIN_ODDS = 0.1
_PROBE_DISTANCE = 0.4  # widths between the halves of the pair from which other distances are scaled
_DISTANCES = np.geomspace(1e-3, 1, 48)  # that are tried, as shares of `TrialTimes.reach`
_PROBE_STRIDE = 3  # every third pulse is probed at once, since those hardly share a sample
_SAME_HEIGHT = 0.15  # the share within which two heights count as the same
_SUMMED_HEIGHTS = 64  # heights whose sums are formed
_MIN_PULSES = 5  # pulses, under which their median says nothing of the shape


def possible_pairs(fit: PulseFit, trials: TrialTimes, is_reported: Mask) -> list[Doubt]:
    """Return a doubt for each reported pulse that may well be two."""
    if not len(fit.times):
        return []
    correlation, energy = _probe_splitting(fit)
    if len(correlation) >= _MIN_PULSES:  # what widens all pulses alike is the shape's error
        correlation = correlation - energy * np.median(correlation / energy)
    distances = _DISTANCES * trials.reach
    widening = (distances / _PROBE_DISTANCE) ** 2
    # The gain in log likelihood, for each pulse as a pair at each distance.
    gain = np.outer(correlation, widening) - np.outer(energy, widening**2) / 2
    sampling = fit.channel.sampling
    rate = len(fit.times) / (sampling.stop[-1] - sampling.start[0])
    # A strong pulse can fit so sharply that the best distance falls between two that are tried.
    best_widening = np.maximum(correlation, 0) / energy
    nearest = np.minimum(widening.searchsorted(best_widening), len(widening) - 1)
    is_tried = best_widening <= widening[-1]
    gain[is_tried, nearest[is_tried]] = (best_widening**2 * energy / 2)[is_tried]
    max_gain = gain.max(axis=1)
    weights = np.exp(gain - max_gain[:, None]) * np.gradient(distances)
    log_odds = max_gain + np.log(rate * weights.sum(axis=1) * _odds_of_a_sum(fit.heights))
    rms_distance = np.sqrt(weights @ distances**2 / weights.sum(axis=1))
    rows = np.column_stack([fit.times, rms_distance / 2, np.abs(fit.heights) / 2])
    return [Doubt(*row) for row in rows[is_reported & (log_odds > np.log(_MIN_ODDS))].tolist()]


def _probe_splitting(fit: PulseFit) -> tuple[Floats, Floats]:
    """Split each pulse into halves `_PROBE_DISTANCE` apart, and see how the samples change.

    Return for each pulse the correlation of that change with the whitened residual, and the
    change's own χ². Only the part of the change counts that no change of heights and times could
    make up for.
    """
    count, rows = len(fit.times), len(fit.values)
    shifted = [
        loops.pulse_columns(fit.channel.sampling, fit.times + sign * _PROBE_DISTANCE / 2)
        for sign in (-1, 1)
    ]
    correlation, energy = np.zeros((2, count))
    for offset in range(min(_PROBE_STRIDE, count)):
        amounts = np.zeros(2 * count)
        amounts[2 * offset :: 2 * _PROBE_STRIDE] = fit.heights[offset::_PROBE_STRIDE]
        split = sum(skyline.weighted_sum(halves, amounts / 2, rows) for halves in shifted)
        _, change = fit.response(split - skyline.weighted_sum(fit.columns, amounts, rows))
        # Each sample is counted towards the nearest of the pulses that were split.
        peaks = fit.times[offset::_PROBE_STRIDE] + fit.channel.shape.peak
        owner = ((peaks[1:] + peaks[:-1]) / 2).searchsorted(fit.channel.sampling.stop)
        correlation[offset::_PROBE_STRIDE] = np.bincount(
            owner, change * fit.white_residual, len(peaks)
        )
        energy[offset::_PROBE_STRIDE] = np.bincount(owner, change**2, len(peaks))
    return correlation, energy + 1e-12


def _odds_of_a_sum(heights: Floats) -> Floats:
    """Return how much commoner each height is among the sums of two than among the heights."""

    def share_alike(among: Floats) -> Floats:
        low, high = np.sort([heights * (1 - _SAME_HEIGHT), heights * (1 + _SAME_HEIGHT)], axis=0)
        among = np.sort(among)
        return np.asarray(
            (among.searchsorted(high, "right") - among.searchsorted(low)) / len(among)
        )

    subset = np.sort(heights)[:: len(heights) // _SUMMED_HEIGHTS + 1]
    # Each height is alike to itself, so the sums get one such count too.
    among_sums = share_alike(np.add.outer(subset, subset).ravel()) + 1 / len(heights)
    return among_sums / share_alike(heights)
