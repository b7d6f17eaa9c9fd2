"""Each value's error bar, and the largest one at which it is valid.

The samples' errors are drawn many times, and put through the very system that gave the values. So
the error bar follows the noise, the density and any misfit nearby, as far as each of them reaches.
A draw of the prior adds what the samples leave open.

A value is valid if its error bar is within the tolerance. That is ten times the error bar that is
usual nearby, but never more than half the signal's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.engine import draws, prior
from station.reconstruction.engine.basis import BAND_EDGE
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.noise import ChannelErrors, Known, sample_errors
from station.reconstruction.engine.stretch import Stretch, Track

OVER_USUAL = 10.0  # 20 dB, which only a lack of samples costs
EXACT = 3e-4  # of the signal's size: an error 70 dB under it is always tolerated
_SMALLEST_SIGNAL = 0.2  # of the volts that drive a circuit; a smaller one counts as this
_FEWEST_LEVELS = 4  # steps of a level-crossing board; a smaller signal counts as so many
_BASIS = 2e-8  # the basis's own error, as a share of the signal
_NOISE_PEAKS = 100.0  # times the usual misfit: 7 standard deviations, where the noise is doubled
_DENSE_GAIN = 4.0  # the most variance that noise of unit density gives among dense samples
_CREST = 2.0  # a wrong channel's error is a signal, whose peaks pass its mean size by so much
_NEARBY = 48  # cells over which the signal's power and the channels' disagreement are averaged


@dataclass(frozen=True)
class ErrorBar:
    """The standard deviation and its tolerance in volts, with the shape (source, cell)."""

    sigma: Floats
    tolerance: Floats


def signal_size(limit: Limit) -> float:
    """Return the volts by which a value may be off if nothing is known of it."""
    rate = limit.stretch.axis.rate
    return max(float(limit.power**0.5), *(least_size(each, rate) for each in limit.stretch.tracks))


def least_size(track: Track, cell_rate: float) -> float:
    """Return the size that a channel's signal counts as having, even if it is constant."""
    if len(track.samples) < 2:
        return 0.0
    if not track.train:  # a lone pulse has little power, but its height is a size too
        return float(np.ptp(track.samples.value)) / 4 if track.samples.points else 0.0
    encoder = track.train.encoder
    if encoder.thresholds:
        return _SMALLEST_SIGNAL * encoder.charge * cell_rate / track.typical_step
    return max(_SMALLEST_SIGNAL * abs(encoder.full_scale), _FEWEST_LEVELS * encoder.level_step)


def quick_excess(limit: Limit, known: Sequence[Known]) -> Floats | None:
    """Return a bound on the error bar over its tolerance at each cell, if the residual is noise.

    The bound takes the noise for white, and needs no draws. So a clean record does not pay for an
    error bar that nobody asked for. It is one number if the samples keep up throughout, and None if
    a misfit or the noise's kind could matter.
    """
    stretch, largest = limit.stretch, (signal_size(limit) / 2) ** 2
    if limit.zones.has_holes and any(each.fault_share for each in known):
        return None
    worst = max(each.worst for each in limit.fits)
    usual = max(limit.noise, *limit.usual_misfits)
    # A sample's error can pass its residual by the share of it that the others cannot check.
    # Where that share is smaller still, a lack of samples makes the values not valid anyway.
    spare = max(1 - max(track.longest for track in stretch.tracks) * 2 * BAND_EDGE, 0.0)
    is_small = worst < largest * max(spare, 1 / OVER_USUAL**2) ** 2
    gain = _DENSE_GAIN if limit.zones.free else OVER_USUAL
    if not (is_small or (usual * gain < largest and _is_noise(limit))):
        return None
    if not len(limit.zones.left_open):
        return np.zeros(1)
    tolerance = min(float(_tolerance(limit, 1.0)), largest)
    return np.asarray(np.sqrt(limit.open_variance * (limit.noise / (tolerance + 1e-300))))


def _is_noise(limit: Limit) -> bool:
    """Tell whether the samples check each other, and leave no more residual than noise would."""
    if len(limit.rows) > 1 or limit.zones.has_holes:
        return False
    (track,), (fit,), most = limit.stretch.tracks, limit.fits, _NOISE_PEAKS * limit.usual_misfits[0]
    large = np.flatnonzero(~(fit.misfits < most))
    return bool((fit.misfits[large] < most * track.jitter_gains(large)).all())


def error_bar(limit: Limit, to_sources: Floats, table: Floats, known: Sequence[Known]) -> ErrorBar:
    """Work out the error bar of the sources that a limit gives.

    Args:
        limit: The solution.
        to_sources: The matrix from its components to the sources.
        table: The `output_table` by which they are evaluated.
        known: What is known of each channel's errors besides the residual.
    """
    errors = sample_errors(limit, known)
    signals = _possible_signals(limit)
    values = [draws.drawn(each.noise) for each in errors]
    if signals is not None:
        draws.add_samples(limit, values, signals, 1.0)
    off = draws.solved(limit, values)
    if signals is not None:
        off -= signals
    noise = draws.variance(limit, off, to_sources, table)
    noise = np.exp(uniform_filter1d(np.log(noise + 1e-300), 3, axis=1))  # 16 draws are few
    misfit = np.zeros_like(noise)
    if any(each.misfit.sizes.any() for each in errors):
        values = [draws.drawn([each.misfit]) for each in errors]
        misfit = draws.variance(limit, draws.solved(limit, values), to_sources, table)
        misfit = maximum_filter1d(misfit, 3, axis=1)  # it rings, and has zeros between the cells
    gains = np.sum(to_sources**2, axis=1, keepdims=True)
    misfit += _disagreement(limit, errors, to_sources) + gains * level_variance(limit.stretch)

    growth = np.maximum(_on_cells(limit, [each.growth for each in errors]), 1)
    # Where no sample is lacking, only the signal's size limits the error.
    lacking = limit.open_variance[: limit.stretch.span] > 0
    tolerance = gains * np.where(lacking, _tolerance(limit, growth), np.inf)
    # A misfit is no lack of samples, so it counts only against the signal's size.
    tolerance = np.minimum(tolerance + misfit, gains * (signal_size(limit) / 2) ** 2)
    variance = noise + misfit + gains * _BASIS**2 * limit.power
    return ErrorBar(np.sqrt(variance), np.sqrt(tolerance))


def _possible_signals(limit: Limit) -> Floats | None:
    """Draw signals that the prior allows, to see how much of them the samples miss."""
    if limit.model is None:
        return None
    stretch, (level, corner) = limit.stretch, limit.model
    # The likeliest prior may say less than the samples allow. Where a first estimate fits them to
    # within their noise, the signal lies that near to it. Otherwise it may have all of its power.
    near_the_estimate = stretch.initial is not None and level > prior.NOISY
    least = limit.noise if near_the_estimate else min(limit.power, stretch.initial_error)
    power = max(prior.variance_for(limit.noise, level, corner), least)
    signals = prior.draws(stretch.axis.base, stretch.size, stretch.components, corner)
    return np.asarray(signals * power**0.5)


def _disagreement(limit: Limit, errors: Sequence[ChannelErrors], to_sources: Floats) -> Floats:
    """Return the variance that comes of channels which tell of different signals.

    Such a residual lies within the band. It cannot show which channel is wrong, so the one that
    would do most harm is assumed.
    """
    worst = np.zeros((len(to_sources), limit.stretch.span))
    for channel, (gains, each) in enumerate(zip(limit.stretch.gains, errors, strict=True)):
        if (checked := 1 - float(gains @ gains)) > 1e-6 and len(each.unexplained):
            stops = limit.rows[channel].samples.stop.astype(np.int64)
            power = np.bincount(stops, each.unexplained, limit.stretch.span)
            power = maximum_filter1d(np.maximum(uniform_filter1d(power, _NEARBY), 0), _NEARBY)
            worst = np.maximum(worst, np.outer((to_sources @ gains / checked) ** 2, power))
    return _CREST**2 * worst


def level_variance(stretch: Stretch) -> Floats:
    """Return at each cell the variance of a counted level, which shifts all values alike."""
    axis, variance = stretch.axis, np.zeros(stretch.span)
    for track in stretch.tracks:
        if (train := track.train) and train.level_sigma.any():
            positions = axis.positions(train.time, train.origin)
            later = np.minimum(
                positions.searchsorted(np.arange(len(variance)) + 1), len(positions) - 1
            )
            variance += train.level_sigma[later] ** 2
    return variance


def _tolerance(limit: Limit, growth: Floats | float) -> Floats:
    """Return the variance up to which noise is tolerated, where it has grown by these factors."""
    # A leak or a long rest makes the noise larger everywhere.
    variance = limit.open_variance[: limit.stretch.span]
    gain = min(max(variance.min(), 1), OVER_USUAL**2)
    return np.maximum(OVER_USUAL**2 * gain * limit.noise * growth, EXACT**2 * limit.power)


def _on_cells(limit: Limit, values: Sequence[Floats]) -> Floats:
    """Return at each cell the largest of some values that each channel's samples have."""
    cells = np.arange(limit.stretch.span)
    curves = [
        np.interp(cells, rows.samples.stop, each) if len(each) else 0.0 * cells
        for rows, each in zip(limit.rows, values, strict=True)
    ]
    return np.asarray(np.max(curves, axis=0))
