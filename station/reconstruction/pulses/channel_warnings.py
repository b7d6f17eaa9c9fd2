"""The warnings about one channel's pulses."""

from collections.abc import Iterator

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.sampler import Train
from firmware_interface.model.units import significant
from station.reconstruction.group_survey import Spans
from station.reconstruction.group_warnings import ASSUMED_SIGN_WARNING
from station.reconstruction.pulses.error_bars import local_misfits
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.untangling import Doubt
from station.reconstruction.repair.splicing import runs

_MAX_NOISE_SHARE = 0.05  # of a threshold, which is more than any working circuit's noise
_WARNED_MISMATCH = 2e-3  # of a pulse: a smaller error of the shape gets no warning


def fit_warnings(fit: PulseFit, trials: TrialTimes) -> Iterator[str]:
    """Yield the warnings on lost events, on faults, and on a fit that is not good."""
    channel = fit.channel
    train, sampling, width = channel.train, channel.sampling, channel.shape.width

    before_gaps = np.flatnonzero((train.broken | train.repeats)[1:])
    if len(before_gaps):
        gaps = _spans(train, train.time[before_gaps], train.time[before_gaps + 1])
        yield f"Events were lost from {gaps}. A pulse there may be missing."
    if np.isfinite(train.ambiguous) and not train.encoder.senses_change:
        yield (
            f"The sign or the level is lost at {float(train.origin) + train.ambiguous:.9g} s, and "
            "no pulse is sought after that. Search the rest as a new record."
        )
    if fit.left_out.any():
        first, last = runs(fit.left_out)
        faults = _spans(train, sampling.start[first] * width, sampling.stop[last] * width)
        yield (
            f"The board missed or added events from {faults}. Those samples are left out, so a "
            "pulse there may be missing. Check the comparator's hysteresis and its wire."
        )
    if fit.noise.mismatch > _WARNED_MISMATCH:
        yield (
            f"The pulses differ from the shape by about {_percent(fit.noise.mismatch)}, which "
            "the error bars include. Check the shape and the profile."
        )
    misfit_times = fit.times[local_misfits(fit, trials) > 0]
    if len(misfit_times):
        places = _spans(train, misfit_times * width, (misfit_times + channel.shape.reach) * width)
        yield (
            f"The shape does not explain the samples from {places}. The number of pulses there may "
            "be wrong, and their error bars are widened."
        )
    noise_share = fit.noise.usual_variance**0.5 / channel.charge if channel.charge else 0.0
    if noise_share > _MAX_NOISE_SHARE:
        yield (
            f"The pulses leave {_percent(noise_share)} of each sample's threshold unexplained, "
            "which is taken for noise. The input may hold another signal, or more pulses than the "
            "events can separate."
        )
    if train.assumed:
        yield ASSUMED_SIGN_WARNING


def pile_up_warning(fit: PulseFit, pairs: list[Doubt]) -> str:
    """Return the warning on the pulses that may each be two."""
    width = fit.channel.shape.width
    starts = np.array([pair.time - pair.time_change for pair in pairs]) * width
    stops = np.array([pair.time + pair.time_change for pair in pairs]) * width
    return (
        f"What is reported as one pulse from {_spans(fit.channel.train, starts, stops)} may be two "
        "that the events do not separate. The error bars there allow for that. More events or less "
        "jitter would tell."
    )


def _spans(train: Train, starts: Floats, stops: Floats) -> Spans:
    """Return spans for a message, from seconds after the train's origin."""
    spans = Spans()
    for start, stop in (float(train.origin) + np.column_stack([starts, stops])).tolist():
        spans.add(start, stop)
    return spans


def _percent(share: float) -> str:
    """Write a share as a percentage of two digits, with no exponent."""
    return f"{significant(100 * share)} %"
