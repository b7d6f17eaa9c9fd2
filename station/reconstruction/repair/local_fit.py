"""The samples around one place, fitted by any signal within the band, and which of them spoil it.

With ``H`` the matrix that takes the values to their fit, ``I - H`` takes them to their residual
``r``. Leaving out the samples ``P`` then lowers the misfit by ``rₚᵀ (I - H)ₚ⁻¹ rₚ``, so no choice
of them needs a fit of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Stretch, places_within
from station.reconstruction.repair.thresholds import FALL, FALL_A_SAMPLE, OUTLIER, WINDOW

# The cells to each side of a window's middle, and the samples that it must have to spare. A narrow
# one needs more, since most of it is ends. The widest takes what a density of 1.1 leaves.
_WINDOWS = ((4, 48), (8, 48), (16, 24), (32, 24), (64, 24), (128, 8))
_AT_THE_ENDS = 10  # unknowns that a window has beyond one a Nyquist period
_ROUNDING = 1e-9  # of a misfit, below which it is the rounding of this fit
_PATIENCE = 4  # steps of the search that may bring nothing, since the first may be misplaced


@dataclass(frozen=True, eq=False)
class LocalFit:
    """A window of samples that has some to spare.

    Attributes:
        to_residual: ``I - H``.
        values: The weighted samples.
        places: Each sample's channel and number.
        reach: The cells to each side of the window's middle.
    """

    to_residual: Floats
    values: Floats
    places: Ints
    reach: int

    @classmethod
    def around(
        cls, stretch: Stretch, channels: Sequence[Rows], middle: int, wrong: Sequence[Mask]
    ) -> LocalFit | None:
        """Return the narrowest window with samples to spare, without those known to be wrong."""
        for reach, spare in _WINDOWS:
            origin = min(max(middle - reach, 0), stretch.span - 2 * reach)
            parts = [places_within(rows.samples, origin, origin + 2 * reach) for rows in channels]
            count = sum(part.stop - part.start for part in parts)
            unknowns = (2 * BAND_EDGE * 2 * reach + _AT_THE_ENDS) * stretch.components
            if count >= unknowns + spare and origin >= 0:
                break
        else:
            return None
        blocks = []
        for channel, (rows, part) in enumerate(zip(channels, parts, strict=True)):
            numbers = np.arange(part.start, part.stop)
            scale = np.sqrt(rows.weight[part]) * ~wrong[channel][part]
            design = rows.design(part, origin, _bandlimited(2 * reach)) * scale[:, None]
            block = (
                np.hstack([design * gain for gain in stretch.gains[channel]]),
                rows.value[part] * scale,
                np.column_stack([np.full(len(numbers), channel), numbers]),
            )
            blocks.append([column[scale > 0] for column in block])
        design, values, places = map(np.concatenate, zip(*blocks, strict=True))
        gram = design.T @ design
        gram.flat[:: len(gram) + 1] += 1e-10
        root = np.linalg.solve(np.linalg.cholesky(gram), design.T)
        return cls(np.eye(len(values)) - root.T @ root, values, places, reach)

    def culprits(self, noise: float, least: float) -> list[tuple[int, int]]:
        """Return the channel and number of the few samples without which the misfit is gone.

        ``noise`` is the variance of a weighted sample, which needs no explaining. Nor does a
        window in which no sample's own misfit reaches ``least``.
        """
        residual = self.to_residual @ self.values
        if (residual**2 < least * (self.to_residual.diagonal() + _ROUNDING)).all():
            return []
        suspects = self._suspects()
        while len(suspects) and len(sound := self._soundest(suspects, noise)):
            suspects = np.delete(suspects, sound)
        return [(channel, number) for channel, number in self.places[suspects]]

    def _suspects(self) -> Ints:
        """Leave out run after run of samples, for as long as that lowers the misfit by much."""
        to_residual, spare = self.to_residual, float(self.to_residual.trace())
        total = misfit = float(self.values @ to_residual @ self.values)
        taken = best = np.zeros(0, np.int64)
        patience = _PATIENCE
        while patience and len(taken) < min(0.6 * spare, WINDOW) and misfit > _ROUNDING * total:
            group, rest = _likeliest(to_residual, self.values)
            is_noise = (misfit - rest) * spare < OUTLIER**2 / 2 * misfit
            if is_noise and patience == _PATIENCE and FALL * misfit < total:
                break  # the faults are out
            to_residual, taken = _without(to_residual, group), np.union1d(taken, group)
            if rest < 0.6 * misfit:
                best, misfit, patience = taken, rest, _PATIENCE
            else:
                patience -= 1
        return best

    def _soundest(self, suspects: Ints, noise: float) -> Ints:
        """Return the suspects against which the case is weakest, if it does not hold."""
        residual, spare = self.to_residual @ self.values, float(self.to_residual.trace())
        total = float(self.values @ residual)
        if total <= 0 or len(suspects) >= spare:  # nothing is left to judge them by
            return np.arange(len(suspects))
        block = self.to_residual[np.ix_(suspects, suspects)]
        covariance = np.linalg.inv(block + 1e-10 * np.eye(len(suspects)))
        errors = covariance @ residual[suspects]
        left = max(total - float(errors @ residual[suspects]), _ROUNDING * total)
        left /= 1 - len(suspects) / spare
        least = OUTLIER**2 * left / spare
        gains = errors**2 / covariance.diagonal()
        if gains.min() < least / 2:
            return np.asarray(np.argmin(gains, keepdims=True))
        unexplained = max(left - 2 * noise * spare, 0.0)
        runs = np.split(np.arange(len(suspects)), np.flatnonzero(np.diff(suspects) > 2) + 1)
        margins = [
            errors[run]
            @ np.linalg.solve(covariance[np.ix_(run, run)], errors[run])
            / max(least, FALL * FALL_A_SAMPLE ** (len(run) - 1) * unexplained)
            for run in runs
        ]
        return runs[int(np.argmin(margins))] if min(margins) < 1 else np.zeros(0, np.int64)


def _without(to_residual: Floats, group: Ints) -> Floats:
    """Return ``I - H`` for the fit that leaves some samples out."""
    link = to_residual[:, group]
    block = link[group] + _ROUNDING * np.eye(len(group))
    return np.asarray(to_residual - link @ np.linalg.solve(block, link.T))


def _likeliest(to_residual: Floats, values: Floats) -> tuple[Ints, float]:
    """Return the samples whose removal lowers the misfit most, and the misfit that is left.

    They are one sample, any two, or three neighbours. Each further one has to earn its place.
    """
    residual, spare = to_residual @ values, to_residual.diagonal() + _ROUNDING
    misfit = float(values @ residual)
    mixed = np.outer(residual**2, spare) - np.outer(residual, residual) * to_residual
    pairs = (mixed + mixed.T) / np.maximum(np.outer(spare, spare) - to_residual**2, 1e-12)
    np.fill_diagonal(pairs, 0)
    runs = np.arange(len(values) - 2)[:, None] + np.arange(3)
    blocks = to_residual[runs[:, :, None], runs[:, None, :]] + _ROUNDING * np.eye(3)
    triples = np.vecdot(residual[runs], np.linalg.solve(blocks, residual[runs, None])[..., 0])
    singles = residual**2 / spare
    choices = (
        (np.argmax(singles, keepdims=True), singles.max()),
        (np.array(divmod(np.argmax(pairs), len(values))), pairs.max()),
        (runs[np.argmax(triples)], triples.max()),
    )
    rests = [(group, max(misfit - float(gain), _ROUNDING * misfit)) for group, gain in choices]
    return min(rests, key=lambda choice: choice[1] * 1.3 ** len(choice[0]))


@cache
def _bandlimited(span: int) -> Floats:
    """Return the coefficients of functions that make up all signals in the band over a span."""
    frequency, weight = band_quadrature(span + LANES)
    phase = 2 * np.pi * np.outer(np.arange(span + LANES), frequency)
    waves = np.hstack([np.cos(phase), np.sin(phase)]) * np.tile(
        weight**0.5 / spectrum(frequency), 2
    )
    vectors, strengths, _ = np.linalg.svd(waves, full_matrices=False)
    return np.asarray((vectors * strengths)[:, strengths > 1e-6])
