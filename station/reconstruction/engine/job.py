"""One job: events or samples go in, and output samples come out. It shares no state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from firmware_interface.model import Events, Floats, Mask, Samples
from firmware_interface.model.sampler import Train
from station.reconstruction.dense.crossings import stairs
from station.reconstruction.engine import glitches, kernels, limit, pocs, sigma
from station.reconstruction.engine.banded import low_pass
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.glitches import Glitch
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.misfit import Misfit, measure
from station.reconstruction.engine.outliers import peaks
from station.reconstruction.engine.prior import LOWEST
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.slips import up_to_a_slip
from station.reconstruction.engine.stretch import Axis, Span, Stretch, Track, ramp, seen_by
from station.reconstruction.engine.task import FADE, Task
from station.reconstruction.mixing import Group

Blocks = Sequence[Events] | Sequence[Samples]  # one channel's, in time order

_BEYOND = 8  # events or samples that are taken from beyond each end of a stretch


@dataclass
class JobFindings:
    """What a job saw between its own two borders. Times are in seconds.

    Attributes:
        counts: Each channel's samples.
        misfits: For each group of channels, that of the limit.
        skipped: Intervals that were too short for the model to have made them.
        ambiguous: The time from which the sign or the level cannot be known.
        exact: Whether the samples showed no noise.
        unexplained: For each ASDM decoded with a prior, the first peak in its group's residual.
    """

    counts: dict[int, int] = field(default_factory=dict)
    misfits: list[Misfit] = field(default_factory=list)
    losses: list[Span] = field(default_factory=list)
    glitches: list[Glitch] = field(default_factory=list)
    longest: float = 0.0
    skipped: int = 0
    ambiguous: float = math.inf
    exact: bool = True
    unexplained: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Piece:
    """Output samples from number ``first`` on.

    Attributes:
        value: A column for each source, as ``sigma`` has if it was asked for.
        misfit: That of ``value``, which for an iterate is larger than the limit's.
    """

    first: int
    value: Floats
    valid: Mask
    sigma: Floats | None
    misfit: Misfit
    findings: JobFindings


@dataclass(frozen=True)
class GroupLimit:
    """A group of channels: its samples as they were given, its limit, and its glitches."""

    group: Group
    given: Stretch
    limit: Limit
    glitches: list[Glitch]


@dataclass(frozen=True)
class Job:
    """The tiles from cell ``start`` to ``stop``, faded in and out around those two.

    ``blocks`` has, for each channel, blocks that cover them and their context. Only the output
    samples in ``wanted`` are made.
    """

    task: Task
    blocks: tuple[Blocks, ...]
    start: int
    stop: int
    wanted: range

    @cached_property
    def axis(self) -> Axis:
        context = self.task.layout.context
        return Axis(self.start - context, self.stop - self.start + 2 * context, self.task.cell_rate)

    def solve(self) -> list[GroupLimit]:
        return [self._solve(group) for group in self.task.groups]

    def run(self, solved: list[GroupLimit] | None = None) -> Piece:
        return next(self.pieces(False, solved))

    def pieces(
        self, every_iterate: bool, solved: list[GroupLimit] | None = None
    ) -> Iterator[Piece]:
        """The limit or the last iterate that the task asks for, or else each iterate.

        ``solved`` is what `solve` gave, if the caller has it already.
        """
        task, solved = self.task, solved or self.solve()
        findings, valid = JobFindings(), np.ones(len(self._outputs), bool)
        for each in solved:
            self._survey(each, findings, valid)
        bars = self._sigma(solved) if task.sigma else None
        if task.relaxations is None:
            value = self._value([each.limit.coefficients for each in solved], undo_lag=True)
            yield Piece(
                self._outputs.start, value, valid, bars, sum(findings.misfits, Misfit()), findings
            )
            return
        margin = task.layout.context - FADE
        runs = [pocs.iterates(each.given, task.relaxations, margin) for each in solved]
        rows = [[Rows.of(samples) for samples, _ in each.given] for each in solved]
        for number, estimates in enumerate(zip(*runs, strict=True)):
            if number == len(task.relaxations) or (every_iterate and number):
                misfits = (
                    self._misfit(own, each.given.gains, estimate)
                    for own, each, estimate in zip(rows, solved, estimates, strict=True)
                )
                value = self._value(estimates, undo_lag=False)
                yield Piece(
                    self._outputs.start, value, valid, bars, sum(misfits, Misfit()), findings
                )

    def stretch(self, group: Group) -> Stretch:
        """A group's samples in cells, as they were given."""
        tracks = tuple(Track.of(self._source(number), self.axis) for number in group.channels)
        return Stretch(tracks, group.gains, self.axis, self._initial(group, tracks))

    def owned(self, samples: Samples) -> slice:
        """Those that end between the job's own borders."""
        context = self.task.layout.context
        first, last = samples.stop.searchsorted([context, self.axis.span - context]).tolist()
        return slice(first, last)

    def _solve(self, group: Group) -> GroupLimit:
        stretch = given = self.stretch(group)
        found: list[Glitch] = []
        for channel, track in enumerate(given.tracks):
            if track.train and _may_bounce(track):
                train, bounce = glitches.debounced(track.train, channel)
                stretch = stretch.with_train(channel, train) if bounce else stretch
                found += bounce
        if stretch.initial is None and all(map(_falls_silent, stretch.tracks)):
            stretch = replace(stretch, initial=partial(_joined_dots, stretch))
        reach = self.task.layout.reach
        solve = partial(limit.solve, noise=self._noise(group, stretch))
        dense = reach and limit.is_dense(stretch)
        best = limit.solve_dense(stretch) if dense else solve(stretch)
        best, slips = up_to_a_slip(best, solve)
        best, found = glitches.mended(best, solve, found)
        found = glitches.each_once([*found, *slips]) if slips else found
        if best.model is None:
            best = replace(best, coefficients=low_pass(best.coefficients, reach))
        found = [replace(each, channel=group.channels[each.channel]) for each in found]
        return GroupLimit(group, given, best, sorted(found))

    def _noise(self, group: Group, stretch: Stretch) -> float:
        """The least density of noise: what was stated, or what the timer's tick must add."""
        rate, noise = float(self.task.cell_rate), 0.0
        for number, track in zip(group.channels, stretch.tracks, strict=True):
            if track.train and len(track.samples) > 1:
                tick = max(getattr(block, "tick", 0.0) for block in self.blocks[number]) * rate
                density = len(track.samples) / (track.samples.stop[-1] - track.samples.start[0])
                noise = max(noise, (track.train.encoder.full_scale * tick) ** 2 / 6 * density)
        return max(noise, self.task.noise * rate)

    def _source(self, channel: int) -> Train | Samples:
        """What a channel has on the axis, and a little beyond."""
        blocks, profile = self.blocks[channel], self.task.profile
        ends = self.axis.seconds(0), self.axis.seconds(self.axis.span)
        places = [[count_before(block, end, self.task) for end in ends] for block in blocks]
        first, last = map(sum, zip((-_BEYOND, _BEYOND), *places, strict=True))
        taken = []
        for block in blocks:
            if first <= len(block) and last > 0:
                taken.append(block[max(first, 0) : last])
            first, last = first - len(block), last - len(block)
        if profile is None:
            return taken[0]  # type: ignore[return-value]
        events = Events.concatenate(taken)  # type: ignore[arg-type]
        return Train.of(events, profile.channels[channel], profile.clock_scale)

    def _initial(self, group: Group, tracks: Sequence[Track]) -> Callable[[Floats], Floats] | None:
        given, axis = self.task.initial, self.axis
        if given is not None:
            to_components = self.task.mixing[list(group.channels)].T @ group.gains
            return lambda at: given((axis.base + at) / axis.rate) @ to_components
        channels = [track.around for track in tracks]
        if not (self.task.staircase and all(map(len, channels))):
            return None
        return lambda at: np.transpose([_held(at, c.stop, c.value) for c in channels]) @ group.gains

    def _survey(self, solved: GroupLimit, findings: JobFindings, valid: Mask) -> None:
        """Add what a group shows to the findings, and mark where it is not valid."""
        best, axis, task = solved.limit, self.axis, self.task
        low, high = (cell / float(task.cell_rate) for cell in (self.start, self.stop))
        doubtful: list[Span] = []
        for number, track in zip(solved.group.channels, solved.given.tracks, strict=True):
            part = self.owned(track.around)
            findings.counts[number] = part.stop - part.start
            steps = track.steps[max(part.start - 1, 0) : max(part.stop - 1, 0)]
            findings.longest = max(findings.longest, steps.max(initial=0) / axis.rate)
            if (train := track.train) and track.closes is not None:
                origin = float(train.origin)
                for index in np.flatnonzero(train.broken[1:]):
                    doubtful.append(
                        loss := tuple((origin + train.time[index : index + 2]).tolist())
                    )
                    findings.losses += [loss] if low <= loss[1] < high else []
                findings.ambiguous = min(findings.ambiguous, origin + train.ambiguous)
        for track in best.stretch.tracks:
            findings.skipped += _skipped(track, low, high)
        for glitch in solved.glitches:
            if task.profile and task.profile.channels[glitch.channel].cumulative:
                findings.ambiguous = min(findings.ambiguous, glitch.start)
        doubtful.append((findings.ambiguous, math.inf))
        for glitch in solved.glitches:
            findings.glitches += [glitch] if low <= glitch.start < high else []
            if not task.auto:  # the method has kept its samples
                doubtful.append(
                    (glitch.start - 1 / task.bandwidth, glitch.stop + 1 / task.bandwidth)
                )
            elif not glitch.mended and len(solved.group.channels) == 1:
                doubtful.append((glitch.start, glitch.stop))
        first = self._outputs.start
        for span in doubtful:
            start, stop = (math.ceil(min(max(t * task.rate - first, 0), len(valid))) for t in span)
            valid[start:stop] = False
        if best.model:
            valid &= best.known(self._positions)
            if asdms := [
                number
                for number, track in zip(solved.group.channels, best.stretch.tracks, strict=True)
                if track.train and track.train.encoder.alternates
            ]:
                times = (t for t in map(axis.seconds, peaks(best)) if low <= t < high)
                findings.unexplained |= dict.fromkeys(asdms, min(times, default=math.inf))
            findings.exact &= best.model[0] <= LOWEST + 4 and not solved.glitches
        findings.misfits.append(self._misfit(best.rows, best.stretch.gains, best.coefficients))

    def _misfit(self, rows: Sequence[Rows], gains: Floats, coefficients: Floats) -> Misfit:
        signals = (np.ascontiguousarray(seen_by(gain, coefficients)) for gain in gains)
        pairs = zip(rows, signals, strict=True)
        return sum(
            (measure(each, seen, self.owned(each.samples)) for each, seen in pairs), Misfit()
        )

    @cached_property
    def _outputs(self) -> range:
        low, high, cells = (
            self.wanted.start,
            self.wanted.stop,
            (self.start - FADE, self.stop + FADE),
        )
        return range(*(min(max(self.task.output_at(cell), low), high) for cell in cells))

    @cached_property
    def _grid(self) -> tuple[float, float, int]:
        """The first output sample's position, the step, and their number."""
        step = self.task.step
        return float(self._outputs.start * step - self.axis.base), float(step), len(self._outputs)

    @property
    def _positions(self) -> Floats:
        first, step, count = self._grid
        return first + step * np.arange(count)

    def _table(self, group: Group) -> Floats:
        return output_table(self.task.lag_of(group) * float(self.task.cell_rate))

    def _value(self, solutions: Sequence[Floats], undo_lag: bool) -> Floats:
        sources: dict[int, Floats] = {}
        for group, coefficients in zip(self.task.groups, solutions, strict=True):
            table = self._table(group) if undo_lag else output_table(0.0)
            for source, weights in enumerate(group.to_sources):
                if weights.any():
                    own = np.ascontiguousarray(seen_by(weights, coefficients))
                    # The basis holds a constant only to 1e-8, so a large one is added apart.
                    level = float(own[len(own) // 2]) if self.task.points else 0.0
                    level *= abs(level) > 10 * np.ptp(own[len(own) // 2 :][:32]) if level else 0
                    value = kernels.evaluate(table, own - level if level else own, *self._grid)
                    value = value + level if level else value
                    sources[source] = sources[source] + value if source in sources else value
        count, nothing = self.task.mixing.shape[1], np.zeros(len(self._outputs))
        rows = [sources.get(source, nothing) for source in range(count)]
        return self._faded(rows[0][None] if count == 1 else np.array(rows))

    def _sigma(self, solved: Sequence[GroupLimit]) -> Floats:
        variance = np.zeros((self.task.mixing.shape[1], len(self._outputs)))
        for each in solved:
            best, stated = each.limit, self.task.noise * float(self.task.cell_rate)
            if best.model is None:
                best = limit.solve(best.stretch, self._noise(each.group, best.stretch))
            cells = sigma.variances(best, each.group.to_sources, self._table(each.group), stated)
            for total, own in zip(variance, np.log(cells + 1e-300), strict=True):
                total += np.exp(np.interp(self._positions, np.arange(len(own)), own))
        return self._faded(np.sqrt(variance))

    def _faded(self, rows: Floats) -> Floats:
        """A row for each source becomes a column, with this job's share at both its borders."""
        (first, step, count), context = self._grid, self.task.layout.context
        edge = np.arange(min(int(2 * FADE / step) + 1, count))
        after_start = first + edge * step - context
        before_stop = self.axis.span - context - first - (count - len(edge) + edge) * step
        rows[:, : len(edge)] *= ramp((after_start + FADE) / (2 * FADE))
        rows[:, count - len(edge) :] *= ramp((before_stop + FADE) / (2 * FADE))
        return rows.T


def count_before(block: Events | Samples, seconds: float, task: Task) -> int:
    """How many of a block's events or samples lie before a time."""
    if isinstance(block, Samples):
        return int(block.stop.searchsorted(seconds - float(block.origin)))
    ticks = seconds / block.tick * (1 + (task.profile.clock_ppm if task.profile else 0) * 1e-6)
    return int(block.ticks.searchsorted(int(min(max(ticks, -(2.0**62)), 2.0**62))))


def _skipped(track: Track, start: float, stop: float) -> int:
    """How many intervals between two times are too short for the model to have made them."""
    train = track.train
    if not train or track.closes is None or train.encoder.span != 1 or track.closes[1:].all():
        return 0
    time = float(train.origin) + train.time[1:]
    sound = ~(train.broken | train.doubted | train.repeats | track.closes)[1:]
    return int(np.count_nonzero(sound & (start <= time) & (time < stop)))


def _may_bounce(track: Track) -> bool:
    """A quick look, which spares most clean records the search."""
    whole = track.train and len(track.around) == len(track.train.time) - 1
    return not whole or 3.5 * track.steps.min(initial=np.inf) < track.longest


def _falls_silent(track: Track) -> bool:
    """Whether the circuit has no bias, so that a long interval says that the input stayed small."""
    return bool(track.train and not track.train.encoder.full_scale and len(track.around))


def _joined_dots(stretch: Stretch, at: Floats) -> Floats:
    channels = (track.around for track in stretch.tracks)
    dots = [np.interp(at, (c.start + c.stop) / 2, c.value / c.unit) for c in channels]
    return np.asarray(np.transpose(dots) @ stretch.gains)


def _held(at: Floats, times: Floats, values: Floats) -> Floats:
    return stairs(values)[np.searchsorted(times, at, "right")]
