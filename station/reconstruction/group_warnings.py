"""The warnings about one group of channels, made from the totals in its `GroupSurvey`.

Each warning says what is wrong, where, and what to do. Users' scripts match their key words.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from firmware_interface.model import format_si
from firmware_interface.model.units import significant
from station.reconstruction.event_rates import rate_warning
from station.reconstruction.group_survey import GroupSurvey, Spans
from station.reconstruction.task import SMOOTH

_END_PERIODS = 24  # a record's ends are always less well known, which needs no warning
_EXPLAINED_PERIODS = 12  # values that are not valid this near a known cause need no other warning
_MAX_EXPLAINING_GLITCHES = 1000  # that are searched for such a cause

# A poor fit is reported only if the residual passes this many times the noise of the timer's tick.
_MIN_OVER_TICK_NOISE = 3.0
# The residual counts as large if its part near the band passes both of these shares.
_LARGE_SHARE_OF_SWING = 0.005
_LARGE_SHARE_OF_FULL_SCALE = 0.001
_FAR_RESIDUAL_DISCOUNT = 20  # a residual far above the band has to be so many times larger
# The part of the residual that follows the signal's square and cube blames the profile if it passes
# this share of the swing. If the residual is large, it must also pass this share of the residual.
_MIN_DISTORTION_OF_SWING = 3e-4
_MIN_DISTORTION_OF_RESIDUAL = 0.15
_MAX_NONLINEAR_RESIDUAL = 0.07  # of the swing: more is not put down to a bent transfer curve
_EVEN_BURSTINESS = 0.15  # under this, all samples err alike
_HIGH_BURSTINESS = 0.8  # over this, a few samples have nearly all of the residual
_MAX_NEAR_SHARE_OF_JITTER = 0.15  # of the residual lies near the band, if jitter is its cause
_MAX_BAND_PASS_RESIDUAL = 0.05  # of the swing: a timer's jitter seldom leaves more

ASSUMED_SIGN_WARNING = (
    "The edges have no polarity, so the record's first was taken to be rising. If it was falling, "
    "the result is inverted. State it with --first-edge, or give each edge's polarity."
)
_GLITCH_NAMES = {"bounce": "bounce", "stray": "stray events", "missed": "missed events"}


class Remark(NamedTuple):
    """A warning's text, and its topic. Remarks of one topic on several channels are merged."""

    topic: str
    text: str


@dataclass(frozen=True)
class _FitFigures:
    """What a group's residual looks like. All but ``burstiness`` are in volts rms.

    Attributes:
        residual: The whole residual.
        near_band: Its part near the band.
        distortion: Its part that follows the signal's square and cube.
        burstiness: The share of its power that lies in the worst tenth of the samples.
        swing: The signal, less its mean.
        full_scale: The circuit's bias, or if it has none the signal with its mean.
    """

    residual: float
    near_band: float
    distortion: float
    burstiness: float
    swing: float
    full_scale: float

    @classmethod
    def of(cls, survey: GroupSurvey) -> Self:
        misfit = survey.misfit
        bias = max((abs(encoder.full_scale) for encoder in survey.encoders), default=0)
        return cls(
            residual=math.sqrt(misfit.error / misfit.unit),
            near_band=math.sqrt(misfit.near / misfit.unit),
            distortion=math.sqrt(misfit.distortion / misfit.unit),
            burstiness=misfit.bursts / misfit.error,
            swing=math.sqrt(misfit.swing / misfit.unit),
            full_scale=bias or math.sqrt(misfit.signal / misfit.unit),
        )

    @property
    def is_large(self) -> bool:
        harmless = max(
            _LARGE_SHARE_OF_SWING * self.swing, _LARGE_SHARE_OF_FULL_SCALE * self.full_scale
        )
        return max(self.near_band, self.residual / _FAR_RESIDUAL_DISCOUNT) > harmless

    @property
    def suggests_wrong_profile(self) -> bool:
        if self.residual > _MAX_NONLINEAR_RESIDUAL * self.swing:
            # An ASDM with a wrong profile errs alike in every interval.
            return self.burstiness < _EVEN_BURSTINESS
        # A bent transfer curve leaves a small residual that follows the signal's level.
        min_distortion = _MIN_DISTORTION_OF_SWING * self.swing
        if self.is_large:
            min_distortion = max(min_distortion, _MIN_DISTORTION_OF_RESIDUAL * self.residual)
        return self.distortion > min_distortion and self.burstiness < _HIGH_BURSTINESS

    @property
    def suggests_jitter(self) -> bool:
        lies_far_above_band = self.near_band < _MAX_NEAR_SHARE_OF_JITTER * self.residual
        return lies_far_above_band and self.burstiness < _HIGH_BURSTINESS


def group_remarks(
    survey: GroupSurvey, start: float, stop: float, sampled_duration: float, tick: float
) -> Iterator[Remark]:
    """Yield all warnings about a group.

    Args:
        survey: The group's totals.
        start: The time at which the output begins, in seconds.
        stop: The time at which it ends.
        sampled_duration: The seconds in which the samples were counted, without the gaps.
        tick: The resolution of the events' times, in seconds.
    """
    end_duration = min(_END_PERIODS / (2 * survey.task.bandwidth), (stop - start) / 3)
    inner = start + end_duration, stop - end_duration
    yield from _on_lost_events(survey)
    yield from _on_overload(survey)
    yield from _on_glitches(survey)
    yield from _on_coverage(survey, survey.uncovered.overlapping(*inner))
    yield from _on_too_few_samples(survey, sampled_duration, survey.invalid.overlapping(*inner))
    yield from _on_range_and_drift(survey, stop)
    yield from _on_the_fit(survey, sampled_duration, tick)
    yield from _on_assumptions(survey)


def _on_lost_events(survey: GroupSurvey) -> Iterator[Remark]:
    if survey.gaps.count:
        yield Remark(
            "lost", f"Events were lost from {survey.gaps}. The result is not valid in a gap."
        )
    if survey.ambiguous_from < math.inf:
        yield Remark(
            "ambiguous",
            f"Events were lost or added by {survey.ambiguous_from:.9g} s, after which the sign or "
            "the level cannot be known, so the rest is not valid. Give each edge's polarity, "
            "or decode the rest as a new record. For level crossings, that needs the level of "
            "its first crossing as first_level.",
        )


def _on_overload(survey: GroupSurvey) -> Iterator[Remark]:
    profile = survey.task.profile
    if not (survey.glitch_counts["overload"] and profile):
        return
    channel = next(glitch.channel for glitch in survey.glitches if glitch.cause == "overload")
    low, high = profile.channels[channel].input_range
    if math.isinf(low):
        inputs = f"below {_format_volts(high)}"
    elif math.isinf(high):
        inputs = f"above {_format_volts(low)}"
    else:
        inputs = f"from {_format_volts(low)} to {_format_volts(high)}"
    yield Remark(
        "overload",
        f"There is overload from {survey.glitch_spans('overload')}, so the events do not "
        "determine the signal there, and the result is not valid. "
        f"The board takes inputs {inputs}. Lower the input, or raise the bias.",
    )


def _on_glitches(survey: GroupSurvey) -> Iterator[Remark]:
    spans = survey.glitch_spans(*_GLITCH_NAMES)
    if spans.count:
        counts = ", ".join(
            f"{name}: {survey.glitch_counts[cause]:,}"
            for cause, name in _GLITCH_NAMES.items()
            if survey.glitch_counts[cause]
        )
        if not survey.task.method.repairs:
            outcome = "The method keeps them, and is not valid there; auto mends them."
        elif survey.unmended_count:
            outcome = f"{survey.unmended_count:,} could not be mended, and no value is valid there."
        else:
            outcome = "All were mended."
        yield Remark(
            "glitches",
            f"There are glitches ({counts}): the board missed or added an event, or "
            f"stalled, from {spans}. {outcome} Check the comparator's hysteresis and its wire.",
        )
    if survey.too_short_count:
        yield Remark(
            "short",
            f"{survey.too_short_count:,} intervals are shorter than the profile allows, and were "
            "left out. Check for doubled events, and the profile's refractory time or delay.",
        )


def _on_coverage(survey: GroupSurvey, uncovered: Spans) -> Iterator[Remark]:
    """Warn of a large calibration error, unless the warning on the range gives its cause."""
    if uncovered.count and not survey.beyond_range.count:
        yield Remark(
            "uncovered",
            f"The calibration does not cover this input from {uncovered}, so the result is not "
            "valid there. Calibrate on several tones over the band, as large as the input.",
        )


def _on_too_few_samples(
    survey: GroupSurvey, sampled_duration: float, invalid: Spans
) -> Iterator[Remark]:
    """Warn of an unsuitable rate of samples, or of invalid values that nothing else explains."""
    task = survey.task
    known_causes = [
        *survey.gaps.kept,
        *((glitch.start, glitch.stop) for glitch in survey.glitches[:_MAX_EXPLAINING_GLITCHES]),
        (survey.ambiguous_from, math.inf),
        *survey.uncovered.kept,
    ]
    is_explained = invalid.are_explained_by(known_causes, _EXPLAINED_PERIODS / (2 * task.bandwidth))
    density = survey.density(sampled_duration)
    if warning := _band_pass_rate_warning(survey, is_explained):
        yield Remark("rate", warning)
    elif density < 1 and task.model != SMOOTH:
        yield Remark(
            "sparse",
            f"There are only {density:.3g} samples a Nyquist period, so they cannot determine "
            "the signal: this is one of many that fit. Lower the bandwidth, or sample faster.",
        )
    elif not is_explained:
        yield Remark(
            "undetermined",
            f"The samples do not determine the signal from {invalid}: there are too few, or "
            "they do not fit. The result is marked not valid there.",
        )


def _band_pass_rate_warning(survey: GroupSurvey, is_valid: bool) -> str | None:
    """Return a warning if a lone channel fires nearly evenly, at a rate that folds the band."""
    band = survey.task.band
    if not (band and len(survey.encoders) == 1 and survey.even_duration):
        return None
    (encoder,) = survey.encoders
    if not (encoder.idle_rate or encoder.clocked):
        return None
    rate = survey.even_interval_count / survey.even_duration
    return rate_warning(band, rate, is_valid, encoder.clocked)


def _on_range_and_drift(survey: GroupSurvey, stop: float) -> Iterator[Remark]:
    """Warn of an input or a time that lies beyond what the calibration saw."""
    if survey.calibrated_range and survey.beyond_range.count:
        low, high = map(_format_volts, survey.calibrated_range)
        yield Remark(
            "range",
            f"The input leaves the calibrated range of {low} to {high} at times from "
            f"{survey.beyond_range}, where the profile is untried. Calibrate with a larger input.",
        )
    for encoder in survey.encoders:
        known_until = getattr(encoder, "drift_until", 0)
        if 0 < known_until < stop / 2:
            yield Remark(
                "drift",
                f"The profile's drift is known for {format_si(known_until, 's', 3)} from switching "
                "on, and is held from there. Calibrate on a longer run, or with --follow.",
            )


def _on_the_fit(survey: GroupSurvey, sampled_duration: float, tick: float) -> Iterator[Remark]:
    """Warn of a residual that is too large, and name its likeliest cause."""
    task, misfit = survey.task, survey.misfit
    if task.model == SMOOTH:  # whatever the samples hold is a smooth signal, or noise
        return
    has_stated_errors = not task.profile and task.stated_noise
    if has_stated_errors or not (misfit.error and misfit.unit):
        return
    fit = _FitFigures.of(survey)
    sample_rate = max(survey.sample_counts[n] for n in survey.group.channels) / sampled_duration
    if fit.residual < _MIN_OVER_TICK_NOISE * fit.full_scale * tick * sample_rate / math.sqrt(6):
        return
    percent = significant(100 * fit.residual / max(fit.swing, fit.residual), 2)
    finding = f"the residual is {percent} % of the signal"
    poor_fit = f"The samples fit the profile and bandwidth badly: {finding}."
    if task.band:
        if fit.residual > _MAX_BAND_PASS_RESIDUAL * fit.swing or survey.has_folded_tone:
            yield Remark(
                "band",
                f"The samples fit the band badly: {finding}. The likeliest cause "
                "is power outside the band, which folds into it, or else noise. Widen the "
                "band, or filter the input; then check the profile.",
            )
    elif task.profile and fit.suggests_wrong_profile:
        yield Remark(
            "profile",
            f"{poor_fit} It follows the signal's level or the pin, so the likeliest cause is "
            "a wrong profile. Find the circuit's own with 'station calibrate'.",
        )
    elif fit.is_large and fit.suggests_jitter:
        yield Remark(
            "noisy",
            f"The samples are noisy: {finding}. It is jitter of the times, "
            "or else power far above the band. See sigma for what it costs.",
        )
    elif fit.is_large:
        yield Remark(
            "band",
            f"{poor_fit} The likeliest cause is power above the band, or else noise. Raise "
            "the bandwidth, or try --bandwidth auto; then check the profile.",
        )


def _on_assumptions(survey: GroupSurvey) -> Iterator[Remark]:
    """Say what was assumed where the events cannot tell: an ASDM's sign, or the input's level."""
    if survey.sign_is_assumed:
        yield Remark("assumed sign", ASSUMED_SIGN_WARNING)
    if survey.senses_only_changes:
        yield Remark(
            "assumed level",
            "A delta modulator sees only changes, so the level is unknown: the record is taken to "
            "begin at the profile's input_centre. From there the level wanders, and sigma says by "
            "how much.",
        )


def _format_volts(volts: float) -> str:
    return format_si(volts, "V", 3)
