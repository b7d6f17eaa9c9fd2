"""The samples that no signal in the band explains, found by their residual.

A wrong sample leaves a peak in it. Around each peak the few samples are sought without which the
misfit there is gone. A burst above the band is wider, and stays.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import maximum_filter1d

from firmware_interface.model import Encoder, Floats, Ints, Mask
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Axis, Stretch, places_within

# A peak's power is so many times the median, and either its size is this share of a threshold, or
# it passes the second factor and this share of the signal's power.
OVER_USUAL, _SHARE_OF_THRESHOLD, _FAR_OVER_USUAL, _SHARE_OF_SIGNAL = 50.0, 0.03, 1000.0, 1e-7
_SPARE = 24  # samples beyond the unknowns, in the window around a peak
_EDGE = 12  # cells from a stretch's end, where a peak cannot be judged, and no sample is needed
_MOST_WRONG = 24  # samples in one window
# A run of samples is wrong if the misfit falls by the first factor without it and it is off by this
# share of a threshold, or else by the second. A long hole hides a step in the input too, so each
# further sample in the run multiplies the factor.
_OFF_BY, _FALL, _STEEP_FALL, _FALL_A_SAMPLE, _SURE_FALL = 0.6, 30.0, 300.0, 6.0, 2e5
# Where only noise is left, so many times a sample's share of it show a whole threshold's error.
_OVER_NOISE, _WHOLE = 80.0, 0.8
_LIKE_NOISE = 0.1, 3.0  # times the usual misfit
_MEDIAN_OF_A_SQUARE = 0.455  # of a normal variable


def peaks(limit: Limit, points: bool = False) -> Iterator[float]:
    """The positions where the residual of intervals stands out, or else that of crossings."""
    for track, rows, residual in zip(
        limit.stretch.tracks, limit.rows, limit.residuals, strict=True
    ):
        if not track.train or track.samples.points != points or len(residual) < _SPARE:
            continue
        step, power = len(residual) // 128 | 1, residual**2
        usual = np.sort(power[::step])[len(power) // step // 2]
        signal = rows.value[::step] @ rows.value[::step] * step / len(power)
        far = max(_FAR_OVER_USUAL * usual, _SHARE_OF_SIGNAL * signal)
        sizeable = (_SHARE_OF_THRESHOLD * worth_of(track.train.encoder, limit.stretch.axis)) ** 2
        if power.max() > (least := max(OVER_USUAL * usual, min(sizeable, far))):
            reach = max(round(4 * len(power) / limit.stretch.span), 3)
            power *= rows.weight > 0
            top = (power > least) & (power == maximum_filter1d(power, 2 * reach + 1))
            order = np.argsort(-power[top])
            yield from track.samples.stop[top][order].tolist()


def wrong_samples(limit: Limit, cleared: set[int]) -> list[Mask]:
    """For each channel. ``cleared`` has the peaks that have been looked at in vain, and gains."""
    wrong = [np.zeros(len(rows.value), bool) for rows in limit.rows]
    settled = np.zeros(limit.stretch.span + 1, bool)
    found = list(peaks(limit))
    usual = _usual_misfit(limit) if found else 0.0
    for peak in map(round, found):
        if peak not in cleared and not settled[peak]:
            window = LocalFit.around(limit.stretch, limit.rows, peak, wrong)
            culprits = window.culprits(usual) if window else []
            for channel, number in culprits:
                wrong[channel][number] = True
            if window and culprits:
                settled[max(peak - window.reach // 2, 0) : peak + window.reach // 2] = True
            elif min(peak, limit.stretch.span - peak) < _EDGE:
                for rows, marks in zip(limit.rows, wrong, strict=True):
                    marks |= np.abs(rows.samples.stop - peak) < _EDGE
            else:
                cleared.add(peak)
    return wrong


def _usual_misfit(limit: Limit) -> float:
    """What noise adds to the misfit for each sample."""
    pairs = zip(limit.rows, limit.residuals, strict=True)
    misfits = np.concatenate([(rows.weight * each**2)[rows.weight > 0] for rows, each in pairs])
    return float(np.median(misfits)) / _MEDIAN_OF_A_SQUARE


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The samples around a position, fitted by any signal within the band.

    Attributes:
        design: The weighted samples of each function that the signal is made of.
        places: Each sample's channel and number.
        worths: A threshold in the units of each weighted sample.
    """

    design: Floats
    values: Floats
    places: Ints
    worths: Floats
    reach: int

    @classmethod
    def around(
        cls, stretch: Stretch, channels: Sequence[Rows], middle: int, wrong: Sequence[Mask]
    ) -> LocalFit | None:
        """The narrowest that has samples to spare, if any has."""
        for reach in (4, 8, 16, 32, 64, 128):
            basis = _bandlimited(2 * reach)
            origin = min(max(middle - reach, 0), stretch.span - 2 * reach)
            parts = [places_within(rows.samples, origin, origin + 2 * reach) for rows in channels]
            count = sum(part.stop - part.start for part in parts)
            unknowns = (2 * BAND_EDGE * 2 * reach + 10) * stretch.components
            if count >= unknowns + _SPARE * (1 + (reach < 16)) and origin >= 0:
                break
        else:
            return None
        blocks = []
        for channel, (rows, part) in enumerate(zip(channels, parts, strict=True)):
            numbers = np.arange(part.start, part.stop)
            scale = np.sqrt(rows.weight[part]) * ~wrong[channel][part]
            design = rows.design(part, origin, basis) * scale[:, None]
            train = stretch.tracks[channel].train
            worth = worth_of(train.encoder, stretch.axis) if train else np.inf
            block = (
                np.hstack([design * gain for gain in stretch.gains[channel]]),
                rows.value[part] * scale,
                np.column_stack([np.full(len(numbers), channel), numbers]),
                worth * np.sqrt(rows.weight[part]),
            )
            blocks.append([column[scale > 0] for column in block])
        design, values, places, worths = map(np.concatenate, zip(*blocks, strict=True))
        return cls(design, values, places, worths, reach)

    def free(self) -> Floats:
        """``I - H``, which takes the values to their residual."""
        gram = self.design.T @ self.design
        gram.flat[:: len(gram) + 1] += 1e-10
        root = solve_triangular(cholesky(gram, lower=True), self.design.T, lower=True)
        return np.asarray(np.eye(len(self.values)) - root.T @ root)

    def culprits(self, usual: float) -> list[tuple[int, int]]:
        """The channel and number of the samples that are wrong, if a few explain the misfit.

        What the noise leaves, ``usual`` for each sample, needs no explaining.
        """
        free = whole = self.free()
        residual, spare = whole @ self.values, float(whole.trace())
        total = misfit = float(self.values @ residual)
        taken, best, idle = np.zeros(0, np.int64), np.zeros(0, np.int64), 0
        # Leave out run after run while that pays, and a little longer: the first may be misplaced.
        while idle < 3 and len(taken) < min(0.6 * spare, _MOST_WRONG) and misfit > 1e-9 * total:
            group, rest = likeliest(free, self.values)
            free, taken = without(free, group), np.union1d(taken, group)
            idle = 0 if rest < 0.6 * misfit else idle + 1
            best, misfit = best if idle else taken, rest
        # Then take back those that turn out to be sound, and the runs that are not clearly wrong.
        while len(best):
            covariance = np.linalg.inv(whole[np.ix_(best, best)] + 1e-10 * np.eye(len(best)))
            errors = covariance @ residual[best]
            misfit = max(total - float(errors @ residual[best]), 1e-9 * total)
            misfit /= 1 - len(best) / spare
            gains = errors**2 / covariance.diagonal()
            sound = np.argmin(gains, keepdims=True)
            if gains.min() > misfit:
                runs = np.split(np.arange(len(best)), np.flatnonzero(np.diff(best) > 2) + 1)
                off = errors / self.worths[best]
                falls = [
                    errors[r] @ np.linalg.solve(covariance[np.ix_(r, r)], errors[r]) for r in runs
                ]
                needed = np.array([_needed(off[r]) for r in runs])
                if _LIKE_NOISE[0] < misfit / (usual * len(self.values) + 1e-300) < _LIKE_NOISE[1]:
                    gross = [len(r) <= 3 and abs(off[r].sum()) > _WHOLE for r in runs]
                    needed[gross] = [_OVER_NOISE * len(r) / spare for r in compress(runs, gross)]
                margins = np.array(falls) / misfit / needed
                if margins.min() > 1:
                    break
                sound = runs[np.argmin(margins)]
            best = np.delete(best, sound)
        return [(channel, number) for channel, number in self.places[best]]


def _needed(errors: Floats) -> float:
    """The fall of the misfit that shows a run of samples with these errors to be wrong."""
    gross = max(abs(errors.sum()), 0.8 * np.abs(errors).max()) > _OFF_BY
    needed = (_FALL if gross else _STEEP_FALL) * _FALL_A_SAMPLE ** (len(errors) - 1)
    return min(needed, _SURE_FALL) if np.abs(errors).mean() > _OFF_BY / 2 else needed


def without(free: Floats, group: Ints) -> Floats:
    """``I - H`` for the fit that leaves some samples out."""
    link = free[:, group]
    return np.asarray(
        free - link @ np.linalg.solve(link[group] + 1e-9 * np.eye(len(group)), link.T)
    )


def likeliest(free: Floats, values: Floats) -> tuple[Ints, float]:
    """The one, two or three neighbours or the pair without which the misfit is least, and that.

    Leaving out samples P takes ``rₚᵀ (I - H)ₚ⁻¹ rₚ`` from it. Each of them has to earn its place.
    """
    residual, spare = free @ values, free.diagonal() + 1e-9
    misfit = float(values @ residual)
    mixed = np.outer(residual**2, spare) - np.outer(residual, residual) * free
    pairs = (mixed + mixed.T) / np.maximum(np.outer(spare, spare) - free**2, 1e-12)
    np.fill_diagonal(pairs, 0)
    runs = np.arange(len(values) - 2)[:, None] + np.arange(3)
    blocks = free[runs[:, :, None], runs[:, None, :]] + 1e-9 * np.eye(3)
    triples = np.vecdot(residual[runs], np.linalg.solve(blocks, residual[runs, None])[..., 0])
    singles = residual**2 / spare
    choices = (
        (np.argmax(singles, keepdims=True), singles.max()),
        (np.array(divmod(np.argmax(pairs), len(values))), pairs.max()),
        (runs[np.argmax(triples)], triples.max()),
    )
    rests = [(group, max(misfit - float(taken), 1e-9 * misfit)) for group, taken in choices]
    return min(rests, key=lambda choice: choice[1] * 1.3 ** len(choice[0]))


def worth_of(encoder: Encoder, axis: Axis) -> float:
    """What the integrator takes in from one event to the next, in volts times cells."""
    swing = 2 if encoder.alternates else 1
    return swing * min(encoder.thresholds, default=np.inf) * axis.rate


@cache
def _bandlimited(span: int) -> Floats:
    """The coefficients of functions that make up all signals in the band over so many cells."""
    frequency, weight = band_quadrature(span + LANES)
    phase = 2 * np.pi * np.outer(np.arange(span + LANES), frequency)
    waves = np.hstack([np.cos(phase), np.sin(phase)]) * np.tile(
        weight**0.5 / spectrum(frequency), 2
    )
    vectors, strengths, _ = np.linalg.svd(waves, full_matrices=False)
    return np.asarray((vectors * strengths)[:, strengths > 1e-6])
