"""The smooth model's equations for one channel, and the noise of its samples.

The unknowns are the spline's coefficients. Where jitter matters, each event's error of time is an
unknown too, since it enters the samples on both sides of that event.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Mask, Samples
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.nearby import uniform_filter1d
from station.reconstruction.engine.noise import jitter_effects
from station.reconstruction.engine.stretch import Axis, Stretch, Track
from station.reconstruction.models.base import linearised_values
from station.reconstruction.models.matrices import (
    banded_rows,
    for_components,
    keep_rows,
    side_by_side,
)
from station.reconstruction.models.noise_floor import NoiseFloor, energies, quantile
from station.reconstruction.models.spline import Spline

# A sample's least variance besides its jitter, as a share of the roughness and of the jitter at it.
# With less, a double's rounding would hide how well the other samples foresee it.
_MIN_NOISE_OF_ROUGHNESS = 1e-6
_MIN_NOISE_OF_JITTER = 1e-3
_NOISE_SHARE_OF_WHITE = 0.03  # this share of a white floor is noise, and the rest a rough input
_CLEAR_OF_NOISE = 30.0  # times a mean's variance: three times what noise gives a second difference
_MIN_MEANS = 16  # from which a first guess of the roughness is made
_SLIGHT_JITTER = 1e-3  # of the usual squared third difference: jitter that may pass for white noise
_LEVEL_SAMPLES = 5  # samples, whose mean has a fifth of one sample's jitter
_MAX_EXTRA_KNOTS = 48  # knots that a sample may cover, beyond four times the usual number
_BEND_NODES = 5  # on which a circuit's curve is integrated over a sample
# In a gap, the input is expected within so many standard deviations of the samples.
_GAP_DEVIATIONS = 10.0
_CREST = 3.0  # times its mean, within which the input of a circuit with no bias is expected


@dataclass(frozen=True, eq=False)
class SmoothChannel:
    """One channel's equations.

    Attributes:
        track: The channel's samples.
        gains: How much of each component its input has.
        rows: The matrix from all unknowns to the samples' values.
        usable: Which samples are short enough to have a row.
        event_positions: The position of each event whose jitter is an unknown. It may be empty.
        white: Each sample's variance from white noise.
        jitter: Each sample's variance from the jitter of its events.
        knot: The number of the knot at each sample's middle.
    """

    track: Track
    gains: Floats
    rows: csr_array
    usable: Mask
    event_positions: Floats
    white: Floats
    jitter: Floats
    knot: Ints

    @classmethod
    def of(
        cls,
        stretch: Stretch,
        index: int,
        tick: float,
        common: FrontEnd,
        spline: Spline,
        column: int,
    ) -> SmoothChannel:
        """Set up a stretch's channel. Its first event's jitter is the unknown ``column``."""
        track, gains = stretch.tracks[index], stretch.gains[index]
        samples = track.samples
        if track.train:
            # A pole that is a little slower than the common one acts as a delay.
            delay = (track.train.encoder.input_lag - common.lag) * stretch.axis.rate
            if delay:
                samples = replace(samples, start=samples.start - delay, stop=samples.stop - delay)
        rows = spline.sampled(samples)
        lengths = np.diff(rows.indptr)
        usable = lengths <= _MAX_EXTRA_KNOTS + 4 * quantile(np.append(lengths, 0), 0.5)
        rows = for_components(rows, gains[None])

        has_jitter = track.train and len(samples) and not samples.points
        effects = _jitter_effects(track, stretch.axis) if has_jitter else None
        floor = NoiseFloor.of(samples, effects)
        jitter = np.zeros(len(samples))
        event_positions = np.zeros(0)
        if effects is not None:
            effects *= max(floor.jitter, tick**2 / 12) ** 0.5  # now for one standard deviation
            jitter = np.einsum("ij,ij->i", effects, effects)
            if _jitter_matters(jitter, samples):
                first_events = track.closing_events - track.closing_events[0]
                event_positions = _event_positions(samples, first_events, effects.shape[1])
                jitter_rows = banded_rows(first_events, effects, len(event_positions))
                rows = side_by_side(rows, jitter_rows, column)
        knot = spline.knots[:-1].searchsorted((samples.start + samples.stop) / 2)
        white = floor.white * energies(samples)
        rows = keep_rows(rows, usable)
        return cls(track, gains, rows, usable, event_positions, white, jitter, knot)

    @cached_property
    def middles(self) -> Floats:
        return (self.track.samples.start + self.track.samples.stop) / 2

    @cached_property
    def unit(self) -> Floats:
        """Each sample's value for a constant input of one volt."""
        return self.track.samples.unit

    @cached_property
    def means(self) -> Floats:
        """The input's mean over each sample, in volts."""
        return self.track.samples.value / self.unit

    @cached_property
    def level(self) -> float:
        """The median of the means."""
        return float(quantile(self.means, 0.5)) if len(self.means) else 0.0

    @property
    def largest(self) -> float:
        """The largest size of a mean."""
        return float(np.abs(self.means).max(initial=0))

    @cached_property
    def usual_noise(self) -> float:
        """The median variance of a sample's mean."""
        return float(quantile(np.append((self._min_noise + self.jitter) / self.unit**2, 0), 0.5))

    @cached_property
    def first_values(self) -> Floats:
        """The samples' values, less what the circuit's bend adds on a line through their means."""
        return self.linearised(lambda at: np.interp(at, self.middles, self.means))

    def linearised(self, input_at: Callable[[Floats], Floats]) -> Floats:
        """Return the samples' values, less what the circuit's bend adds on a given input."""
        return linearised_values(self.track.samples, input_at, _BEND_NODES)

    def mean_roughness(self, kept: Mask) -> float:
        """Return a first guess of the roughness, from the second differences of the kept means.

        Neighbouring means are merged until those differences stand clear of the noise.
        """
        means, merged = self.means[kept], 1
        while len(means) > 2:
            power = float(np.mean(np.diff(means, 2) ** 2))
            if power * merged > _CLEAR_OF_NOISE * self.usual_noise or len(means) < _MIN_MEANS:
                return power / (4 * merged**3)  # a sample has two knots
            means, merged = (means[:-1:2] + means[1::2]) / 2, 2 * merged
        return _MIN_NOISE_OF_ROUGHNESS * self.largest**2

    def noise(self, roughness: Floats) -> Floats:
        """Return each sample's variance besides its jitter, for this roughness at the knots."""
        return self._min_noise + _MIN_NOISE_OF_ROUGHNESS * roughness[self.knot] * self.unit**2

    @cached_property
    def _min_noise(self) -> Floats:
        # A point's white noise stands for its jitter. That of an integral may be the input itself,
        # which smoothing would lose.
        white_share = 1.0 if self.track.samples.points else _NOISE_SHARE_OF_WHITE
        # Jitter that has unknowns of its own is not noise to the equations.
        jitter_share = _MIN_NOISE_OF_JITTER if len(self.event_positions) else 1.0
        return self.white * white_share + self.jitter * jitter_share

    def prior(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the input's prior mean and variance at some positions, from the kind of circuit.

        This holds the spline in a gap, and where silence says that the input stayed put.
        """
        if not len(self.means):
            return np.zeros(len(positions)), np.zeros(len(positions))
        mean, train = np.interp(positions, self.middles, self.means), self.track.train
        spread = np.full(len(positions), _GAP_DEVIATIONS * np.std(self.means))
        if train and train.encoder.level_step:
            spread[:] = train.encoder.level_step
        elif train and train.encoder.full_scale:
            spread = np.maximum(spread, abs(train.encoder.full_scale))
        elif train and train.encoder.thresholds:  # a larger input would have fired
            mean = self.means[self.track.samples.stop[:-1].searchsorted(positions)]
            spread = _CREST * np.abs(mean)
        return mean, spread**2


def _event_positions(samples: Samples, first_events: Ints, events_per_sample: int) -> Floats:
    """Return about where each event lies, taking a sample's events to be evenly spread over it."""
    positions = np.zeros(first_events[-1] + events_per_sample)
    for event, share in enumerate(np.linspace(0, 1, events_per_sample).tolist()):
        positions[first_events + event] = samples.start + share * (samples.stop - samples.start)
    return positions


def _jitter_effects(track: Track, axis: Axis) -> Floats:
    """Return `jitter_effects` for the input at each event, in place of each sample's own mean.

    That mean holds the jitter itself, so that an event's two effects would no longer cancel.
    """
    samples, effects = track.samples, np.array(jitter_effects(track, axis))
    if samples.shape is None:
        unit, middles = samples.unit, (samples.start + samples.stop) / 2
        mean_value = uniform_filter1d(samples.value, _LEVEL_SAMPLES)
        level = mean_value / uniform_filter1d(unit, _LEVEL_SAMPLES)
        at_start, at_stop = (
            np.interp(ends, middles, level) - samples.value / unit
            for ends in (samples.start, samples.stop)
        )
        effects[:, 0] += (1 - samples.leak * unit) * at_start
        effects[:, -1] -= at_stop
    return effects


def _jitter_matters(jitter: Floats, samples: Samples) -> bool:
    """Tell whether the samples' variance from jitter is worth unknowns of its own."""
    if len(samples) < _MIN_MEANS:
        return False
    unit = samples.unit
    roughness = quantile(np.diff(samples.value / unit, 3) ** 2, 0.25)
    return bool(quantile(jitter / unit**2, 0.5) > _SLIGHT_JITTER * roughness)
