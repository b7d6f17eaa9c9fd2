"""The signal that explains a stretch's samples best, by one banded system.

Where the samples are denser than the cells throughout, they determine every coefficient. The band
is then as narrow as a row, and a low-pass removes what lies above the signal's band. Anywhere else
a `prior` widens the band, with a damping that follows the noise which the residual shows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError
from station.reconstruction.engine import pocs
from station.reconstruction.engine.banded import System, low_pass
from station.reconstruction.engine.basis import BAND_EDGE, LANES
from station.reconstruction.engine.prior import CORNERS, HIGHEST, LOWEST, NOISY, level_for, prior
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Stretch, Track, seen_by

_DENSE = 0.95  # cells between two samples, up to which no prior is needed
_PASSES = 3  # of Gauss-Newton, for samples that are not linear
_PROBE = 256  # cells of a long stretch on which the noise is first looked at
# A clocked board's small signal must not shrink for being near the noise, so it is damped no more.
UNBIASED = -5
_SWING = 0.05  # of a clocked board's full scale is always thought possible
MEDIAN_OF_A_SQUARE = 0.455  # of a normal variable, in units of its variance


@dataclass(frozen=True, eq=False)
class Limit:
    """A stretch's solution.

    Attributes:
        rows: Each channel's equations, as they were last linearised.
        noise: Its density, in volts squared times cells.
        power: The signal's variance.
        model: The prior's level and corner, if there is one.
        deviance: How unlikely the samples are under that prior.
        reach: With no prior, that of the low-pass which must follow, in cells.
    """

    stretch: Stretch
    rows: Sequence[Rows]
    coefficients: Floats
    system: System
    noise: float = 0.0
    power: float = 0.0
    model: tuple[int, int] | None = None
    deviance: float = 0.0
    reach: int = 0

    @cached_property
    def residuals(self) -> list[Floats]:
        """``s - S u`` for each channel."""
        pairs = zip(self.rows, self.stretch.gains, strict=True)
        return [each.value - each.sample(seen_by(gain, self.coefficients)) for each, gain in pairs]

    def input_of(self, channel: int) -> Floats:
        """The coefficients of what one channel's circuit sees, behind its own filter."""
        seen = seen_by(self.stretch.gains[channel], self.coefficients)
        mismatch = self.stretch.mismatch
        return seen + mismatch.added(channel, seen) if mismatch else seen

    @cached_property
    def variance(self) -> Floats:
        """The expected squared error at each cell, for noise of unit density."""
        return self.system.variance()

    @cached_property
    def misfits(self) -> list[Floats]:
        """The weighted square of each sample's residual, for each channel."""
        pairs = zip(self.rows, self.residuals, strict=True)
        return [rows.weight * residual**2 for rows, residual in pairs]

    @cached_property
    def usual_misfits(self) -> list[float]:
        """What noise adds to each channel's `misfits`, by their median, which ignores faults."""
        few = (np.sort(each[:: len(each) // 256 | 1]) for each in self.misfits)
        return [each[len(each) // 2] / MEDIAN_OF_A_SQUARE if len(each) else 0.0 for each in few]

    @cached_property
    def signal(self) -> Floats:
        """The coefficients of the result, which is within the band."""
        return low_pass(self.coefficients, self.reach) if self.reach else self.coefficients


def width_for(stretch: Stretch) -> int:
    """The prior's. A wider one is sharper, and its cost grows with the cube of the components."""
    return (64, 64, 48, 48)[stretch.components - 1] if stretch.components <= 4 else 32


def is_dense(stretch: Stretch) -> bool:
    """Whether each channel's samples alone determine every coefficient."""
    # With no prior the outermost coefficients are wild, and a channel's own filter spreads them.
    return not stretch.mismatch and all(
        track.covers and track.samples.shape is None and track.longest < _DENSE
        for track in stretch.tracks
    )


def solve_dense(stretch: Stretch, reach: int) -> Limit:
    """The least-squares coefficients of a stretch that `is_dense`, and their low-pass's reach."""
    plain, coefficients = [Rows.of(samples) for samples, _ in stretch], None
    for _ in range(_passes(stretch)):
        rows = _linearised(plain, stretch, coefficients)
        system = System.of(rows, [each.value for each in rows], stretch.gains, stretch.size, None)
        coefficients = system.solution
    assert coefficients is not None
    power = float(coefficients[:, reach : -reach : stretch.size // 512 | 1].var(axis=1).mean())
    return Limit(stretch, rows, coefficients, system, power=power, reach=reach)


def solve(stretch: Stretch, noise: float = 0.0, level: int | None = None) -> Limit:
    """The likeliest coefficients, given at least this density of ``noise``.

    A fixed ``level`` of damping makes them linear in the samples' values.
    """
    plain = [Rows.of(samples).within(width_for(stretch)) for samples, _ in stretch]
    problem = _Problem(stretch, _linearised(plain, stretch, None))
    if level is not None:
        return problem.solve((level, 0))
    if stretch.span > 16 * _PROBE and (seen := _probe(stretch)):
        noise = max(noise, seen)
    limit = problem.adapted(noise)
    for _ in range(_passes(stretch) - 1):
        problem = _Problem(stretch, _linearised(plain, stretch, limit.coefficients))
        limit = problem.adapted(noise)
    return limit


class _Problem:
    """Linear equations, less the signal that is expected with no samples."""

    def __init__(self, stretch: Stretch, rows: list[Rows]) -> None:
        self._stretch, self._rows = stretch, rows
        self._count = sum(np.count_nonzero(each.weight) for each in rows)
        mean, self._power = _moments(rows, stretch.gains)
        self._expected = np.repeat(mean[:, None], stretch.size, axis=1)
        if (initial := stretch.initial) is not None:
            self._expected += pocs.projection(lambda at: initial(at) - mean, stretch.span)
        # The basis holds a constant to 1e-8 only, so that is taken from the values exactly.
        self._values = [
            each.value - each.samples.unit * (gain @ mean)
            if each.samples.bend is None
            else each.value - each.sample(np.full(stretch.size, gain @ mean))
            for each, gain in zip(rows, stretch.gains, strict=True)
        ]
        if initial is not None:
            varying = self._expected - mean[:, None]
            for value, each, gain in zip(self._values, rows, stretch.gains, strict=True):
                value -= each.sample(gain @ varying)
        self._scale = max(t.train.encoder.full_scale if t.train else 0.0 for t in stretch.tracks)
        self._power = max(self._power, (_SWING * self._scale) ** 2)
        self._covered = max(
            np.ptp(each.samples.stop[[0, -1]]) if len(each.value) else 0 for each in rows
        )

    def solve(self, model: tuple[int, int]) -> Limit:
        stretch, rows = self._stretch, self._rows
        penalty = prior(*model, width_for(stretch))
        system = System.of(rows, self._values, stretch.gains, stretch.size, penalty)
        if not math.isfinite(system.inverses[-1]):  # rounding has outweighed the damping
            if model[0] > HIGHEST:
                raise InputError("The samples or their weights are not finite. Check their size.")
            return self.solve((model[0] + 2, model[1]))
        change = system.solution
        cost, residuals = sum(map(penalty.cost, change)), []
        for each, value, gain in zip(rows, self._values, stretch.gains, strict=True):
            residuals.append(value - each.sample(seen_by(gain, change)))
            cost += float(each.weight @ residuals[-1] ** 2)
        noise = cost / max(self._count, 1)
        deviance = self._count * math.log(noise + 1e-300) + system.log_determinant
        deviance -= stretch.components * penalty.log_determinant_for(stretch.size)
        coefficients = self._expected + change
        limit = Limit(stretch, rows, coefficients, system, noise, self._power, model, deviance)
        vars(limit)["residuals"] = residuals
        return limit

    def adapted(self, noise: float) -> Limit:
        """With the damping that the residual asks for; where that is large, the likeliest prior."""
        plenty = self._count > 1.1 * self._covered * self._stretch.components
        clocked = self._scale and plenty
        highest = UNBIASED if clocked else HIGHEST
        unknown = min(self._power, self._stretch.initial_error)
        level = min(level_for(noise, unknown, 0), highest)
        if level < NOISY - 2 and not (level == LOWEST and plenty):
            level += 2  # more damping costs nothing here, and gives a sharper edge
        while True:
            best = self.solve((level, 0))
            wanted = min(level_for(best.noise, unknown, 0), highest)
            if wanted < level + 2 or (wanted <= LOWEST + 4 and level <= LOWEST + 2):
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
    units = [each.samples.unit for each in rows]
    weighted = [each.weight * unit for each, unit in zip(rows, units, strict=True)]
    times = np.array([w @ unit for w, unit in zip(weighted, units, strict=True)])
    sums = np.array([w @ each.value for w, each in zip(weighted, rows, strict=True)])
    # A kernel that barely sees a constant says little of the mean, and still shows the power.
    for number, each in enumerate(rows):
        if each.samples.shape is not None and len(each.value):
            steps = np.diff(each.samples.stop, prepend=each.samples.start[0])
            times[number] = max(times[number], np.minimum(steps, 1 / (2 * BAND_EDGE)).sum())
    normal = (gains.T * times) @ gains + 1e-12 * np.eye(gains.shape[1])
    mean = np.asarray(np.linalg.solve(normal, sums @ gains), np.float64)
    power = sum(
        float(each.weight @ (each.value - unit * level) ** 2) / time
        for each, unit, level, time in zip(rows, units, gains @ mean, times, strict=True)
        if time
    )
    return mean, max(power / gains.shape[1], 1e-18 * float(mean @ mean))


def _probe(stretch: Stretch) -> float:
    """The noise in the stretch's first cells, which mostly saves the whole a second solve."""
    axis = replace(stretch.axis, span=_PROBE + 4 * LANES)
    tracks = []
    for track in stretch.tracks:
        some = track.samples[: int(track.samples.stop.searchsorted(axis.span))]
        tracks.append(Track(some, slice(None), some, track.train))
    found = solve(Stretch(tuple(tracks), stretch.gains, axis))
    return found.noise if found.model and LOWEST < found.model[0] < NOISY else 0.0
