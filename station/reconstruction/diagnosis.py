"""What a reconstruction rests on, and in plain words what is wrong with it."""

import copy
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Waveform, format_si
from station.reconstruction.decoders.findings import JobFindings
from station.reconstruction.dense import Bounds
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.repair.glitches import Glitch
from station.reconstruction.task import Task

MAX_GLITCHES = 10_000  # whose times are kept
_END_PERIODS = 24  # a record's ends are always less well known, which needs no warning
_LISTED = 5
_NEARLY_SINGULAR = 1e3
# A misfit near the band is reported when it passes each of these, and distortion from the last.
_SHARE_OF_SWING, _SHARE_OF_FULL_SCALE, _TIMES_TICK_NOISE, _DISTORTION = 0.005, 0.001, 3.0, 3e-4
_EVEN, _BURSTY = 0.15, 0.8  # of the residual's power in a tenth of the samples
_MOST_BENT = 0.07  # of the swing
_FAR = 0.15  # of the residual lies near the band at most, when it is jitter
_WIDER = 0.05  # of the calibrated range, by which an input may pass it
_ASSUMED = (
    "The edges have no polarity, so the record's first was taken to be rising. If it was falling, "
    "the result is inverted. State it with --first-edge, or give each edge's polarity."
)
_CAUSES = {"bounce": "bounce", "stray": "stray events", "missed": "missed events"}


@dataclass(frozen=True)
class Diagnosis:
    """How far a reconstruction can be trusted.

    Attributes:
        density: Samples a Nyquist period for each unknown signal. It has to be above 1.
        longest_interval: The longest time without a sample on any channel, in Nyquist periods.
        residual: ``‖s - S u‖ / ‖s‖``, the part of the samples that the result does not explain.
        warnings: What is wrong, in plain words.
        bounds: ``γ(S)``, ``‖S‖`` and the best relaxation, if they were asked for.
        bandwidth: In Hz: the one that was given, or found.
        glitches: The first 10,000 places of bounce, stray or missed events, and overload. Each has
            a ``start``, a ``stop``, a ``cause``, a ``channel`` and whether it was ``mended``.
        glitch_counts: How many there are of each cause.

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


@dataclass
class Spans:
    """Stretches of time that arrive in order. Only the first few and the last are kept."""

    kept: list[tuple[float, float]] = field(default_factory=list)
    count: int = 0

    def add(self, start: float, stop: float, joins_within: float = 0.0) -> None:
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


class Survey:
    """Gathers a diagnosis while a record passes.

    Attributes:
        tick: The resolution of the times, in seconds.
        counts: Each channel's samples.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.tick, self._assumed = 0.0, False
        self._bounds: Bounds | None = None
        self.counts: Counter[int] = Counter()
        self._glitches: list[Glitch] = []
        self._causes: Counter[str] = Counter()
        self._unmended = self._skipped = 0
        self._longest, self._ambiguous, self._last = 0.0, math.inf, 0.0
        self._limits = [Misfit()] * len(task.groups)
        self._misfit = Misfit()
        self._losses, self._invalid, self._beyond = Spans(), Spans(), Spans()
        self._untried = Spans()
        self._range = task.profile.calibrated_range if task.profile else None

    def twin(self) -> "Survey":
        shared = [self._task, *self._glitches]
        return copy.deepcopy(self, {id(each): each for each in shared})

    def see(self, findings: JobFindings, misfit: Misfit, waveform: Waveform) -> None:
        self._limits = [old + new for old, new in zip(self._limits, findings.misfits, strict=True)]
        self._misfit += misfit
        self.counts.update(findings.counts)
        self._longest = max(self._longest, findings.longest)
        self._skipped += findings.skipped
        self._assumed |= findings.assumed
        self._bounds = findings.bounds
        if self._ambiguous == math.inf and findings.ambiguous < math.inf and len(waveform):
            self._ambiguous = max(findings.ambiguous, waveform.time[0])
        for span in sorted(findings.losses):
            self._losses.add(*span)
        for span in findings.untried:
            self._untried.add(*span, joins_within=_END_PERIODS / self._task.bandwidth)
        for glitch in sorted(findings.glitches):
            self._causes[glitch.cause] += 1
            self._unmended += not glitch.mended and glitch.cause != "overload"
            if len(self._glitches) < MAX_GLITCHES or self._causes[glitch.cause] <= _LISTED:
                self._glitches.append(glitch)
        if not waveform.valid.all():
            for span in waveform.invalid_spans():
                self._invalid.add(*span, joins_within=1.5 / self._task.rate)
        if self._range:
            low, high = self._range
            untried = np.zeros(len(waveform), bool)
            for start, stop in self._untried.kept:
                untried |= (waveform.time >= start) & (waveform.time <= stop)
            outside = np.abs(waveform.value - (low + high) / 2) > (0.5 + _WIDER) * (high - low)
            if len(times := waveform.time[outside & (waveform.valid | untried)]):
                self._beyond.add(times[0], times[-1], math.inf)

    def diagnosis(self, first: float, last: float, seconds: float) -> Diagnosis:
        """For the output from ``first`` to ``last``, of a record that lasts ``seconds``."""
        task, nyquist = self._task, 2 * self._task.bandwidth
        self._last = last
        if last - first < seconds:  # a span's job has looked a little further
            tile = task.layout.tile / float(task.cell_rate)
            covered = max(last - first, 0)  # a span may lie beyond the events
            seconds = min(seconds, math.ceil((covered + 14 / nyquist) / tile) * tile)
        density = min(
            sum(self.counts[number] for number in group.channels) / group.gains.shape[1]
            for group in task.groups
        ) / (seconds * nyquist or math.inf)
        end = min(_END_PERIODS / nyquist, (last - first) / 3)
        invalid = self._invalid.without_ends(first + end, last - end)
        warnings = (
            *self._on_events(),
            *self._on_calibration(self._untried.without_ends(first + end, last - end)),
            *self._on_samples(density, invalid, seconds),
            *_on_task(task),
            *([_ASSUMED] if self._assumed else []),
        )
        return Diagnosis(
            density,
            float(self._longest) * nyquist,
            self._misfit.relative,
            warnings,
            self._bounds,
            task.bandwidth,
            tuple(self._glitches),
            dict(self._causes),
        )

    def _spans_of(self, *causes: str) -> Spans:
        kept = [(each.start, each.stop) for each in self._glitches if each.cause in causes]
        return Spans(kept[:_LISTED], sum(self._causes[cause] for cause in causes))

    def _on_events(self) -> Iterator[str]:
        if self._losses.count:
            yield f"Events were lost from {self._losses}. The result is not valid in a gap."
        if self._ambiguous < math.inf:
            yield (
                f"Events were lost or added by {self._ambiguous:.9g} s, after which the sign or "
                "the level cannot be known, so the rest is not valid. Give each edge's polarity, "
                "or decode the rest as a new record."
            )
        if self._causes["overload"] and (profile := self._task.profile):
            channel = next(each.channel for each in self._glitches if each.cause == "overload")
            low, high = (
                format_si(volts, "V", 3) for volts in profile.channels[channel].input_range
            )
            inputs = f"above {low}" if "inf" in high else f"from {low} to {high}"
            inputs = f"below {high}" if "inf" in low else inputs
            yield (
                f"There is overload from {self._spans_of('overload')}, so the events do not "
                "determine the signal there, and the result is not valid. "
                f"The board takes inputs {inputs}. Lower the input, or raise the bias."
            )
        if (spans := self._spans_of(*_CAUSES)).count:
            kinds = (
                f"{name}: {self._causes[c]:,}" for c, name in _CAUSES.items() if self._causes[c]
            )
            outcome = "All were mended."
            if not self._task.method.repairs:
                outcome = "The method keeps them, and is not valid there; auto mends them."
            elif self._unmended:
                outcome = f"{self._unmended:,} could not be mended, and no value is valid there."
            yield (
                f"There are glitches ({', '.join(kinds)}): the board missed or added an event, or "
                f"stalled, from {spans}. {outcome} Check the comparator's hysteresis and its wire."
            )
        if self._skipped:
            yield (
                f"{self._skipped:,} intervals are shorter than the profile allows, and were left "
                "out. Check for doubled events, and the profile's refractory time or delay."
            )

    def _on_calibration(self, untried: Spans) -> Iterator[str]:
        if untried.count and not self._beyond.count:
            yield (
                f"The calibration does not cover this input from {untried}, so the result is not "
                "valid there. Calibrate on several tones over the band, as large as the real input."
            )

    def _on_samples(self, density: float, invalid: Spans, seconds: float) -> Iterator[str]:
        known = [*self._losses.kept, *((each.start, each.stop) for each in self._glitches[:1000])]
        known += [(self._ambiguous, math.inf), *self._untried.kept]
        if density < 1:
            yield (
                f"There are only {density:.3g} samples a Nyquist period, so they cannot determine "
                "the signal: this is one of many that fit. Lower the bandwidth, or sample faster."
            )
        elif not invalid.all_within(known, 6 / self._task.bandwidth):
            yield (
                f"The samples do not determine the signal from {invalid}: there are too few, or "
                "they do not fit. The result is marked not valid there."
            )
        if self._range and self._beyond.count:
            low, high = (format_si(volts, "V", 3) for volts in self._range)
            yield (
                f"The input leaves the calibrated range of {low} to {high} at times from "
                f"{self._beyond}, where the profile is untried. Calibrate with a larger input."
            )
        for encoder in self._task.profile.channels if self._task.profile else ():
            if 0 < (until := encoder.parameters.get("drift_until", 0)) < self._last / 2:
                yield (
                    f"The profile's drift is known for {format_si(until, 's', 3)} from switching "
                    "on, and is held from there. Calibrate on a longer run, or with --follow."
                )
        yield from list(self._poor_fits(seconds))[:1]

    def _poor_fits(self, seconds: float) -> Iterator[str]:
        profile = self._task.profile
        for group, misfit in zip(self._task.groups, self._limits, strict=True):
            if not (misfit.error and misfit.unit and (profile or not self._task.noise)):
                continue
            error, swing, near, distortion = (
                math.sqrt(power / misfit.unit)
                for power in (misfit.error, misfit.swing, misfit.near, misfit.distortion)
            )
            scale = (
                max(abs(profile.channels[n].full_scale) for n in group.channels) if profile else 0
            )
            scale = scale or math.sqrt(misfit.signal / misfit.unit)
            rate = max(self.counts[number] for number in group.channels) / seconds
            if error < _TIMES_TICK_NOISE * scale * self.tick * rate / math.sqrt(6):
                continue
            large = max(near, error / 20) > max(
                _SHARE_OF_SWING * swing, _SHARE_OF_FULL_SCALE * scale
            )
            share = f"{float(f'{100 * error / max(swing, error):.2g}'):g} % of the signal"
            badly = f"The samples fit the profile and bandwidth badly: the residual is {share}."
            # A bend is small and follows the level. A wrong ASDM errs alike in every interval.
            bursts = misfit.bursts / misfit.error
            bends = distortion > max(_DISTORTION * swing, 0.15 * error * large) and bursts < _BURSTY
            if profile and (bursts < _EVEN if error > _MOST_BENT * swing else bends):
                yield (
                    f"{badly} It follows the signal's level or the pin, so the likeliest cause is "
                    "a wrong profile. Find the circuit's own with 'station calibrate'."
                )
            elif large and near < _FAR * error and bursts < _BURSTY:
                yield (
                    f"The samples are noisy: the residual is {share}. It is jitter of the times, "
                    "or else power far above the band. See sigma for what it costs."
                )
            elif large:
                yield (
                    f"{badly} The likeliest cause is power above the band, or else noise. Raise "
                    "the bandwidth, or try --bandwidth auto; then check the profile."
                )


def _on_task(task: Task) -> Iterator[str]:
    mixing = task.mixing
    rank, sources = sum(group.gains.shape[1] for group in task.groups), mixing.shape[1]
    strengths = np.linalg.svd(mixing / (np.linalg.norm(mixing, axis=0) + 1e-300), compute_uv=False)
    if rank < sources:
        yield (
            f"The mixing matrix has rank {rank} for {sources} sources, so the events cannot tell "
            "them apart: these are the sources of least norm that fit."
        )
    elif strengths[0] > _NEARLY_SINGULAR * strengths[-1]:
        yield (
            "The mixing matrix is nearly singular, and makes the noise up to "
            f"{strengths[0] / strengths[-1]:.2g} times larger in the sources. Check its entries."
        )
    if task.rate < 2 * task.bandwidth:
        yield (
            f"A rate of {format_si(task.rate, 'Hz')} is below twice the bandwidth, so the "
            f"output may alias. Use {format_si(2 * task.bandwidth, 'Hz')} or more."
        )
    if not (profile := task.profile):
        return
    if any(
        profile.channels[n].input_lag != task.lag_of(g) for g in task.groups for n in g.channels
    ):
        yield "Channels that share sources have different input poles, which are left out."
    if task.couplings and not all(
        corner or not any(profile.channels[n].input_corner for n in np.flatnonzero(gains))
        for (corner, _), gains in zip(task.couplings, mixing.T, strict=True)
    ):
        yield "Channels that share sources have different coupling corners, which are left out."
    records = enumerate(profile.channel_calibrations or [profile.calibration])
    for number, record in [(n, each) for n, each in records if each.get("warnings")][:1]:
        whose = f"channel {number}'s" if profile.channel_calibrations else "its"
        yield f"The profile may be wrong, since {whose} calibration warned: {record['warnings'][0]}"
