"""Forms each value's error bar ``sigma``, and the tolerance up to which the value is valid.

**The method.** The limit is linear in the samples' values. So an error ``e`` in the samples moves
it by ``N⁻¹ Sᵀ W e``, where ``N`` is the matrix that `banded` has factored already. `draws` makes up
16 such errors at random, and puts them through that system. The mean square of the 16 results is
the variance at each cell. It follows the noise, the density and any misfit nearby, as far as each
of them reaches.

**The parts.** They are independent, so their variances add:

    sigma² = noise + misfit + disagreement + level + basis  (+ calibration)

- *noise*: white noise and jitter, whose sizes `noise` estimates from the residual. Where there is a
  prior, the same draws include a random signal that the prior allows. The part of it that the solve
  does not recover is the error that a lack of samples leaves.
- *misfit*: the errors of samples that stand out of that noise, and faults that may have passed
  unseen. `unexplained` gives their sizes.
- *disagreement*: what it would cost if, of channels that contradict each other, the one that would
  do most harm were wrong.
- *level*: the error of a level that is counted from all earlier events. The repair has worked it
  out in `repair.slips` or `repair.delta`.
- *basis*: the accuracy of the basis itself, which is the floor.

**The calibration's share** cannot be seen in the residual, so it is not part of the `ErrorBar` that
this module returns. It comes from the covariance ``C`` of the profile's keys, which a calibration
stores in the profile. With ``J`` the derivative of a sample's equation by those keys, taken at the
decoded input, the sample's error in volts has the variance ``J C Jᵀ``.
`reconstruction.calibration_error` takes the largest such error nearby. It adds what the calibration
left unexplained, and a term for inputs beyond the calibrated range. `decoders.calibrated` does this
for each channel, and carries the result from the channels to the sources. `decoders.group_output`
then adds its square to the sum above. That share has a tolerance of its own.

**Valid.** A value is valid if its error bar is within the tolerance. Where samples are lacking, the
noise may grow to ten times its usual size. The whole error may never pass half the signal's size.
`quick_excess` decides this with no draws, if the residual is only noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.engine import draws, prior
from station.reconstruction.engine.basis import BAND_EDGE
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.noise import ChannelErrors, KnownErrors, estimate_sample_errors
from station.reconstruction.engine.stretch import Stretch, Track

# An error of up to so many times the usual one is tolerated. Only a lack of samples costs 20 dB.
MAX_OVER_USUAL = 10.0
# As a share of the signal's rms. An error that is 70 dB under the signal is always tolerated.
NEGLIGIBLE_ERROR = 3e-4

_MIN_SIZE_OF_DRIVE = 0.2  # of the volts that drive a circuit; a smaller signal counts as this size
_MIN_SIZE_IN_STEPS = 4  # of a level-crossing board; a smaller signal counts as so many steps
_BASIS_ERROR = 2e-8  # as a share of the signal
# Times the usual misfit, which noise does not pass: 7 standard deviations, where it is doubled.
_MAX_NOISE_MISFIT = 100.0
_MAX_DENSE_NOISE_GAIN = 4.0  # the largest `Limit.noise_gain` among dense samples
_CREST_FACTOR = 2.0  # a wrong channel's error is a signal, whose peaks pass its rms by so much
_DISAGREEMENT_CELLS = 48  # over which the channels' disagreement is averaged


@dataclass(frozen=True)
class ErrorBar:
    """The standard deviation and its tolerance, both in volts and of the shape (source, cell)."""

    sigma: Floats
    tolerance: Floats


def error_bar(
    limit: Limit, to_sources: Floats, table: Floats, known: Sequence[KnownErrors]
) -> ErrorBar:
    """Return the error bar of the sources that a limit gives, without the calibration's share.

    Args:
        limit: The solution.
        to_sources: The matrix that takes its components to the sources.
        table: The `output_table` by which the sources are evaluated.
        known: What is known of each channel's errors besides the residual.
    """
    errors = estimate_sample_errors(limit, known)
    source_gains = np.sum(to_sources**2, axis=1, keepdims=True)  # from a component's variance
    noise = _noise_variance(limit, errors, to_sources, table)
    misfit = _misfit_variance(limit, errors, to_sources, table)
    disagreement = _disagreement_variance(limit, errors, to_sources)
    level = source_gains * level_variance(limit.stretch)
    beyond_noise = misfit + (disagreement + level)
    variance = noise + beyond_noise + source_gains * _BASIS_ERROR**2 * limit.power

    # The noise has a tolerance of its own only where samples may be lacking.
    growth = np.maximum(_largest_on_cells(limit, [channel.growth for channel in errors]), 1)
    may_lack_samples = limit.noise_gain[: limit.stretch.cell_count] > 0
    for_noise = source_gains * np.where(may_lack_samples, _tolerated_noise(limit, growth), np.inf)
    # The other parts are no lack of samples, so they count only against the signal's size.
    tolerated = np.minimum(for_noise + beyond_noise, source_gains * _max_variance(limit))
    return ErrorBar(np.sqrt(variance), np.sqrt(tolerated))


def quick_excess(limit: Limit, known: Sequence[KnownErrors]) -> Floats | None:
    """Return a bound on the error bar over its tolerance at each cell. Above 1 is not valid.

    The bound takes the noise for white, and needs no draws of the samples' errors. So a clean
    record does not pay for an error bar that nobody asked for.

    Returns:
        A single zero if the samples determine the signal throughout. None if a misfit or the kind
        of the noise could matter, so that the full `error_bar` is needed.
    """
    max_variance = _max_variance(limit)
    if limit.zones.has_holes and any(channel.fault_share for channel in known):
        return None
    if not (_has_only_small_misfits(limit, max_variance) or _has_only_noise(limit, max_variance)):
        return None
    if not len(limit.zones.undetermined):
        return np.zeros(1)
    tolerated = min(float(_tolerated_noise(limit, growth=1.0)), max_variance)
    return np.asarray(np.sqrt(limit.noise_gain * (limit.noise / (tolerated + 1e-300))))


def signal_size(limit: Limit) -> float:
    """Return the signal's rms, but at least each channel's `min_signal_size`.

    A value of which nothing is known may be off by so many volts.
    """
    rate = limit.stretch.axis.rate
    least_sizes = (min_signal_size(track, rate) for track in limit.stretch.tracks)
    return max(float(limit.power**0.5), *least_sizes)


def min_signal_size(track: Track, cell_rate: float) -> float:
    """Return the size in volts that a channel's signal counts as having, even if it is constant."""
    if len(track.samples) < 2:
        return 0.0
    if not track.train:
        # A lone pulse has little power, but its height is a size too.
        return float(np.ptp(track.samples.value)) / 4 if track.samples.points else 0.0
    encoder = track.train.encoder
    if encoder.thresholds:  # the volts that drive it put one charge into a typical interval
        return _MIN_SIZE_OF_DRIVE * encoder.charge * cell_rate / track.typical_step
    return max(
        _MIN_SIZE_OF_DRIVE * abs(encoder.full_scale), _MIN_SIZE_IN_STEPS * encoder.level_step
    )


def level_variance(stretch: Stretch) -> Floats:
    """Return at each cell the variance of a counted level, whose error shifts all values alike."""
    axis = stretch.axis
    variance = np.zeros(stretch.cell_count)
    for track in stretch.tracks:
        train = track.train
        if train and train.level_sigma.any():
            positions = axis.positions(train.time, train.origin)
            next_event = positions.searchsorted(np.arange(stretch.cell_count) + 1)
            variance += train.level_sigma[np.minimum(next_event, len(positions) - 1)] ** 2
    return variance


def _noise_variance(
    limit: Limit, errors: Sequence[ChannelErrors], to_sources: Floats, table: Floats
) -> Floats:
    """Return the variance that comes of the samples' noise, and of a lack of samples."""
    values = [draws.draw(channel.noise) for channel in errors]
    if limit.prior_choice is None:
        deviations = draws.solve(limit, values)
    else:
        signals = _draw_possible_signals(limit, limit.prior_choice)
        draws.add_samples(limit, values, signals, sign=1.0)
        deviations = draws.solve(limit, values)
        deviations -= signals
    variance = draws.output_variance(limit, deviations, to_sources, table)
    # 16 draws are few, so the geometric mean of three cells is taken.
    return np.exp(uniform_filter1d(np.log(variance + 1e-300), 3, axis=1))


def _draw_possible_signals(limit: Limit, choice: prior.PriorChoice) -> Floats:
    """Draw the coefficients of signals that the prior allows."""
    stretch = limit.stretch
    # The likeliest prior may assume less power than the samples allow. If a first estimate fits
    # them to within their noise, the signal lies that near to it. Otherwise it may have its full
    # power where the samples do not see it.
    if stretch.initial is not None and choice.level > prior.NOISY_LEVEL:
        min_power = limit.noise
    else:
        min_power = min(limit.power, stretch.initial_error)
    power = max(prior.variance_for(limit.noise, choice), min_power)
    signals = prior.draw_signals(
        stretch.axis.base, stretch.coefficient_count, stretch.components, choice.corner
    )
    return np.asarray(signals * power**0.5)


def _misfit_variance(
    limit: Limit, errors: Sequence[ChannelErrors], to_sources: Floats, table: Floats
) -> Floats:
    """Return the variance that comes of samples which may be wrong by more than their noise."""
    if not any(channel.misfit.sizes.any() for channel in errors):
        return np.zeros((len(to_sources), limit.stretch.cell_count))
    values = [draws.draw([channel.misfit]) for channel in errors]
    variance = draws.output_variance(limit, draws.solve(limit, values), to_sources, table)
    return maximum_filter1d(variance, 3, axis=1)  # it rings, and has zeros between the cells


def _disagreement_variance(
    limit: Limit, errors: Sequence[ChannelErrors], to_sources: Floats
) -> Floats:
    """Return the variance that comes of channels which contradict each other.

    Such a residual lies within the band. It cannot show which channel is wrong, so the one that
    would do most harm is assumed. Of an error in a channel with the gains ``g``, only the share
    ``1 - gᵀ g`` shows in its residual.
    """
    cell_count = limit.stretch.cell_count
    worst = np.zeros((len(to_sources), cell_count))
    for rows, gains, channel in zip(limit.rows, limit.stretch.gains, errors, strict=True):
        checked_share = 1 - float(gains @ gains)
        if checked_share > 1e-6 and len(channel.excess_slow_power):
            cells = rows.samples.stop.astype(np.int64)
            power = np.bincount(cells, channel.excess_slow_power, cell_count)
            power = np.maximum(uniform_filter1d(power, _DISAGREEMENT_CELLS), 0)
            power = maximum_filter1d(power, _DISAGREEMENT_CELLS)
            harm = (to_sources @ gains / checked_share) ** 2
            worst = np.maximum(worst, np.outer(harm, power))
    return _CREST_FACTOR**2 * worst


def _max_variance(limit: Limit) -> float:
    """Return the variance that no valid value may pass: that of half the signal's size."""
    return (signal_size(limit) / 2) ** 2


def _tolerated_noise(limit: Limit, growth: Floats | float) -> Floats:
    """Return the variance up to which noise is tolerated, given its `ChannelErrors.growth`."""
    # A leak or a long dead time raises the noise gain everywhere, which is no lack of samples.
    least_gain = limit.noise_gain[: limit.stretch.cell_count].min()
    usual_gain = min(max(least_gain, 1), MAX_OVER_USUAL**2)
    return np.maximum(
        MAX_OVER_USUAL**2 * usual_gain * limit.noise * growth, NEGLIGIBLE_ERROR**2 * limit.power
    )


def _has_only_small_misfits(limit: Limit, max_variance: float) -> bool:
    """Tell whether even the sample that fits worst has an error that is tolerated."""
    # A sample's error is its residual over its spare share, which the longest interval bounds.
    # Where that share is tiny, a lack of samples makes the values not valid anyway.
    longest_step = max(track.longest_step for track in limit.stretch.tracks)
    spare = max(1 - longest_step * 2 * BAND_EDGE, 1 / MAX_OVER_USUAL**2)
    return max(fit.worst for fit in limit.fits) < max_variance * spare**2


def _has_only_noise(limit: Limit, max_variance: float) -> bool:
    """Tell whether the residual is that of one channel's noise, and that noise is tolerated."""
    if len(limit.rows) > 1 or limit.zones.has_holes:
        return False
    (track,), (misfits,), (usual,) = limit.stretch.tracks, limit.misfits, limit.usual_misfits
    gain = _MAX_DENSE_NOISE_GAIN if limit.zones.dense_cells else MAX_OVER_USUAL
    if not max(limit.noise, usual) * gain < max_variance:
        return False
    ceiling = _MAX_NOISE_MISFIT * usual
    large = np.flatnonzero(~(misfits < ceiling))
    return bool((misfits[large] < ceiling * track.jitter_gains(large)).all())


def _largest_on_cells(limit: Limit, values: Sequence[Floats]) -> Floats:
    """Interpolate each channel's values from its samples to the cells, and return the largest."""
    cells = np.arange(limit.stretch.cell_count)
    curves = [
        np.interp(cells, rows.samples.stop, channel) if len(channel) else np.zeros(len(cells))
        for rows, channel in zip(limit.rows, values, strict=True)
    ]
    return np.asarray(np.max(curves, axis=0))
