"""Prepares a stretch's equations for one linear solve.

A circuit that is not linear, or channels with unequal filters, take several *passes*. Each pass
linearises the equations at the solution of the pass before.

A prior pulls the solution towards zero. So the signal that is *expected* with no samples, which is
the mean and any first estimate, is taken off the samples' values. The system is solved for the
rest, and the expected signal is added again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.engine import pocs, row_loops
from station.reconstruction.engine.basis import BAND_EDGE
from station.reconstruction.engine.prior import Prior, PriorChoice, prior
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Stretch, seen_by
from station.reconstruction.engine.zones import Zones

_GAUSS_NEWTON_PASSES = 3  # for a circuit that is not linear
_NARROW_PRIOR = 32  # taps
# From this level on, which is an SNR of about 85 dB, a narrow prior costs under 0.3 dB where the
# samples are dense.
_NARROW_FROM_LEVEL = -17


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The equations of one pass.

    Attributes:
        rows: Each channel's linear equations.
        power: The signal's variance in volts squared, as far as the samples alone show it.
        expected: The coefficients of the expected signal, or None if no zone has a prior.
        values: Each channel's values, less its samples of the expected signal.
    """

    stretch: Stretch
    zones: Zones
    rows: Sequence[Rows]
    power: float
    expected: Floats | None
    values: Sequence[Floats]

    @classmethod
    def of(
        cls, stretch: Stretch, zones: Zones, rows: Sequence[Rows], min_power: float
    ) -> LinearProblem:
        mean, power = _mean_and_variance(rows, stretch.gains)
        if len(zones.with_prior):
            expected, values = _subtract_expected(stretch, rows, mean)
        else:
            expected, values = None, [channel.value for channel in rows]
        return cls(stretch, zones, rows, max(power, min_power), expected, values)

    @property
    def degrees_of_freedom(self) -> int:
        """The number of samples, less those that the cells with no prior use up."""
        sample_count = sum(channel.count for channel in self.rows)
        return max(sample_count - self.zones.dense_cells * self.stretch.components, 1)

    def prior_for(self, choice: PriorChoice) -> Prior:
        """Return the chosen prior, no wider than the samples and their noise call for."""
        zones = self.zones
        is_easy = zones.dense_cells and not zones.has_holes and choice.level >= _NARROW_FROM_LEVEL
        width = _NARROW_PRIOR if is_easy else _full_prior_width(self.stretch)
        return prior(choice.level, choice.corner, width)


def plain_rows(stretch: Stretch) -> list[Rows]:
    """Return each channel's equations, with no weight on samples too long for the matrix."""
    width = _full_prior_width(stretch)
    return [Rows.of(track.samples).without_wider_than(width) for track in stretch.tracks]


def pass_count(stretch: Stretch) -> int:
    """Return how many times a stretch has to be linearised and solved."""
    has_bend = any(track.samples.bend for track in stretch.tracks)
    for_bends = _GAUSS_NEWTON_PASSES if has_bend else 1
    for_filters = stretch.unequal_filters.passes if stretch.unequal_filters else 1
    return max(for_bends, for_filters)


def linearised_rows(plain: Sequence[Rows], stretch: Stretch, estimate: Floats | None) -> list[Rows]:
    """Return equations that are linear in the components, and exact at an estimate of them.

    ``estimate`` holds the previous pass's coefficients, and is None in the first pass.
    """
    if estimate is None:
        return [rows.linearised() for rows in plain]
    channels = []
    for channel, (rows, gains) in enumerate(zip(plain, stretch.gains, strict=True)):
        signal = seen_by(gains, estimate)
        if stretch.unequal_filters:
            added = stretch.unequal_filters.added_by(channel, signal)
            tangent = rows.linearised(signal + added)
            channels.append(replace(tangent, value=tangent.value - tangent.sample(added)))
        else:
            channels.append(rows.linearised(signal))
    return channels


def _full_prior_width(stretch: Stretch) -> int:
    """Return the number of the prior's taps.

    A wider prior has a sharper edge, but its cost grows with the cube of the components.
    """
    if stretch.components <= 2:
        return 64
    if stretch.components <= 4:
        return 48
    return 32


def _subtract_expected(
    stretch: Stretch, channels: Sequence[Rows], mean: Floats
) -> tuple[Floats, list[Floats]]:
    """Return the expected signal's coefficients, and each channel's values without that signal."""
    values = []
    for rows, gains in zip(channels, stretch.gains, strict=True):
        if rows.samples.bend is None:
            # The basis holds a constant only to 1e-8, so the constant's samples are taken exactly.
            values.append(rows.value - rows.samples.unit * (gains @ mean))
        else:
            constant = np.full(stretch.coefficient_count, gains @ mean)
            values.append(rows.value - rows.sample(constant))
    initial = stretch.initial
    if initial is None:
        return mean[:, None], values
    varying = pocs.project(lambda positions: initial(positions) - mean, stretch.cell_count)
    for value, rows, gains in zip(values, channels, stretch.gains, strict=True):
        value -= rows.sample(gains @ varying)
    return mean[:, None] + varying, values


def _mean_and_variance(channels: Sequence[Rows], gains: Floats) -> tuple[Floats, float]:
    """Estimate each component's mean, and the components' variance, from the samples alone."""
    fits = [row_loops.fit_constant(rows.weight, rows.samples.unit, rows.value) for rows in channels]
    coverages, channel_means, scatters = np.transpose(fits)
    # A kernel that barely sees a constant says little of the mean, but still shows the power. Its
    # channel counts for the cells that it covers, with at most a Nyquist period for each sample.
    durations = coverages.copy()
    for channel, rows in enumerate(channels):
        if rows.samples.shape is not None and len(rows.value):
            steps = np.diff(rows.samples.stop, prepend=rows.samples.start[0])
            covered = np.minimum(steps, 1 / (2 * BAND_EDGE)).sum()
            durations[channel] = max(durations[channel], covered)
    normal_matrix = (gains.T * durations) @ gains
    normal_matrix += 1e-12 * np.eye(len(normal_matrix))  # a component may have no samples
    right = (coverages * channel_means) @ gains
    mean = np.asarray(np.linalg.solve(normal_matrix, right), np.float64)
    squares = scatters + coverages * (channel_means - gains @ mean) ** 2
    variances = squares / np.maximum(durations, 1e-300)
    return mean, max(float(variances.sum()) / gains.shape[1], 1e-18 * float(mean @ mean))
