"""Blind calibration: the values under which the samples best suit a bandlimited signal.

Only the error outside the band can be seen, and only that inside it matters. So a change is made
only where it alters the signal by much more than the uncertainty that the residual leaves.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.fits.bandlimit import BlindProblem, Unexplained
from calibration.fits.known import step_reporter
from calibration.result import Fit, Residuals
from calibration.solver import parameters
from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.least_squares import Linearised, differences, freely
from calibration.solver.parameters import Values, listed, with_values
from firmware_interface.model import Events, Floats, Profile, format_si, leaky_length
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders.key import CENTRE
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

_MAX_INTERVALS = 3000
_MIN_DENSITY = 1.3
_NEEDED = 1.01  # a key is kept if the residual is this many times larger without it
_CLEAR = 2.5  # how many times the signal's change must exceed its uncertainty
_FAULT = 0.05  # of the residual is taken to be a fault of the model, which does not average out
_HARMONICS = 0.002  # of a lone tone may be its source's, and look just like the circuit's
_BLOCKS = 12
_POOR = 0.01  # of the signal


@long_job
def fit_blind(
    events: Events, nominal: Profile, unexplained: Unexplained, *, progress: Progress = quietly
) -> Fit:
    """The circuit from the events of an unknown signal within the profile's bandwidth.

    Args:
        events: One channel's.
        nominal: The values to start from, and the bandwidth.
        unexplained: Gives, for samples, the part of each value that no bandlimited signal
            explains. `station.calibrate_blind` supplies the reconstruction's.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The fit. Only what the events determine is changed, which gain and offset never are.

    Raises:
        InputError: There are too few events, no bandwidth, or the kind cannot be calibrated.

    Example:
        >>> import calibration, numpy as np, station
        >>> keys = {"kind": "iaf", "threshold": 1e-4, "bias": 2, "bandwidth": 40e3}
        >>> nominal = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times(np.arange(100) * 5e-5)
        >>> fit = calibration.fit_blind(events, nominal, lambda samples: 0 * samples.value)
        >>> fit.encoder == nominal.encoder  # too few events a Nyquist period show nothing
        True
    """
    encoder, bandwidth = nominal.encoder, nominal.require_bandwidth()
    keys = encoder.fitted_keys()
    if not encoder.completed(1.0).thresholds:
        raise InputError(
            f"Events alone show none of a {encoder.kind} encoder's values. "
            "Calibrate it with --input or --generator."
        )
    if encoder != replace(encoder.textbook(), input_centre=encoder.input_centre):
        named = listed(term for term in encoder.terms if term != CENTRE)
        raise InputError(
            f"A blind fit cannot honour the profile's {named}. Calibrate from a "
            "known input, or start from a profile that has no such terms."
        )
    visible = [key for key in keys if encoder.schema()[key].from_events]
    first = int(events.ticks[0]) if len(events) else 0
    true = replace(events, tick=events.tick * float(nominal.clock_scale))
    intervals = _most_active(Intervals.of(true, encoder, first))
    values = start = parameters.values_of(encoder, float(np.median(intervals.length)))
    record = BlindProblem(
        encoder, intervals, start, bandwidth, unexplained, step_reporter(progress)
    )
    record = record.without_unusual().without_outliers(start)

    uncertainty: Values = {}
    covariance = None
    if record.density < _MIN_DENSITY:
        reason = (
            f"With {record.density:.2g} samples a Nyquist period, any values explain the events. "
            "Lower the bandwidth to that of the signal."
        )
    elif encoder.span > 1:
        reason = "Whole periods need none of these. Add a threshold to use each edge."
    else:
        # Small faults show only once the values are nearly right.
        rough = record.fit([key for key in visible if key not in encoder.edge_delays])
        record = record.without_outliers(rough)
        values, uncertainty, covariance = _best(record, visible)
        reason = "The events show no clear error in them. Use --input or --generator to be sure."
        if record.is_one_tone(values):
            reason = "One tone's own harmonics look like the circuit's. Use a richer signal."

    before, after = record.size(start), record.size(values)
    notes = [
        f"The part of the samples that no signal below {format_si(bandwidth, 'Hz')} explains "
        + (f"fell from {_share(before)} to " if uncertainty else "is ")
        + f"{_share(after)} of the signal.",
        "Events alone cannot show gain, offset or sign, so "
        f"{listed(key for key in keys if key not in visible)} stay as they were.",
    ]
    if moved := [key for key in keys if values[key] != start[key] and key not in uncertainty]:
        notes.append(
            f"Nor can they show a delay common to both edges: {listed(moved)} was set so that the "
            "signal does not move in time."
        )
    if alone := [key for key in visible if values[key] == start[key]]:
        notes.append(f"Also left alone: {listed(alone)}. {reason}")
    warning = (
        f"The events fit the {encoder.kind} model badly: {_share(after)} of the signal is "
        "unexplained. Check that the signal is large and stays within the bandwidth."
    )
    return Fit(
        with_values(encoder, values) if uncertainty else encoder,
        nominal.clock_ppm,
        uncertainty,
        _residuals(record, values, first * true.tick),
        tuple(notes),
        (warning,) if after > _POOR else (),
        covariance=covariance,
    )


def _best(record: BlindProblem, keys: Sequence[str]) -> tuple[Values, Values, Covariance | None]:
    """Return the values, the uncertainties of those that were fitted, and their covariance."""

    def best_of(choices: Sequence[Sequence[str]]) -> tuple[float, Values, Sequence[str]]:
        fits = [(record.fit(free), free) for free in choices]
        return min(((record.size(fit), fit, free) for fit, free in fits), key=lambda fit: fit[0])

    # Only the difference of the two delays can be seen, so one of them stays.
    delays = record.encoder.edge_delays
    others = [key for key in keys if key not in delays]
    least, values, free = best_of([[*others, key] for key in keys if key in delays] or [others])
    visible = free
    while free:
        size, trial, fewer = best_of(list(itertools.combinations(free, len(free) - 1)))
        if size > _NEEDED * least:
            break
        values, free = trial, fewer
    if not free:
        return record.nominal, {}, None

    # The keys that were left alone may be wrong too, so they count in the uncertainty.
    spread, signal = _spread(record, values, visible), record.signal(values)
    inside = differences(record.signal, record.unknowns(visible), values, signal)
    if np.linalg.norm(signal - record.signal(record.nominal)) < _CLEAR * np.linalg.norm(
        inside @ spread.T
    ):
        return record.nominal, {}, None
    if set(delays) & set(free) and not min(record.nominal[key] for key in delays):
        values = _kept_in_time(record, values, free)
    deviations = dict(zip(visible, np.linalg.norm(spread, axis=0).tolist(), strict=True))
    return values, {key: deviations[key] for key in free}, Covariance.of(visible, spread)


def _spread(record: BlindProblem, values: Values, keys: Sequence[str]) -> Floats:
    """Return a factor of the keys' covariance, with rows for each way in which they can be off."""
    remaining, unknowns = record.size(values), record.unknowns(keys)
    local = Linearised.by_differences(unknowns, values, record.errors).weighted(1 / remaining)
    # This is how far the values would be off, were all of the residual to pull one way.
    worst = local.estimate(freely(keys)).factor
    # Stretches of the record pull independently, however neighbouring errors are linked.
    blocks = np.array_split(local.jacobian * local.error[:, None], _BLOCKS)
    scatter = np.array([rows.sum(axis=0) for rows in blocks]) @ worst.T @ worst
    fault = _FAULT if remaining < _POOR else 3 * _FAULT
    if record.is_one_tone(values):
        fault = max(fault, _HARMONICS / remaining)
    # The noise's own size depends on the values, which gives a bias of second order.
    bias = (worst / [unknown.scale for unknown in unknowns.values()]).T @ worst
    return np.vstack([scatter, np.sqrt(fault**2 + 1 / len(local.error)) * worst, bias])


def _kept_in_time(record: BlindProblem, values: Values, free: Sequence[str]) -> Values:
    """With the common delay at which the signal comes no later than it did.

    Unequal delays prove that a nominal zero is wrong, but the common one cannot be seen. A leak
    that was left out had made up for some of it, by moving each sample's weight.
    """
    length, nominal, delays = record.intervals.length, record.nominal, record.encoder.edge_delays
    more_leak = record.samples(values).leak - record.samples(nominal).leak
    later = more_leak * float(np.average(length**2, weights=length)) / 12
    later -= sum(values[key] - nominal[key] for key in delays) / 2
    if later <= 0:
        return values
    return replace(record, nominal=values | {key: values[key] + later for key in delays}).fit(free)


def _residuals(record: BlindProblem, values: Values, origin: float) -> Residuals:
    samples, intervals = record.samples(values), record.intervals
    kept = leaky_length(samples.stop - samples.start, samples.leak)
    error, used = record.unexplained(samples) / kept, np.ones(len(kept), bool)
    return Residuals(
        intervals.middle + origin, samples.value / kept, 1 / intervals.length, error, used
    )


def _most_active(intervals: Intervals) -> Intervals:
    """Of a long record, the stretch in which the signal is largest."""
    require_enough(len(intervals))
    count = len(intervals) // _MAX_INTERVALS
    if not count:
        return intervals
    rates = 1 / intervals.length[: count * _MAX_INTERVALS].reshape(count, -1)
    low, high = np.quantile(rates, [0.1, 0.9], axis=1)
    first = int(np.argmax(high - low)) * _MAX_INTERVALS
    return intervals[first : first + _MAX_INTERVALS]


def _share(fraction: float) -> str:
    return f"{100 * fraction:.2g} %" if fraction < 0.1 else f"{100 * fraction:.0f} %"
