"""The signal that explains a stretch's samples best, by one banded system.

In the `zones` that lack samples a `prior` widens the band, with a damping that follows the noise
which the residual shows. Elsewhere a low-pass removes what lies above the signal's band.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.caching import cached_property
from firmware_interface.support.errors import InputError
from station.reconstruction.engine import kernels, pocs
from station.reconstruction.engine.banded import System, low_pass
from station.reconstruction.engine.basis import BAND_EDGE, LANES
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.engine.prior import (
    CORNERS,
    HIGHEST,
    LOWEST,
    NOISY,
    Prior,
    level_for,
    prior,
)
from station.reconstruction.engine.rows import Rows, SampleFit
from station.reconstruction.engine.stretch import Stretch, Track, seen_by
from station.reconstruction.engine.zones import Zones, cells_in, merged

_PASSES = 3  # of Gauss-Newton, for samples that are not linear
_PROBE = 256  # cells of a long stretch on which the noise is first looked at
_LONG = 64 * _PROBE  # cells from which that look costs less than a second solve
_SETTLING = 64  # cells in which draws of the variance reach their size
# A clocked board's small signal must not shrink for being near the noise, so it is damped no more.
UNBIASED = -5
# From this level on, about 85 dB, a prior half as wide costs dense samples under 0.3 dB.
_COARSE = -17
_NARROW_PRIOR = 32
SWING = 0.05  # of a clocked board's full scale is always thought possible
MEDIAN_OF_A_SQUARE = 0.455  # of a normal variable, in units of its variance


@dataclass(frozen=True, eq=False)
class Limit:
    """A stretch's solution.

    Attributes:
        rows: Each channel's equations, as they were last linearised.
        fits: How well it explains each channel's samples.
        noise: Its density, in volts squared times cells.
        power: The signal's variance.
        model: The prior's level and corner, if some zone has one.
    """

    stretch: Stretch
    zones: Zones
    rows: Sequence[Rows]
    coefficients: Floats
    system: System
    fits: Sequence[SampleFit]
    noise: float
    power: float
    model: tuple[int, int] | None

    def with_coefficients(self, coefficients: Floats) -> Limit:
        """Return the same equations with another solution."""
        pairs = zip(self.rows, self.stretch.gains, strict=True)
        fits = [rows.fit(rows.value, seen_by(gain, coefficients)) for rows, gain in pairs]
        return replace(self, coefficients=coefficients, fits=fits)

    @property
    def residuals(self) -> list[Floats]:
        """``s - S u`` for each channel."""
        return [each.residuals for each in self.fits]

    @property
    def misfits(self) -> list[Floats]:
        """The weighted square of each sample's residual, for each channel."""
        return [each.misfits for each in self.fits]

    def input_of(self, channel: int) -> Floats:
        """The coefficients of what one channel's circuit sees, behind its own filter."""
        seen = seen_by(self.stretch.gains[channel], self.coefficients)
        mismatch = self.stretch.mismatch
        return seen + mismatch.added(channel, seen) if mismatch else seen

    @cached_property
    def open_variance(self) -> Floats:
        """The expected squared error for noise of unit density, where the signal is left open.

        Among dense samples it is zero a little further away. Otherwise it is given throughout.
        """
        size, zones = self.stretch.size, self.zones
        ranges = merged(zones.left_open, _SETTLING, size) if zones.free else zones.with_prior
        return self.system.variance(cells_in(ranges, size))

    def variance_at(self, positions: Floats) -> Floats:
        """Return the expected squared error at any positions, for noise of unit density."""
        if not len(positions):
            return np.zeros(0)
        size = self.stretch.size
        cells = np.clip(positions.astype(np.int64), 0, size - 2)
        if self.zones.free:
            wanted = np.zeros(size, bool)
            wanted[cells] = True
            variance = self.system.variance(maximum_filter1d(wanted, _SETTLING))
        else:
            variance = self.open_variance
        share = np.clip(positions - cells, 0, 1)
        return np.asarray((1 - share) * variance[cells] + share * variance[cells + 1])

    @cached_property
    def deviance(self) -> float:
        """How unlikely the samples are under the prior."""
        assert self.model
        stretch, penalty = self.stretch, _prior_for(self.stretch, self.zones, self.model)
        sizes = (last - first for first, last in self.zones.with_prior.tolist())
        of_the_prior = stretch.components * sum(map(penalty.log_determinant_for, sizes))
        of_the_noise = _checked(self.rows, stretch, self.zones) * math.log(self.noise + 1e-300)
        return of_the_noise + self.system.log_determinant - of_the_prior

    @cached_property
    def usual_misfits(self) -> list[float]:
        """What noise adds to each channel's `misfits`, by their median, which ignores faults."""
        few = (np.sort(each[:: len(each) // 1024 | 1]) for each in self.misfits)
        return [each[len(each) // 2] / MEDIAN_OF_A_SQUARE if len(each) else 0.0 for each in few]

    @cached_property
    def signal(self) -> Floats:
        """The coefficients of the result, which is within the band."""
        return low_pass(self.coefficients, self.zones)


def width_for(stretch: Stretch) -> int:
    """The prior's. A wider one is sharper, and its cost grows with the cube of the components."""
    return (64, 64, 48, 48)[stretch.components - 1] if stretch.components <= 4 else 32


def _prior_for(stretch: Stretch, zones: Zones, model: tuple[int, int]) -> Prior:
    """Return the prior of a model, no wider than the samples and their noise call for."""
    is_easy = zones.free and not zones.has_holes and model[0] >= _COARSE
    return prior(*model, _NARROW_PRIOR if is_easy else width_for(stretch))


def solve(stretch: Stretch, noise: float = 0.0, level: int | None = None) -> Limit:
    """Return the likeliest coefficients under a prior, given at least this density of ``noise``.

    A fixed ``level`` of damping makes them linear in the samples' values.
    """
    if level is None:
        return Solver(noise, reach=0)(stretch)
    rows = _linearised(_plain_rows(stretch), stretch, None)
    return _Problem(stretch, Zones.of(stretch, 0), rows).solve((level, 0))


class Solver:
    """Solves a stretch, again and again while its samples are being mended.

    Among dense samples the damping follows the usual residual, which faults do not raise. So each
    solve takes one pass, and `finished` allows for the faults that are left.

    Args:
        noise: The least density of the noise.
        reach: That of a low-pass, in cells, which may stand in for the prior.
    """

    def __init__(self, noise: float, reach: int) -> None:
        self._noise, self._reach, self._probed = noise, reach, False

    def __call__(self, stretch: Stretch) -> Limit:
        return self._solved(stretch, despite_faults=True)

    def with_a_prior_throughout(self, limit: Limit) -> Limit:
        """Solve a limit's stretch again with no low-pass, as all later ones then are."""
        self._reach = 0
        return self(limit.stretch)

    def finished(self, limit: Limit) -> Limit:
        """Return the last limit, solved again if its whole residual asks for far more damping."""
        if limit.model and limit.zones.free and limit.stretch.full_scale:
            wanted = min(level_for(limit.noise, limit.power, 0), UNBIASED)
            if _is_too_low(limit.model[0], wanted):
                self._noise = limit.noise
                return self._solved(limit.stretch, despite_faults=False)
        return limit

    def _solved(self, stretch: Stretch, despite_faults: bool) -> Limit:
        zones, plain = Zones.of(stretch, self._reach), _plain_rows(stretch)
        despite_faults &= bool(zones.free and stretch.full_scale)
        if len(zones.with_prior) and stretch.span > _LONG and not self._probed:
            self._noise, self._probed = max(self._noise, _probe(stretch, self._noise)), True
        about = None
        for _ in range(_passes(stretch)):
            problem = _Problem(stretch, zones, _linearised(plain, stretch, about))
            limit = problem.adapted(self._noise, despite_faults)
            about = limit.coefficients
        return limit


def _plain_rows(stretch: Stretch) -> list[Rows]:
    return [Rows.of(samples).within(width_for(stretch)) for samples, _ in stretch]


def _is_too_low(level: int, wanted: int) -> bool:
    """Tell whether a level of damping is so far under the wanted one that a new solve pays."""
    is_exact = wanted <= LOWEST + 4 and level <= LOWEST + 2
    return wanted >= level + 2 and not is_exact


class _Problem:
    """Linear equations, less the signal that is expected with no samples."""

    def __init__(self, stretch: Stretch, zones: Zones, rows: list[Rows]) -> None:
        self._stretch, self._zones, self._rows = stretch, zones, rows
        mean, power = _moments(rows, stretch.gains)
        self._power = max(power, (SWING * stretch.full_scale) ** 2)
        self._expected, self._values = np.zeros((len(mean), 1)), [each.value for each in rows]
        if len(zones.with_prior):  # only a prior pulls towards what is expected
            self._expect(mean)

    def _expect(self, mean: Floats) -> None:
        """Take the signal's mean, and any first estimate, off the samples' values."""
        stretch, rows = self._stretch, self._rows
        self._expected = mean[:, None]
        # The basis holds a constant to 1e-8 only, so that is taken from the values exactly.
        self._values = [
            each.value - each.samples.unit * (gain @ mean)
            if each.samples.bend is None
            else each.value - each.sample(np.full(stretch.size, gain @ mean))
            for each, gain in zip(rows, stretch.gains, strict=True)
        ]
        if (initial := stretch.initial) is not None:
            varying = pocs.projection(lambda at: initial(at) - mean, stretch.span)
            self._expected = self._expected + varying
            for value, each, gain in zip(self._values, rows, stretch.gains, strict=True):
                value -= each.sample(gain @ varying)

    def solve(self, model: tuple[int, int]) -> Limit:
        stretch, rows, with_prior = self._stretch, self._rows, self._zones.with_prior
        penalty = _prior_for(stretch, self._zones, model)
        system = System.of(rows, self._values, stretch.gains, stretch.size, penalty, with_prior)
        if not math.isfinite(system.inverses[-1]):  # rounding has outweighed the damping
            if model[0] > HIGHEST:
                raise InputError("The samples or their weights are not finite. Check their size.")
            return self.solve((model[0] + 2, model[1]))
        change = system.solution
        channels = zip(rows, self._values, stretch.gains, strict=True)
        fits = [each.fit(value, seen_by(gain, change)) for each, value, gain in channels]
        cost = sum(each.total for each in fits)
        for first, last in with_prior.tolist():
            cost += sum(map(penalty.cost, change[:, first:last]))
        return Limit(
            stretch,
            self._zones,
            rows,
            self._expected + change if len(with_prior) else change,
            system,
            fits,
            cost / _checked(rows, stretch, self._zones),
            self._power,
            model if len(with_prior) else None,
        )

    def adapted(self, noise: float, despite_faults: bool) -> Limit:
        """With the damping that the residual asks for; where that is large, the likeliest prior."""
        if not len(self._zones.with_prior):
            return self.solve((LOWEST, 0))
        stops = [each.samples.stop for each in self._rows if len(each.value)]
        covered = max((each[-1] - each[0] for each in stops), default=0)
        count = sum(each.count for each in self._rows)
        plenty = count > 1.1 * covered * self._stretch.components
        clocked = self._stretch.full_scale and plenty
        highest = UNBIASED if clocked else HIGHEST
        unknown = min(self._power, self._stretch.initial_error)
        level = min(level_for(noise, unknown, 0), highest)
        if level < NOISY - 2 and not (level == LOWEST and plenty):
            level += 2  # more damping costs nothing here, and gives a sharper edge
        while True:
            best = self.solve((level, 0))
            seen = min(best.noise, _usual_noise(best)) if despite_faults else best.noise
            wanted = min(level_for(seen, unknown, 0), highest)
            if not _is_too_low(level, wanted):
                break
            level = wanted + (wanted < NOISY)  # a residual shows only a part of the noise
        tried, model = {(level, 0)}, (level, 0)
        while level >= NOISY and not clocked:
            level, corner = model
            steps = (level + 1, corner), (level - 1, corner), (level + 1, corner + 1)
            for step in (*steps, (level, corner + 1)):
                if step not in tried and LOWEST <= step[0] <= highest and step[1] < len(CORNERS):
                    tried.add(step)
                    if (other := self.solve(step)).deviance < best.deviance:
                        best, model = other, step
                        break
            else:
                break
        return best


def _usual_noise(limit: Limit) -> float:
    """Return the most noise that the usual residual allows, of which a fifth at least is spare."""
    return 5 * max(limit.usual_misfits)


def _checked(rows: Sequence[Rows], stretch: Stretch, zones: Zones) -> int:
    """Count the samples beyond those that the cells with no prior use up."""
    return max(sum(each.count for each in rows) - zones.free * stretch.components, 1)


def _passes(stretch: Stretch) -> int:
    for_bends = _PASSES if any(samples.bend for samples, _ in stretch) else 1
    return max(for_bends, stretch.mismatch.passes if stretch.mismatch else 1)


def _linearised(plain: Sequence[Rows], stretch: Stretch, about: Floats | None) -> list[Rows]:
    """Return equations that are linear in the common signal, and exact at the one ``about``."""
    if about is None:
        return [each.bent() for each in plain]
    found = []
    for number, (each, gain) in enumerate(zip(plain, stretch.gains, strict=True)):
        seen = seen_by(gain, about)
        if stretch.mismatch:
            added = stretch.mismatch.added(number, seen)
            rows = each.bent(seen + added)
            found.append(replace(rows, value=rows.value - rows.sample(added)))
        else:
            found.append(each.bent(seen))
    return found


def _moments(rows: Sequence[Rows], gains: Floats) -> tuple[Floats, float]:
    """The mean of each component, and their variance, as far as the samples alone show them."""
    found = [kernels.moments(each.weight, each.samples.unit, each.value) for each in rows]
    seen, levels, scatters = np.transpose(found)
    # A kernel that barely sees a constant says little of the mean, and still shows the power.
    times = seen.copy()
    for number, each in enumerate(rows):
        if each.samples.shape is not None and len(each.value):
            steps = np.diff(each.samples.stop, prepend=each.samples.start[0])
            times[number] = max(times[number], np.minimum(steps, 1 / (2 * BAND_EDGE)).sum())
    normal = (gains.T * times) @ gains
    normal.flat[:: len(normal) + 1] += 1e-12
    mean = np.asarray(np.linalg.solve(normal, (seen * levels) @ gains), np.float64)
    powers = (scatters + seen * (levels - gains @ mean) ** 2) / np.maximum(times, 1e-300)
    return mean, max(float(powers.sum()) / gains.shape[1], 1e-18 * float(mean @ mean))


def _probe(stretch: Stretch, least: float) -> float:
    """The noise in the stretch's first cells, which mostly saves the whole a second solve."""
    axis = replace(stretch.axis, span=_PROBE + 4 * LANES)
    tracks = []
    for track in stretch.tracks:
        some = track.samples[: int(track.samples.stop.searchsorted(axis.span))]
        tracks.append(Track(some, slice(0, len(some)), some, track.train))
    found = solve(Stretch(tuple(tracks), stretch.gains, axis), least)
    assert found.model
    has_faults = found.noise > _usual_noise(found)
    is_sought = found.model[0] >= NOISY and not stretch.full_scale  # from below, by its likelihood
    return 0.0 if has_faults or is_sought or found.model[0] == LOWEST else found.noise
