"""What a reconstruction rests on, and in plain words what is wrong with it."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Profile, Waveform, format_si
from firmware_interface.support.display import channels_called
from station.reconstruction.decoders.base import Piece
from station.reconstruction.dense import Bounds
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.group_survey import MAX_GLITCHES, GroupSurvey, Remark
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

ChannelRemark = tuple[tuple[int, ...], Remark]  # the channels that it is about, and a remark

_NEARLY_SINGULAR = 1e3


@dataclass(frozen=True)
class Diagnosis:
    """How far a reconstruction can be trusted.

    Attributes:
        density: Samples a Nyquist period for each unknown signal, where that is lowest. It has to
            be above 1. A channel with no events is left out, and so is the time within gaps.
        longest_interval: The longest time without a sample on any channel, in Nyquist periods.
        residual: ``‖s - S u‖ / ‖s‖``, the part of the samples that the result does not explain.
        warnings: What is wrong, in plain words. On a board of several channels, each names its own.
        bounds: ``γ(S)``, ``‖S‖`` and the best relaxation, if they were asked for.
        bandwidth: In Hz: the one that was given, or found. For a ``band`` it is its width, and the
            smooth model has none. Its Nyquist period is the usual time between two events.
        glitches: The first 10,000 places of bounce, stray or missed events, and overload. Each has
            a ``start``, a ``stop``, a ``cause``, a ``channel`` and whether it was ``mended``.
        glitch_counts: How many there are of each cause.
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
    """Gathers a diagnosis while a record passes.

    Attributes:
        tick: The resolution of the times, in seconds.
    """

    def __init__(self, task: Task) -> None:
        self._task, self.tick = task, 0.0
        self._groups = [GroupSurvey(task, group) for group in task.groups]
        self._bounds: Bounds | None = None
        self._misfit = Misfit()

    @property
    def has_samples(self) -> bool:
        return any(each.counts.total() for each in self._groups)

    def twin(self) -> "Survey":
        glitches = (glitch for each in self._groups for glitch in each.glitches)
        shared = [self._task, *self._task.groups, *glitches]
        return copy.deepcopy(self, {id(each): each for each in shared})

    def see(self, piece: Piece, waveform: Waveform) -> None:
        self._misfit, self._bounds = self._misfit + piece.misfit, piece.bounds
        for survey, findings in zip(self._groups, piece.findings, strict=True):
            survey.see(findings, waveform)

    def diagnosis(self, first: float, last: float, seconds: float) -> Diagnosis:
        """For the output from ``first`` to ``last``, of a record that lasts ``seconds``."""
        task, nyquist = self._task, 2 * self._task.bandwidth
        if last - first < seconds:  # a span's job has looked a little further
            tile = task.layout.tile / float(task.cell_rate)
            covered = max(last - first, 0)  # a span may lie beyond the events
            seconds = min(seconds, math.ceil((covered + 14 / nyquist) / tile) * tile)
        live = [each for each in self._groups if each.counts.total()] or self._groups
        remarks = [*self._on_silence()]
        for each in live:
            own = each.remarks(first, last, each.watched(first, seconds), self.tick)
            remarks += [(each.group.channels, remark) for remark in own]
        if task.profile:
            remarks += _on_calibrations(task.profile)
        glitches = in_order(glitch for each in live for glitch in each.glitches)
        return Diagnosis(
            min(each.density(each.watched(first, seconds)) for each in live),
            float(max(each.longest for each in live)) * nyquist,
            self._misfit.relative,
            (*self._in_few_lines(remarks), *_on_task(task)),
            self._bounds,
            None if task.model == SMOOTH else task.bandwidth,
            tuple(glitches[:MAX_GLITCHES]),
            dict(sum((each.causes for each in live), Counter[str]())),
            task.model,
            task.band,
        )

    def _on_silence(self) -> Iterator[ChannelRemark]:
        """Yield a remark on each channel that gave no samples while others did."""
        failures = self._task.profile.failures if self._task.profile else {}
        for number, cause in failures.items():
            text = f"Its calibration failed ({cause}), so its events are left out."
            yield (number,), Remark(f"failed: {cause}", f"{text} {self._without(number)}")
        for survey in self._groups if self.has_samples else ():
            for number in survey.group.channels:
                if not survey.counts[number] and number not in failures:
                    text = "It has too few events to give a sample."
                    yield (number,), Remark("silent", f"{text} {self._without(number)}")

    def _without(self, channel: int) -> str:
        """Say what a silent channel costs, and what to do."""
        silent = (each.group for each in self._groups if not each.counts.total())
        lost = next((group.sources for group in silent if channel in group.channels), ())
        if len(lost) > 1:
            numbers = ", ".join(map(str, lost))
            return f"Through the mixing, signals {numbers} are not valid. Check its circuit."
        return "A signal that only it carries is not valid. Check its circuit."

    def _in_few_lines(self, remarks: Iterable[ChannelRemark]) -> Iterator[str]:
        """Yield one warning for each topic: the first, and the channels that have its like."""
        topics: defaultdict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
        for channels, (topic, text) in remarks:
            topics[topic].setdefault(channels, text)
        for alike in topics.values():
            channels, text = next(iter(alike.items()))
            others = [number for each in alike if each != channels for number in each]
            if len(self._task.mixing) == 1:
                yield text
            else:
                likewise = f" Likewise {self._called(others)}." if others else ""
                yield f"C{self._called(channels)[1:]}: {text}{likewise}"

    def _called(self, numbers: Sequence[int]) -> str:
        name_of = self._task.profile.name_of if self._task.profile else str
        return channels_called([name_of(number) for number in numbers])


def _on_calibrations(profile: Profile) -> Iterator[ChannelRemark]:
    for number in profile.never_calibrated:
        text = "It was never calibrated, so its signal rests on nominal values. Calibrate it too."
        yield (number,), Remark("nominal", text)
    for number, record in enumerate(profile.channel_calibrations or [profile.calibration]):
        if record.get("warnings") and number not in profile.failures:
            text = (
                f"The profile may be wrong, since its calibration warned: {record['warnings'][0]}"
            )
            yield (number,), Remark("calibration", text)


def _on_task(task: Task) -> Iterator[str]:
    mixing = task.mixing
    rank, sources = sum(group.gains.shape[1] for group in task.groups), mixing.shape[1]
    strengths = np.linalg.svd(mixing / (np.linalg.norm(mixing, axis=0) + 1e-300), compute_uv=False)
    if rank < sources:
        yield (
            f"The mixing matrix has rank {rank} for {sources} sources, so the events cannot tell "
            "them apart: these are the sources of least norm that fit, and not valid."
        )
    elif strengths[0] > _NEARLY_SINGULAR * strengths[-1]:
        yield (
            "The mixing matrix is nearly singular, and makes the noise up to "
            f"{strengths[0] / strengths[-1]:.2g} times larger in the sources. Check its entries."
        )
    if task.rate < 2 * task.highest:
        what = {BANDLIMITED: "twice the bandwidth", SMOOTH: "that of the events"}
        yield (
            f"A rate of {format_si(task.rate, 'Hz')} is below "
            f"{what.get(task.model, 'twice the highest frequency')}, so the output may alias. "
            f"Use {format_si(2 * task.highest, 'Hz')} or more."
        )
    if task.chosen:
        yield (
            "The signal shows no band edge: the smooth model predicts held-out samples better than "
            "the band that was found, and was used. Name a model to choose for yourself."
        )
