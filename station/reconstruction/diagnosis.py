"""The `Diagnosis` of a reconstruction, and the `Survey` that gathers it as the output passes.

Each group of channels has its own `GroupSurvey`, from which `group_warnings` makes that group's
warnings. This module adds those about whole channels and about the task, and merges alike ones.
"""

from __future__ import annotations

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Profile, Waveform, format_si
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.display import channels_called
from station.reconstruction.decoders.base import Piece
from station.reconstruction.dense import Bounds
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.group_survey import MAX_GLITCHES, GroupSurvey
from station.reconstruction.group_warnings import Remark, group_remarks
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

ChannelRemark = tuple[tuple[int, ...], Remark]  # the channels that it is about, and a remark

_MAX_CONDITION_NUMBER = 1e3  # of the mixing matrix, above which it is called nearly singular
_SPAN_OVERHANG = 14  # Nyquist periods by which a span's job is longer than the span, for its fades


@dataclass(frozen=True)
class Diagnosis:
    """The figures and the warnings that say how far a reconstruction can be trusted.

    Attributes:
        density: Samples per Nyquist period for each unknown signal, in the group of channels where
            that is lowest. It has to be above 1. Channels with no events and the time within gaps
            are left out.
        longest_interval: The longest time that any channel went without a sample, in Nyquist
            periods.
        residual: ``‖s - S u‖ / ‖s‖``, the share of the samples that the result does not explain.
        warnings: What is wrong, in plain words. On a board of several channels, each warning names
            the channels that it is about.
        bounds: ``γ(S)``, ``‖S‖`` and the best relaxation, if they were asked for.
        bandwidth: The bandwidth that was given or found, in Hz. For a ``band`` it is the band's
            width. For the smooth model it is None, and a Nyquist period is the usual time between
            two events.
        glitches: The first 10,000 places of bounce, stray or missed events, and overload. Each has
            a ``start``, a ``stop``, a ``cause``, a ``channel`` and whether it was ``mended``.
        glitch_counts: How many glitches there are of each cause.
        model: The signal model: ``bandlimited``, ``band-pass`` or ``smooth``.
        band: The band-pass model's lowest and highest frequency.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> print(f"{station.reconstruct(events, profile).diagnosis.density:.2f}")
        6.25
    """

    density: float
    longest_interval: float
    residual: float
    warnings: tuple[str, ...] = ()
    bounds: Bounds | None = None
    bandwidth: float | None = None
    glitches: tuple[Glitch, ...] = field(default=(), repr=False)
    glitch_counts: Mapping[str, int] = field(default_factory=dict, hash=False)
    model: str = BANDLIMITED
    band: tuple[float, float] | None = None


class Survey:
    """The running totals of one record, from which its diagnosis is made. Its memory is bounded.

    Attributes:
        tick: The resolution of the events' times, in seconds.
    """

    def __init__(self, task: Task) -> None:
        self.tick = 0.0
        self._task = task
        self._groups = [GroupSurvey(task, group) for group in task.groups]
        self._bounds: Bounds | None = None
        self._misfit = Misfit()

    @property
    def has_samples(self) -> bool:
        return any(survey.has_samples for survey in self._groups)

    def copy(self) -> Survey:
        """Return a copy that can be added to without changing this survey."""
        glitches = (glitch for survey in self._groups for glitch in survey.glitches)
        immutable = [self._task, *self._task.groups, *glitches]
        # deepcopy takes what is in its memo to be copied already, so these are shared.
        return copy.deepcopy(self, memo={id(part): part for part in immutable})

    def add(self, piece: Piece, waveform: Waveform) -> None:
        """Take in the next piece of output. ``waveform`` is the same piece with its times."""
        self._misfit += piece.misfit
        self._bounds = piece.bounds
        for survey, findings in zip(self._groups, piece.findings, strict=True):
            survey.add(findings, waveform)

    def diagnosis(self, start: float, stop: float, record_duration: float) -> Diagnosis:
        """Return the diagnosis of the output from ``start`` to ``stop`` seconds."""
        task = self._task
        duration = self._surveyed_duration(stop - start, record_duration)
        active = [survey for survey in self._groups if survey.has_samples] or self._groups
        remarks = list(self._silent_channel_remarks())
        densities = []
        for survey in active:
            sampled_duration = survey.duration_outside_gaps(start, duration)
            densities.append(survey.density(sampled_duration))
            for remark in group_remarks(survey, start, stop, sampled_duration, self.tick):
                remarks.append((survey.group.channels, remark))
        if task.profile:
            remarks += _calibration_remarks(task.profile)
        glitches = in_order(glitch for survey in active for glitch in survey.glitches)
        longest_interval = float(max(survey.longest_interval for survey in active))
        return Diagnosis(
            density=min(densities),
            longest_interval=longest_interval * (2 * task.bandwidth),
            residual=self._misfit.relative,
            warnings=(*self._merge_by_topic(remarks), *_task_warnings(task)),
            bounds=self._bounds,
            bandwidth=None if task.model == SMOOTH else task.bandwidth,
            glitches=tuple(glitches[:MAX_GLITCHES]),
            glitch_counts=dict(sum((survey.glitch_counts for survey in active), Counter[str]())),
            model=task.model,
            band=task.band,
        )

    def _surveyed_duration(self, output_duration: float, record_duration: float) -> float:
        """Return the seconds in which samples were counted. For a span, that is its job's tiles."""
        if output_duration >= record_duration:
            return record_duration
        task = self._task
        tile = task.tiling.tile / float(task.cell_rate)
        covered = max(output_duration, 0)  # a span may lie beyond the events
        tiles = math.ceil((covered + _SPAN_OVERHANG / (2 * task.bandwidth)) / tile)
        return min(record_duration, tiles * tile)

    def _silent_channel_remarks(self) -> Iterator[ChannelRemark]:
        """Yield a remark on each channel whose calibration failed, or that alone gave no sample."""
        failures = self._task.profile.failures if self._task.profile else {}
        for channel, cause in failures.items():
            text = f"Its calibration failed ({cause}), so its events are left out."
            yield (channel,), Remark(f"failed: {cause}", f"{text} {self._cost_of_losing(channel)}")
        if not self.has_samples:
            return
        for survey in self._groups:
            for channel in survey.group.channels:
                if not survey.sample_counts[channel] and channel not in failures:
                    text = "It has too few events to give a sample."
                    yield (channel,), Remark("silent", f"{text} {self._cost_of_losing(channel)}")

    def _cost_of_losing(self, channel: int) -> str:
        """Return the sentences that say which signals a silent channel spoils, and what to do."""
        for survey in self._groups:
            sources = survey.group.dependent_sources
            if channel in survey.group.channels and not survey.has_samples and len(sources) > 1:
                numbers = ", ".join(map(str, sources))
                return f"Through the mixing, signals {numbers} are not valid. Check its circuit."
        return "A signal that only it carries is not valid. Check its circuit."

    def _merge_by_topic(self, remarks: Iterable[ChannelRemark]) -> Iterator[str]:
        """Yield one warning for each topic: the first remark, and a list of other channels."""
        texts_by_topic: defaultdict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
        for channels, remark in remarks:
            texts_by_topic[remark.topic].setdefault(channels, remark.text)
        for texts in texts_by_topic.values():
            first_channels, *other_groups = texts
            text = texts[first_channels]
            if len(self._task.mixing) == 1:
                yield text
                continue
            subject = self._name_channels(first_channels)
            others = [channel for channels in other_groups for channel in channels]
            likewise = f" Likewise {self._name_channels(others)}." if others else ""
            yield f"{subject[0].upper()}{subject[1:]}: {text}{likewise}"

    def _name_channels(self, channels: Sequence[int]) -> str:
        name_of = self._task.profile.name_of if self._task.profile else str
        return channels_called([name_of(channel) for channel in channels])


def _calibration_remarks(profile: Profile) -> Iterator[ChannelRemark]:
    """Yield a remark on each channel that was never calibrated, or whose calibration warned."""
    for channel in profile.never_calibrated:
        text = "It was never calibrated, so its signal rests on nominal values. Calibrate it too."
        yield (channel,), Remark("nominal", text)
    for channel, calibration in enumerate(profile.channel_calibrations or [profile.calibration]):
        if calibration.get("warnings") and channel not in profile.failures:
            first_warning = calibration["warnings"][0]
            text = f"The profile may be wrong, since its calibration warned: {first_warning}"
            yield (channel,), Remark("calibration", text)


def _task_warnings(task: Task) -> Iterator[str]:
    """Yield the warnings on the mixing matrix, the output's rate and the choice of model."""
    unit_columns = task.mixing / (np.linalg.norm(task.mixing, axis=0) + 1e-300)
    singular_values = np.linalg.svd(unit_columns, compute_uv=False)
    largest, smallest = singular_values[0], singular_values[-1]
    if task.mixing_rank < task.source_count:
        yield (
            f"The mixing matrix has rank {task.mixing_rank} for {task.source_count} sources, so "
            "the events cannot tell them apart: these are the sources of least norm that fit, and "
            "not valid."
        )
    elif largest > _MAX_CONDITION_NUMBER * smallest:
        noise_gain = round_to_digits(largest / smallest, 2)
        yield (
            "The mixing matrix is nearly singular, and makes the noise up to "
            f"{noise_gain:,.0f} times larger in the sources. Check its entries."
        )
    if task.rate < 2 * task.highest_frequency:
        names = {BANDLIMITED: "twice the bandwidth", SMOOTH: "that of the events"}
        needed = names.get(task.model, "twice the highest frequency")
        yield (
            f"A rate of {format_si(task.rate, 'Hz')} is below {needed}, so the output may alias. "
            f"Use {format_si(2 * task.highest_frequency, 'Hz')} or more."
        )
    if task.model_is_guessed:
        yield (
            "The signal shows no band edge: the smooth model predicts held-out samples better than "
            "the band that was found, and was used. Name a model to choose for yourself."
        )
