"""One channel's samples as equations of the smooth model, and what they show before any solution.

Each event's jitter is an unknown of its own, since neighbouring samples share it. That is left out
where the signal is far rougher than the jitter.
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
from station.reconstruction.models.base import unbent
from station.reconstruction.models.matrices import banded_rows, mixed, only, side_by_side
from station.reconstruction.models.noise_floor import NoiseFloor, energies, quantile
from station.reconstruction.models.spline import Spline

# A sample's least variance besides its jitter, as a share of the roughness and of the jitter at it.
# With less, a double's rounding would hide how well the other samples foresee it.
_OF_ROUGHNESS, _OF_JITTER = 1e-6, 1e-3
_OF_WHITE = 0.03  # of white noise is taken for such, and the rest for a rough input
_CLEAR_OF_NOISE = 30.0  # times a mean's variance: three times what noise gives a second difference
_FEWEST_MEANS = 16  # from which a first guess of the roughness is made
_SLIGHT = 1e-3  # of the usual squared third difference: jitter that may pass for white noise
_LEVEL_OVER = 5  # samples, whose mean has a fifth of one sample's jitter
_LONGEST = 48  # knots that a sample may cover, beyond four times the usual number
_BEND_NODES = 5  # on which a circuit's curve is integrated over a sample
_ANYWHERE = 10.0  # standard deviations of the samples, within which the input is expected in a gap
_CREST = 3.0  # times its mean, within which the input of a circuit with no bias is expected


@dataclass(frozen=True, eq=False)
class SmoothChannel:
    """The equations of a ``track``, whose signal has the components with these ``gains``.

    Attributes:
        rows: In the spline's coefficients, and in the jitter of each event.
        usable: The samples that are short enough to have a row.
        white: Each sample's variance from white noise, as ``jitter`` has that from its events.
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
        number: int,
        tick: float,
        common: FrontEnd,
        spline: Spline,
        column: int,
    ) -> SmoothChannel:
        """Set up a channel. The jitter of its first event is to be the unknown ``column``."""
        track, gains = stretch.tracks[number], stretch.gains[number]
        samples = track.samples
        # A pole that is a little slower than the common one is as good as a delay.
        if track.train and (
            later := (track.train.encoder.input_lag - common.lag) * stretch.axis.rate
        ):
            samples = replace(samples, start=samples.start - later, stop=samples.stop - later)
        rows = spline.sampled(samples)
        lengths = np.diff(rows.indptr)
        usable = lengths <= _LONGEST + 4 * quantile(np.append(lengths, 0), 0.5)
        rows, positions, jitter = mixed(rows, gains[None]), np.zeros(0), np.zeros(len(samples))
        has_jitter = track.train and len(samples) and not samples.points
        effects = _effects(track, stretch.axis) if has_jitter else None
        floor = NoiseFloor.of(samples, effects)
        if effects is not None:
            effects *= max(floor.jitter, tick**2 / 12) ** 0.5
            jitter = np.einsum("ij,ij->i", effects, effects)
        if effects is not None and _matters(jitter, samples):
            count = effects.shape[1]
            opening = track.closing - track.closing[0]
            positions = np.zeros(opening[-1] + count)
            for event, share in enumerate(np.linspace(0, 1, count).tolist()):
                positions[opening + event] = samples.start + share * (samples.stop - samples.start)
            rows = side_by_side(rows, banded_rows(opening, effects, len(positions)), column)
        knot = spline.knots[:-1].searchsorted((samples.start + samples.stop) / 2)
        white = floor.white * energies(samples)
        return cls(track, gains, only(rows, usable), usable, positions, white, jitter, knot)

    @cached_property
    def middles(self) -> Floats:
        return (self.track.samples.start + self.track.samples.stop) / 2

    @cached_property
    def unit(self) -> Floats:
        return self.track.samples.unit

    @cached_property
    def means(self) -> Floats:
        return self.track.samples.value / self.unit

    @cached_property
    def level(self) -> float:
        """The usual mean."""
        return float(quantile(self.means, 0.5)) if len(self.means) else 0.0

    @property
    def largest(self) -> float:
        return float(np.abs(self.means).max(initial=0))

    @cached_property
    def usual_noise(self) -> float:
        """The variance of a sample's mean."""
        return float(quantile(np.append((self._least_noise + self.jitter) / self.unit**2, 0), 0.5))

    @cached_property
    def first_values(self) -> Floats:
        """The samples' values, less their bend at their own level."""
        return self.unbent(lambda at: np.interp(at, self.middles, self.means))

    def unbent(self, input_at: Callable[[Floats], Floats]) -> Floats:
        """Return the samples' values, less their bend on this input."""
        return unbent(self.track.samples, input_at, _BEND_NODES)

    def mean_roughness(self, kept: Mask) -> float:
        """Return a first guess, from second differences of means that stand clear of the noise."""
        means, merged = self.means[kept], 1
        while len(means) > 2:
            power = float(np.mean(np.diff(means, 2) ** 2))
            if power * merged > _CLEAR_OF_NOISE * self.usual_noise or len(means) < _FEWEST_MEANS:
                return power / (4 * merged**3)  # a sample has two knots
            means, merged = (means[:-1:2] + means[1::2]) / 2, 2 * merged
        return _OF_ROUGHNESS * self.largest**2

    def noise(self, roughness: Floats) -> Floats:
        """Return each sample's variance besides its jitter, for this roughness at the knots."""
        return self._least_noise + _OF_ROUGHNESS * roughness[self.knot] * self.unit**2

    @cached_property
    def _least_noise(self) -> Floats:
        # A point's white noise stands for its jitter. That of an integral may be the input itself,
        # which smoothing would lose.
        return self.white * (1.0 if self.track.samples.points else _OF_WHITE) + self.jitter * (
            _OF_JITTER if len(self.event_positions) else 1.0
        )

    def expected(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the input's mean and variance at some positions, from what its circuit is.

        This holds the spline in a gap, and where silence says that the input stayed put.
        """
        if not len(self.means):
            return np.zeros(len(positions)), np.zeros(len(positions))
        mean, train = np.interp(positions, self.middles, self.means), self.track.train
        spread = np.full(len(positions), _ANYWHERE * np.std(self.means))
        if train and train.encoder.level_step:
            spread[:] = train.encoder.level_step
        elif train and train.encoder.full_scale:
            spread = np.maximum(spread, abs(train.encoder.full_scale))
        elif train and train.encoder.thresholds:  # a larger input would have fired
            mean = self.means[self.track.samples.stop[:-1].searchsorted(positions)]
            spread = _CREST * np.abs(mean)
        return mean, spread**2


def _effects(track: Track, axis: Axis) -> Floats:
    """Return `jitter_effects` for the input at each event, in place of each sample's own mean.

    That mean holds the jitter itself, so that an event's two effects would no longer cancel.
    """
    samples, effects = track.samples, np.array(jitter_effects(track, axis))
    if samples.shape is None:
        unit, middles = samples.unit, (samples.start + samples.stop) / 2
        level = uniform_filter1d(samples.value, _LEVEL_OVER) / uniform_filter1d(unit, _LEVEL_OVER)
        at_start, at_stop = (
            np.interp(ends, middles, level) - samples.value / unit
            for ends in (samples.start, samples.stop)
        )
        effects[:, 0] += (1 - samples.leak * unit) * at_start
        effects[:, -1] -= at_stop
    return effects


def _matters(jitter: Floats, samples: Samples) -> bool:
    """Tell whether this variance of each sample is worth unknowns of its own."""
    if len(samples) < _FEWEST_MEANS:
        return False
    unit = samples.unit
    roughness = quantile(np.diff(samples.value / unit, 3) ** 2, 0.25)
    return bool(quantile(jitter / unit**2, 0.5) > _SLIGHT * roughness)
