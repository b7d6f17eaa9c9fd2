"""What passed on one group of channels, and in plain words what is wrong with it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Waveform, format_si
from station.reconstruction import event_rates
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.mixing import Group
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.task import SMOOTH, Task

MAX_GLITCHES = 10_000  # whose times are kept
_END_PERIODS = 24  # a record's ends are always less well known, which needs no warning
_LISTED = 5
# A misfit near the band is reported when it passes each of these, and distortion from the last.
_SHARE_OF_SWING, _SHARE_OF_FULL_SCALE, _TIMES_TICK_NOISE, _DISTORTION = 0.005, 0.001, 3.0, 3e-4
_EVEN, _BURSTY = 0.15, 0.8  # of the residual's power in a tenth of the samples
_MOST_BENT = 0.07  # of the swing
_FAR = 0.15  # of the residual lies near the band at most, when it is jitter
_OUTSIDE_THE_BAND = 0.05  # of the swing: a band-pass residual that a timer's jitter seldom makes
_WIDER = 0.05  # of the calibrated range, by which an input may pass it
ASSUMED = (
    "The edges have no polarity, so the record's first was taken to be rising. If it was falling, "
    "the result is inverted. State it with --first-edge, or give each edge's polarity."
)
_FLOATS = (
    "A delta modulator sees only changes, so the level is unknown: the record is taken to begin "
    "at the profile's input_centre. From there the level wanders, and sigma says by how much."
)
_CAUSES = {"bounce": "bounce", "stray": "stray events", "missed": "missed events"}


class Remark(NamedTuple):
    """A warning, and the topic that it shares with its like on other channels."""

    topic: str
    text: str


@dataclass
class Spans:
    """Stretches of time that arrive in order. Only the first few and the last are kept."""

    kept: list[tuple[float, float]] = field(default_factory=list)
    count: int = 0
    seconds: float = 0.0  # that all of them cover

    def add(self, start: float, stop: float, joins_within: float = 0.0) -> None:
        self.seconds += max(stop - max(start, self.kept[-1][1] if self.kept else start), 0.0)
        if self.kept and start <= self.kept[-1][1] + joins_within:
            self.kept[-1] = (min(start, self.kept[-1][0]), max(stop, self.kept[-1][1]))
        else:
            self.kept[_LISTED + 1 :] = []
            self.kept.append((start, stop))
            self.count += 1

    def without_ends(self, first: float, last: float) -> "Spans":
        """Those that reach into the time from ``first`` to ``last``."""
        inner = [(start, stop) for start, stop in self.kept if stop >= first and start <= last]
        return Spans(inner, self.count - len(self.kept) + len(inner))

    def all_within(self, known: Sequence[tuple[float, float]], slack: float) -> bool:
        """Whether the known spans account for these, as far as the ones that were kept can tell."""
        return all(
            any(low - slack <= start <= high + slack for low, high in known)
            and any(low - slack <= stop <= high + slack for low, high in known)
            for start, stop in self.kept[:_LISTED]
        )

    def __str__(self) -> str:
        listed = ", ".join(f"{start:.9g} to {stop:.9g} s" for start, stop in self.kept[:_LISTED])
        more = self.count - _LISTED
        return f"{listed} and in {more:,} more places" if more > 0 else listed


class GroupSurvey:
    """Gathers the findings on a group of channels while a record passes.

    Attributes:
        counts: Each channel's samples.
        causes: How many glitches there are of each cause.
        longest: The longest time without a sample on any of its channels.
    """

    def __init__(self, task: Task, group: Group) -> None:
        self._task, self.group = task, group
        self._sources = group.sources[task.unheard[group.sources] == 0]  # that can be valid
        self.counts: Counter[int] = Counter()
        self.glitches: list[Glitch] = []
        self.causes: Counter[str] = Counter()
        self._unmended = self._skipped = 0
        self.longest, self._ambiguous, self._assumed = 0.0, math.inf, False
        self._misfit = Misfit()
        self._even_steps, self._even_seconds, self._has_folded_tone = 0, 0.0, False
        self._losses, self._invalid = Spans(), Spans()
        self._untried, self._beyond = Spans(), Spans()
        alone = task.profile and len(group.channels) == 1
        self._range = task.profile.range_of(group.channels[0]) if task.profile and alone else None
        encoders = [task.profile.channels[n] for n in group.channels] if task.profile else []
        self._floats = any(encoder.senses_change for encoder in encoders)
        if self._floats:
            self._range = None

    def see(self, findings: GroupFindings, waveform: Waveform) -> None:
        self._misfit += findings.misfit
        self.counts.update(findings.counts)
        self.longest = max(self.longest, findings.longest)
        self._skipped += findings.skipped
        self._has_folded_tone |= findings.has_folded_tone
        self._even_steps += findings.even_steps
        self._even_seconds += findings.even_seconds
        self._assumed |= findings.assumed
        if self._ambiguous == math.inf and findings.ambiguous < math.inf and len(waveform):
            self._ambiguous = max(findings.ambiguous, waveform.time[0])
        for span in sorted(findings.losses):
            self._losses.add(*span)
        for span in findings.untried:
            self._untried.add(*span, joins_within=_END_PERIODS / self._task.bandwidth)
        for glitch in in_order(findings.glitches):
            self.causes[glitch.cause] += 1
            self._unmended += not glitch.mended and glitch.cause != "overload"
            if len(self.glitches) < MAX_GLITCHES or self.causes[glitch.cause] <= _LISTED:
                self.glitches.append(glitch)
        valid = waveform.valid
        if waveform.value.ndim > 1:  # where these channels fail, all of their sources do
            valid = np.asarray(waveform.valid_by_signal[:, self._sources].any(axis=1))
        if len(self._sources) and not valid.all():
            for span in Waveform(waveform.time, waveform.time, valid).invalid_spans():
                self._invalid.add(*span, joins_within=1.5 / self._task.rate)
        if self._range:
            low, high = self._range
            untried = np.zeros(len(waveform), bool)
            for start, stop in self._untried.kept:
                untried |= (waveform.time >= start) & (waveform.time <= stop)
            gains = self._task.mixing[self.group.channels[0]]
            volts = waveform.columns[:, gains != 0] @ gains[gains != 0]
            outside = np.abs(volts - (low + high) / 2) > (0.5 + _WIDER) * (high - low)
            if len(times := waveform.time[outside & (valid | untried)]):
                self._beyond.add(times[0], times[-1], math.inf)

    def watched(self, first: float, seconds: float) -> float:
        """Return how many of the seconds from ``first`` on lie outside the reported gaps."""
        earlier = max(first - self._losses.kept[0][0], 0.0) if self._losses.kept else 0.0
        lost = max(self._losses.seconds - earlier, 0.0)
        return seconds - lost if lost < seconds else seconds

    def density(self, seconds: float) -> float:
        """Return the samples a Nyquist period for each unknown signal, in so long a record."""
        periods = 2 * self._task.bandwidth * seconds
        return float(self.counts.total() / self.group.gains.shape[1] / (periods or math.inf))

    def remarks(self, first: float, last: float, seconds: float, tick: float) -> Iterator[Remark]:
        """Yield the warnings from ``first`` to ``last``, for ``seconds`` of samples."""
        end = min(_END_PERIODS / (2 * self._task.bandwidth), (last - first) / 3)
        yield from self._on_events()
        yield from self._on_untried(self._untried.without_ends(first + end, last - end))
        invalid = self._invalid.without_ends(first + end, last - end)
        yield from self._on_samples(self.density(seconds), invalid)
        yield from self._on_limits(last)
        yield from self._on_the_fit(seconds, tick)
        if self._assumed:
            yield Remark("assumed", ASSUMED)
        if self._floats:
            yield Remark("floats", _FLOATS)

    def _spans_of(self, *causes: str) -> Spans:
        kept = [(each.start, each.stop) for each in self.glitches if each.cause in causes]
        return Spans(kept[:_LISTED], sum(self.causes[cause] for cause in causes))

    def _on_events(self) -> Iterator[Remark]:
        if self._losses.count:
            yield Remark(
                "lost", f"Events were lost from {self._losses}. The result is not valid in a gap."
            )
        if self._ambiguous < math.inf:
            yield Remark(
                "ambiguous",
                f"Events were lost or added by {self._ambiguous:.9g} s, after which the sign or "
                "the level cannot be known, so the rest is not valid. Give each edge's polarity, "
                "or decode the rest as a new record.",
            )
        if self.causes["overload"] and (profile := self._task.profile):
            channel = next(each.channel for each in self.glitches if each.cause == "overload")
            low, high = (
                format_si(volts, "V", 3) for volts in profile.channels[channel].input_range
            )
            inputs = f"above {low}" if "inf" in high else f"from {low} to {high}"
            inputs = f"below {high}" if "inf" in low else inputs
            yield Remark(
                "overload",
                f"There is overload from {self._spans_of('overload')}, so the events do not "
                "determine the signal there, and the result is not valid. "
                f"The board takes inputs {inputs}. Lower the input, or raise the bias.",
            )
        if (spans := self._spans_of(*_CAUSES)).count:
            kinds = (f"{name}: {self.causes[c]:,}" for c, name in _CAUSES.items() if self.causes[c])
            outcome = "All were mended."
            if not self._task.method.repairs:
                outcome = "The method keeps them, and is not valid there; auto mends them."
            elif self._unmended:
                outcome = f"{self._unmended:,} could not be mended, and no value is valid there."
            yield Remark(
                "glitches",
                f"There are glitches ({', '.join(kinds)}): the board missed or added an event, or "
                f"stalled, from {spans}. {outcome} Check the comparator's hysteresis and its wire.",
            )
        if self._skipped:
            yield Remark(
                "short",
                f"{self._skipped:,} intervals are shorter than the profile allows, and were left "
                "out. Check for doubled events, and the profile's refractory time or delay.",
            )

    def _on_untried(self, untried: Spans) -> Iterator[Remark]:
        if untried.count and not self._beyond.count:
            yield Remark(
                "untried",
                f"The calibration does not cover this input from {untried}, so the result is not "
                "valid there. Calibrate on several tones over the band, as large as the input.",
            )

    def _on_samples(self, density: float, invalid: Spans) -> Iterator[Remark]:
        known = [*self._losses.kept, *((each.start, each.stop) for each in self.glitches[:1000])]
        known += [(self._ambiguous, math.inf), *self._untried.kept]
        is_explained = invalid.all_within(known, 6 / self._task.bandwidth)
        if (band := self._task.band) and (advice := self._on_the_pair(band, is_explained)):
            yield Remark("pair", advice)
        elif density < 1 and self._task.model != SMOOTH:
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

    def _on_the_pair(self, band: tuple[float, float], is_valid: bool) -> str | None:
        """Say what is wrong with the rate of events for a band, if they come by a clock."""
        profile, channels = self._task.profile, self.group.channels
        if not (profile and len(channels) == 1 and self._even_seconds):
            return None
        encoder, rate = profile.channels[channels[0]], self._even_steps / self._even_seconds
        is_even = encoder.idle_rate or encoder.clocked
        return event_rates.advice(band, rate, is_valid, encoder.clocked) if is_even else None

    def _on_limits(self, last: float) -> Iterator[Remark]:
        if self._range and self._beyond.count:
            low, high = (format_si(volts, "V", 3) for volts in self._range)
            yield Remark(
                "range",
                f"The input leaves the calibrated range of {low} to {high} at times from "
                f"{self._beyond}, where the profile is untried. Calibrate with a larger input.",
            )
        profile = self._task.profile
        for encoder in (profile.channels[n] for n in self.group.channels if profile):
            if 0 < (until := getattr(encoder, "drift_until", 0)) < last / 2:
                yield Remark(
                    "drift",
                    f"The profile's drift is known for {format_si(until, 's', 3)} from switching "
                    "on, and is held from there. Calibrate on a longer run, or with --follow.",
                )

    def _on_the_fit(self, seconds: float, tick: float) -> Iterator[Remark]:
        profile, group, misfit = self._task.profile, self.group, self._misfit
        if self._task.model == SMOOTH:  # whatever the samples hold is a smooth signal, or noise
            return
        if not (misfit.error and misfit.unit and (profile or not self._task.noise)):
            return
        error, swing, near, distortion = (
            math.sqrt(power / misfit.unit)
            for power in (misfit.error, misfit.swing, misfit.near, misfit.distortion)
        )
        scale = max(abs(profile.channels[n].full_scale) for n in group.channels) if profile else 0
        scale = scale or math.sqrt(misfit.signal / misfit.unit)
        rate = max(self.counts[number] for number in group.channels) / seconds
        if error < _TIMES_TICK_NOISE * scale * tick * rate / math.sqrt(6):
            return
        large = max(near, error / 20) > max(_SHARE_OF_SWING * swing, _SHARE_OF_FULL_SCALE * scale)
        share = f"{float(f'{100 * error / max(swing, error):.2g}'):g} % of the signal"
        badly = f"The samples fit the profile and bandwidth badly: the residual is {share}."
        if self._task.band:
            if error > _OUTSIDE_THE_BAND * swing or self._has_folded_tone:
                yield Remark(
                    "band",
                    f"The samples fit the band badly: the residual is {share}. The likeliest cause "
                    "is power outside the band, which folds into it, or else noise. Widen the "
                    "band, or filter the input; then check the profile.",
                )
            return
        # A bend is small and follows the level. A wrong ASDM errs alike in every interval.
        bursts = misfit.bursts / misfit.error
        bends = distortion > max(_DISTORTION * swing, 0.15 * error * large) and bursts < _BURSTY
        if profile and (bursts < _EVEN if error > _MOST_BENT * swing else bends):
            yield Remark(
                "profile",
                f"{badly} It follows the signal's level or the pin, so the likeliest cause is "
                "a wrong profile. Find the circuit's own with 'station calibrate'.",
            )
        elif large and near < _FAR * error and bursts < _BURSTY:
            yield Remark(
                "noisy",
                f"The samples are noisy: the residual is {share}. It is jitter of the times, "
                "or else power far above the band. See sigma for what it costs.",
            )
        elif large:
            yield Remark(
                "band",
                f"{badly} The likeliest cause is power above the band, or else noise. Raise "
                "the bandwidth, or try --bandwidth auto; then check the profile.",
            )
