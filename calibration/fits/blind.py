"""Blind calibration: the values under which the samples best suit a bandlimited signal.

Only the error outside the band can be seen, and only that inside it matters. So a change is made
only where it alters the signal by much more than the uncertainty that the residual leaves.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.fits.bandlimit import BlindProblem, Unexplained
from calibration.fits.options import step_reporter
from calibration.result import Fit, Residuals
from calibration.solver import parameters
from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.least_squares import Linearised, all_free, jacobian_by_differences
from calibration.solver.parameters import Values, with_values
from calibration.wording import join_with_and, percent
from firmware_interface.model import Encoder, Events, Floats, Profile, format_si, leaky_length
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders.key import CENTRE
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

_MAX_INTERVALS = 3000
_MIN_DENSITY = 1.3  # samples a Nyquist period; with fewer, any values explain the events
_MIN_KEY_WORTH = 1.01  # a key is kept if the residual is this many times larger without it
_MIN_CHANGE_SIGMAS = 2.5  # how many times the signal's change must exceed its uncertainty
# This share of the residual is taken to be a fault of the model, which does not average out.
_MODEL_FAULT_SHARE = 0.05
# Harmonics of this share of a lone tone may be its source's, and look just like the circuit's.
_SOURCE_HARMONICS = 0.002
_BLOCK_COUNT = 12  # stretches of the record, whose scatter shows the uncertainty
_POOR_RESIDUAL = 0.01  # of the signal, from which a fit gets a warning


class _BlindEstimate(NamedTuple):
    """All the values, the uncertainties of those that were fitted, and their covariance."""

    values: Values
    uncertainty: Values
    covariance: Covariance | None = None


@long_job
def fit_blind(
    events: Events, nominal: Profile, unexplained: Unexplained, *, progress: Progress = quietly
) -> Fit:
    """Fit the circuit to the events of an unknown signal within the profile's bandwidth.

    Args:
        events: The events of one channel.
        nominal: The values to start from, and the bandwidth.
        unexplained: A function that returns, for samples, the part of each value that no
            bandlimited signal explains. `station.calibrate_blind` supplies the reconstruction's.
        progress: As for `fit_waveform`.

    Returns:
        The fit. Only what the events determine is changed, which gain and offset never are.

    Raises:
        InputError: There are too few events, no bandwidth, or the kind cannot be calibrated.
    """
    encoder, bandwidth = nominal.encoder, nominal.require_bandwidth()
    visible = [key for key in encoder.fitted_keys() if encoder.schema()[key].from_events]
    _require_fit_possible(encoder, visible)
    first_tick = int(events.ticks[0]) if len(events) else 0
    events = replace(events, tick=events.tick * float(nominal.clock_scale))
    intervals = _most_active(Intervals.of(events, encoder, first_tick))
    start = parameters.values_of(encoder, float(np.median(intervals.length)))
    problem = BlindProblem(
        encoder, intervals, start, bandwidth, unexplained, step_reporter(progress)
    )
    problem = problem.without_unusual().without_outliers(start)

    # `reason` says why a key that events can show was left alone, should there be one.
    estimate = _BlindEstimate(start, {})
    if problem.density < _MIN_DENSITY:
        reason = (
            f"With {problem.density:.2g} samples a Nyquist period, any values explain the events. "
            "Lower the bandwidth to that of the signal."
        )
    elif encoder.intervals_per_sample > 1:
        reason = (
            "The profile decodes whole periods, which need none of these. "
            "Add a threshold to it to use each edge."
        )
    else:
        # Small faults show only once the values are nearly right.
        rough = problem.fit([key for key in visible if key not in encoder.edge_delays])
        problem = problem.without_outliers(rough)
        estimate = _fit_needed_keys(problem, visible)
        reason = "The events show no clear error in them. Use --input or --generator to be sure."
        if problem.is_one_tone(estimate.values):
            reason = (
                "The signal is one tone, whose own harmonics cannot be told from the circuit's. "
                "Use a richer signal."
            )

    residual = problem.residual_share(estimate.values)
    warnings = []
    if residual > _POOR_RESIDUAL:
        warnings.append(
            f"The events fit the {encoder.kind} model badly: {_percent(residual)} of the signal is "
            "unexplained. Check that the signal is large and stays within the bandwidth."
        )
    return Fit(
        with_values(encoder, estimate.values) if estimate.uncertainty else encoder,
        nominal.clock_ppm,
        estimate.uncertainty,
        _residuals(problem, estimate.values, first_tick * events.tick),
        tuple(_notes(problem, estimate, residual, visible, reason)),
        tuple(warnings),
        covariance=estimate.covariance,
    )


def _require_fit_possible(encoder: Encoder, visible: Sequence[str]) -> None:
    if not (visible and encoder.completed(1.0).thresholds):
        raise InputError(
            f"Events alone show none of a {encoder.kind} encoder's values. "
            "Calibrate it with --input or --generator."
        )
    if encoder != replace(encoder.textbook(), input_centre=encoder.input_centre):
        names = join_with_and(term for term in encoder.terms if term != CENTRE)
        raise InputError(
            f"A blind fit cannot honour the profile's {names}. Calibrate from a "
            "known input, or start from a profile that has no such terms."
        )


def _notes(
    problem: BlindProblem,
    estimate: _BlindEstimate,
    residual: float,
    visible: Sequence[str],
    reason: str,
) -> list[str]:
    keys, start, values = problem.encoder.fitted, problem.nominal, estimate.values
    size = f"is {_percent(residual)}"
    if estimate.uncertainty:
        size = f"fell from {_percent(problem.residual_share(start))} to {_percent(residual)}"
    notes = [
        f"The residual {size} of the signal. It is the part of the samples that no input below "
        f"{format_si(problem.bandwidth, 'Hz')} can explain.",
        "Events alone cannot show gain, offset or sign, so "
        f"{join_with_and(key for key in keys if key not in visible)} stay as they were.",
    ]
    moved = [key for key in keys if values[key] != start[key] and key not in estimate.uncertainty]
    if moved:
        notes.append(
            f"Nor can they show a delay common to both edges: {join_with_and(moved)} was set so "
            "that the signal does not move in time."
        )
    if unchanged := [key for key in visible if values[key] == start[key]]:
        notes.append(f"Also left alone: {join_with_and(unchanged)}. {reason}")
    return notes


def _fit_needed_keys(problem: BlindProblem, keys: Sequence[str]) -> _BlindEstimate:
    """Fit these keys, then give up those that are not needed.

    The nominal values are returned unless the fit changes the signal clearly.
    """

    def best_of(choices: Sequence[Sequence[str]]) -> tuple[float, Values, Sequence[str]]:
        """Fit each choice of keys. Return the least residual, its values and its keys."""
        fits = [(problem.fit(choice), choice) for choice in choices]
        scored = [(problem.residual_share(values), values, choice) for values, choice in fits]
        return min(scored, key=lambda entry: entry[0])

    # Only the difference of the two delays can be seen, so one of them stays.
    delays = problem.encoder.edge_delays
    others = [key for key in keys if key not in delays]
    with_one_delay = [[*others, key] for key in keys if key in delays]
    least_residual, values, visible = best_of(with_one_delay or [others])
    free = visible
    while free:
        residual, trial, fewer = best_of(list(itertools.combinations(free, len(free) - 1)))
        if residual > _MIN_KEY_WORTH * least_residual:
            break
        values, free = trial, fewer
    if not free:
        return _BlindEstimate(problem.nominal, {})

    # The keys that were left alone may be wrong too, so they count in the uncertainty.
    factor = _covariance_factor(problem, values, visible)
    signal = problem.signal(values)
    by_key = jacobian_by_differences(problem.signal, problem.unknowns(visible), values, signal)
    change = np.linalg.norm(signal - problem.signal(problem.nominal))
    if change < _MIN_CHANGE_SIGMAS * np.linalg.norm(by_key @ factor.T):
        return _BlindEstimate(problem.nominal, {})
    if set(delays) & set(free) and not min(problem.nominal[key] for key in delays):
        values = _with_signal_kept_in_time(problem, values, free)
    deviations = dict(zip(visible, np.linalg.norm(factor, axis=0).tolist(), strict=True))
    uncertainty = {key: deviations[key] for key in free}
    return _BlindEstimate(values, uncertainty, Covariance.of(visible, factor))


def _covariance_factor(problem: BlindProblem, values: Values, keys: Sequence[str]) -> Floats:
    """Return a factor of the keys' covariance, with rows for each way in which they can be off."""
    residual, unknowns = problem.residual_share(values), problem.unknowns(keys)
    local = Linearised.by_differences(unknowns, values, problem.errors).weighted(1 / residual)
    # This is how far the values would be off, were all of the residual to pull one way.
    worst = local.estimate(all_free(keys)).factor
    # Stretches of the record pull independently, however neighbouring errors are linked.
    blocks = np.array_split(local.jacobian * local.error[:, None], _BLOCK_COUNT)
    scatter = np.array([rows.sum(axis=0) for rows in blocks]) @ worst.T @ worst
    fault_share = _MODEL_FAULT_SHARE if residual < _POOR_RESIDUAL else 3 * _MODEL_FAULT_SHARE
    if problem.is_one_tone(values):
        fault_share = max(fault_share, _SOURCE_HARMONICS / residual)
    # The noise's own size depends on the values, which gives a bias of second order.
    bias = (worst / [unknown.scale for unknown in unknowns.values()]).T @ worst
    return np.vstack([scatter, np.sqrt(fault_share**2 + 1 / len(local.error)) * worst, bias])


def _with_signal_kept_in_time(problem: BlindProblem, values: Values, free: Sequence[str]) -> Values:
    """Fit again with the common delay at which the signal comes no later than it did.

    Unequal delays prove that a nominal zero is wrong, but the common one cannot be seen. A leak
    that was left out had made up for some of it, by moving each sample's weight.
    """
    length, nominal, delays = problem.intervals.length, problem.nominal, problem.encoder.edge_delays
    more_leak = problem.samples(values).leak - problem.samples(nominal).leak
    later = more_leak * float(np.average(length**2, weights=length)) / 12
    later -= sum(values[key] - nominal[key] for key in delays) / 2
    if later <= 0:
        return values
    return replace(problem, nominal=values | {key: values[key] + later for key in delays}).fit(free)


def _residuals(problem: BlindProblem, values: Values, origin: float) -> Residuals:
    samples, intervals = problem.samples(values), problem.intervals
    weight_per_volt = leaky_length(samples.stop - samples.start, samples.leak)
    return Residuals(
        time=intervals.middle + origin,
        input=samples.value / weight_per_volt,
        rate=1 / intervals.length,
        error=problem.unexplained(samples) / weight_per_volt,
        used=np.ones(len(weight_per_volt), bool),
    )


def _most_active(intervals: Intervals) -> Intervals:
    """Return a short record whole, and of a long one the stretch in which the signal is largest."""
    require_enough(len(intervals))
    count = len(intervals) // _MAX_INTERVALS
    if not count:
        return intervals
    rates = 1 / intervals.length[: count * _MAX_INTERVALS].reshape(count, -1)
    low, high = np.quantile(rates, [0.1, 0.9], axis=1)
    first = int(np.argmax(high - low)) * _MAX_INTERVALS
    return intervals[first : first + _MAX_INTERVALS]


def _percent(share: float) -> str:
    return percent(share) if share < 0.1 else f"{100 * share:.0f} %"
