"""The running totals of one group of channels, gathered from the findings of job after job.

A record may last for hours, so only counts, sums and the first few places of each trouble are kept.
`group_warnings` puts them into words.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Mask, Waveform
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.stretch import Span
from station.reconstruction.mixing import Group
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.task import Task

MAX_GLITCHES = 10_000  # whose times are kept
_LISTED_SPANS = 5  # that a warning spells out
# Places that the calibration does not cover count as one if they are this near.
_JOINED_PERIODS = 48
_RANGE_MARGIN = 0.05  # of the calibrated range, by which an input may pass it with no warning


@dataclass
class Spans:
    """A summary of spans that arrive in time order. As a string, it lists the first few.

    Attributes:
        kept: The first few spans and the last one.
        count: How many spans there are in all.
        duration: The seconds that all of them cover.
    """

    kept: list[Span] = field(default_factory=list)
    count: int = 0
    duration: float = 0.0

    def add(self, start: float, stop: float, joins_within: float = 0.0) -> None:
        """Add a span. It extends the last one if it begins at most ``joins_within`` s after it."""
        if self.kept:
            last_start, last_stop = self.kept[-1]
            self.duration += max(stop - max(start, last_stop), 0.0)
            if start <= last_stop + joins_within:
                self.kept[-1] = (min(start, last_start), max(stop, last_stop))
                return
        else:
            self.duration += max(stop - start, 0.0)
        del self.kept[_LISTED_SPANS + 1 :]
        self.kept.append((start, stop))
        self.count += 1

    def overlapping(self, earliest: float, latest: float) -> "Spans":
        """Return the spans that reach into the time from ``earliest`` to ``latest``."""
        inner = [(start, stop) for start, stop in self.kept if stop >= earliest and start <= latest]
        return Spans(inner, self.count - len(self.kept) + len(inner))

    def are_explained_by(self, causes: Sequence[Span], slack: float) -> bool:
        """Tell whether each listed span begins and ends within ``slack`` seconds of some cause."""

        def is_near_a_cause(time: float) -> bool:
            return any(start - slack <= time <= stop + slack for start, stop in causes)

        listed = self.kept[:_LISTED_SPANS]
        return all(is_near_a_cause(start) and is_near_a_cause(stop) for start, stop in listed)

    def __str__(self) -> str:
        listed = self.kept[:_LISTED_SPANS]
        text = ", ".join(f"{start:.9g} to {stop:.9g} s" for start, stop in listed)
        more = self.count - _LISTED_SPANS
        return f"{text} and in {more:,} more places" if more > 0 else text


class GroupSurvey:
    """The totals of a group's `GroupFindings`, which explains the attributes of the same name.

    Attributes:
        encoders: The circuits of the group's channels. There are none if the task has no profile.
        glitch_counts: How many glitches there are of each cause.
        unmended_count: How many glitches, other than overload, could not be mended.
        invalid: Where the group's output is not valid.
        calibrated_range: The lowest and the highest input of the calibration, if the group is one
            channel whose input can be compared with them.
        beyond_range: One span, from the first to the last time that the input left that range.
    """

    def __init__(self, task: Task, group: Group) -> None:
        self.task = task
        self.group = group
        profile = task.profile
        self.encoders = [profile.channels[channel] for channel in group.channels] if profile else []
        self.calibrated_range = None
        if profile and len(group.channels) == 1 and not self.senses_only_changes:
            self.calibrated_range = profile.range_of(group.channels[0])
        sources = group.dependent_sources
        self._determined_sources = sources[task.undetermined_shares[sources] == 0]

        self.sample_counts: Counter[int] = Counter()
        self.misfit = Misfit()
        self.longest_interval = 0.0
        self.even_interval_count = 0
        self.even_duration = 0.0
        self.too_short_count = 0
        self.ambiguous_from = math.inf
        self.sign_is_assumed = False
        self.has_folded_tone = False
        self.glitches: list[Glitch] = []
        self.glitch_counts: Counter[str] = Counter()
        self.unmended_count = 0
        self.gaps = Spans()
        self.uncovered = Spans()
        self.invalid = Spans()
        self.beyond_range = Spans()

    @property
    def has_samples(self) -> bool:
        return self.sample_counts.total() > 0

    @property
    def senses_only_changes(self) -> bool:
        """Whether some channel is a delta modulator, which leaves the input's level unknown."""
        return any(encoder.senses_change for encoder in self.encoders)

    def add(self, findings: GroupFindings, waveform: Waveform) -> None:
        """Take in the group's findings for the next piece of output, and that piece's values."""
        self.sample_counts.update(findings.sample_counts)
        self.misfit += findings.misfit
        self.longest_interval = max(self.longest_interval, findings.longest_interval)
        self.even_interval_count += findings.even_interval_count
        self.even_duration += findings.even_duration
        self.too_short_count += findings.too_short_count
        self.sign_is_assumed |= findings.sign_is_assumed
        self.has_folded_tone |= findings.has_folded_tone
        if self.ambiguous_from == math.inf and findings.ambiguous_from < math.inf and len(waveform):
            self.ambiguous_from = max(findings.ambiguous_from, waveform.time[0])
        for start, stop in sorted(findings.gaps):
            self.gaps.add(start, stop)
        for start, stop in findings.uncovered:
            self.uncovered.add(start, stop, _JOINED_PERIODS / (2 * self.task.bandwidth))
        self._add_glitches(findings.glitches)

        valid = waveform.valid
        if waveform.value.ndim > 1:  # where this group fails, all the sources that depend on it do
            valid = np.asarray(waveform.valid_by_signal[:, self._determined_sources].any(axis=1))
        if len(self._determined_sources) and not valid.all():
            for start, stop in Waveform(waveform.time, waveform.time, valid).invalid_spans():
                # A span that goes on from the last piece begins one value after that one's end.
                self.invalid.add(start, stop, joins_within=1.5 / self.task.rate)
        self._check_range(waveform, valid)

    def glitch_spans(self, *causes: str) -> Spans:
        """Return the places of the glitches that have one of the given causes."""
        spans = [(glitch.start, glitch.stop) for glitch in self.glitches if glitch.cause in causes]
        return Spans(spans[:_LISTED_SPANS], sum(self.glitch_counts[cause] for cause in causes))

    def duration_outside_gaps(self, start: float, duration: float) -> float:
        """Return how much of the ``duration`` seconds from ``start`` on lies outside the gaps."""
        if not self.gaps.kept:
            return duration
        first_gap_start, _ = self.gaps.kept[0]
        lost_before_start = max(start - first_gap_start, 0.0)
        lost = max(self.gaps.duration - lost_before_start, 0.0)
        return duration - lost if lost < duration else duration

    def density(self, duration: float) -> float:
        """Return the samples per Nyquist period for each component, if they cover ``duration``."""
        periods = 2 * self.task.bandwidth * duration
        samples_per_component = self.sample_counts.total() / self.group.component_count
        return float(samples_per_component / periods) if periods else 0.0

    def _add_glitches(self, glitches: list[Glitch]) -> None:
        for glitch in in_order(glitches):
            self.glitch_counts[glitch.cause] += 1
            if not glitch.mended and glitch.cause != "overload":
                self.unmended_count += 1
            # The first few of each cause are always kept, since a warning lists them.
            is_listed = self.glitch_counts[glitch.cause] <= _LISTED_SPANS
            if len(self.glitches) < MAX_GLITCHES or is_listed:
                self.glitches.append(glitch)

    def _check_range(self, waveform: Waveform, valid: Mask) -> None:
        """Note where the channel's input leaves the calibrated range.

        A value that is not valid proves nothing, unless the calibration is the reason for that.
        """
        if not self.calibrated_range:
            return
        low, high = self.calibrated_range
        uncovered = np.zeros(len(waveform), bool)
        for start, stop in self.uncovered.kept:
            uncovered |= (waveform.time >= start) & (waveform.time <= stop)
        gains = self.task.mixing[self.group.channels[0]]
        volts = waveform.columns[:, gains != 0] @ gains[gains != 0]
        is_outside = np.abs(volts - (low + high) / 2) > (0.5 + _RANGE_MARGIN) * (high - low)
        times = waveform.time[is_outside & (valid | uncovered)]
        if len(times):
            self.beyond_range.add(times[0], times[-1], joins_within=math.inf)
