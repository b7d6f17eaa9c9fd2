"""One channel's events beside a recorded input: which parts are fitted, and where in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.fits import alignment, kinds, known
from calibration.fits.set_up import SetUp
from calibration.solver import reference
from calibration.solver.intervals import MIN_INTERVALS, Intervals, require_enough
from calibration.solver.parameters import Unknown
from calibration.solver.problem import Measurement
from calibration.solver.stimuli import Recorded
from calibration.solver.terms import STRETCH
from firmware_interface.model import (
    Encoder,
    Events,
    Waveform,
    format_si,
)
from firmware_interface.model.completion import Miscount
from firmware_interface.model.encoders import terms
from firmware_interface.support.errors import InputError

# A long record is fitted on so many runs of intervals, spread evenly over it.
_RUNS, _RUN_LENGTH = 8, 3000
_MARGIN = 40  # samples, and Nyquist periods, of the input beyond a run, for the filters' reach
_EDGE = 4  # samples of the grid at each end of a stretch, which the spline does not follow
_FIRST_RUN = 400  # intervals; over so few, a difference of the two clocks does not yet matter
_ROUNDING = 1e-9  # of its level: an input that moves less has only the rounding of floats in it


@dataclass(frozen=True, eq=False)
class KnownRecord:
    """One channel's events, read as one kind. Times count from the event in their middle."""

    events: Events
    encoder: Encoder
    waveform: Waveform
    clock_ppm: float
    bandwidth: float | None
    miscounts: tuple[Miscount, ...] = ()

    @cached_property
    def intervals(self) -> Intervals:
        intervals = Intervals.of(self.events, self.encoder, self._origin_ticks, self.miscounts)
        require_enough(len(intervals))
        return intervals

    @property
    def shared_axis(self) -> Waveform:
        """The input in true seconds, for one that was stamped by the board's clock."""
        time = (self.waveform.time - self._origin_ticks * self.events.tick) * self._scale
        start, stop = self.intervals.start[0] * self._scale, self.intervals.stop[-1] * self._scale
        if time[0] > stop or time[-1] < start:
            ours, theirs = self.events.times[[0, -1]], self.waveform.time[[0, -1]]
            raise InputError(
                f"The input runs from {theirs[0]:.6g} to {theirs[1]:.6g} s, and the events from "
                f"{ours[0]:.6g} to {ours[1]:.6g} s. "
                "Give both on one time axis, or use --find-shift."
            )
        return Waveform(time, self.waveform.value, self.waveform.valid)

    def on_one_clock(self, model: str, delay_error: float) -> alignment.Placed:
        set_up = self.set_up(self.shared_axis)
        if delay_error:
            shifted = [replace(each, shift="shift") for each in set_up.measurements]
            unknowns = {**set_up.unknowns, "shift": Unknown(0.0, delay_error, delay_error)}
            set_up = replace(set_up, measurements=shifted, unknowns=unknowns, held=tuple(unknowns))
        return alignment.place(self.encoder, set_up, model, seek_lag=True)

    def shifted(self, model: str, report_step: Callable[[], None]) -> alignment.Placed:
        waveform, intervals = self.waveform, self.intervals
        own_axis = Waveform(waveform.time - self._origin, waveform.value, waveform.valid)
        true = replace(intervals, start=intervals.start * self._scale)
        shifts = alignment.find_shifts(true, self.encoder, own_axis[own_axis.valid])
        shift, clock_ppm, interval = float(shifts[0]), self.clock_ppm, float(np.median(true.length))

        def placed(reach: float, clock_is_free: bool) -> alignment.Placed:
            set_up = self.set_up(own_axis, shift, clock_ppm, reach)
            clock = Unknown(clock_ppm, alignment.MAX_CLOCK_ERROR * 1e6, 1e6)
            unknowns = {"clock_ppm": clock, "shift": Unknown(shift, 10 * interval, interval)}
            measurements = [replace(each, shift="shift") for each in set_up.measurements]
            if not clock_is_free:
                unknowns["clock_ppm"] = set_up.unknowns["clock_ppm"]
            set_up = replace(
                set_up,
                measurements=measurements,
                unknowns=unknowns,
                held=() if clock_is_free else ("clock_ppm",),
                barred=(*set_up.barred, terms.LATENCY, *[STRETCH] * clock_is_free),
            )
            return alignment.place(self.encoder, set_up, model, seek_lag=False)

        # Two clocks drift apart, so the fit starts in the middle and widens step by step.
        reach, span = _FIRST_RUN * interval / 2, min(np.ptp(true.start), np.ptp(own_axis.time))
        while True:
            reach = reach if 3 * reach < span else np.inf
            if not (found := placed(reach, True)).follows:
                return found
            rough = known.textbook_fit(found.encoder, found.set_up, report_step)
            shift, clock_ppm = rough.values["shift"], rough.values["clock_ppm"]
            if reach == np.inf:
                break
            reach *= 8
        notes = []
        if (
            two_rates := abs(clock_ppm - self.clock_ppm)
            > 4 * rough.estimate.uncertainty["clock_ppm"]
        ):
            notes.append(
                "The two clocks run at different rates. The waveform's is taken to be right."
            )
        else:
            clock_ppm = self.clock_ppm
        if len(shifts) > 1:
            may_turn = self.encoder.turned() != self.encoder
            sign = " Nor can it show whether the pin is inverted." * may_turn
            notes.append(
                f"The input repeats, so this is the smallest of several shifts that fit.{sign}"
            )
        elif model == "auto" and not two_rates and abs(shift) * 2 * found.set_up.band < 1:
            # Two instruments are never so near by chance.
            note = "The shift is under a Nyquist period, so both are taken to be on one clock."
            return replace(self.on_one_clock(model, 0.0), notes=(note,))
        return replace(placed(np.inf, two_rates), notes=tuple(notes))

    def set_up(
        self,
        waveform: Waveform,
        shift: float = 0.0,
        clock_ppm: float | None = None,
        reach: float = np.inf,
    ) -> SetUp:
        """Return the intervals within ``reach`` seconds of the middle of those with an input."""
        clock_ppm = self.clock_ppm if clock_ppm is None else clock_ppm
        band = self.bandwidth or kinds.own_bandwidth(self.intervals.length, self.encoder)
        measurements = self._measurements(waveform, shift, clock_ppm, reach, band)
        if self.bandwidth is None:
            widest = kinds.widest_bandwidth(self.intervals.length, self.encoder)
            if (top := min(max(each.stimulus.top for each in measurements), widest)) > band:
                band = float(f"{1.05 * top:.2g}")
                measurements = self._measurements(waveform, shift, clock_ppm, reach, band)
        # A drift counts from switching on. That time is lost with an unknown number of events, and
        # a record that begins long after it says nothing about what came before.
        first, last = self.events.times[[0, -1]]
        timed = abs(first) < (last - first) / 4 and all(
            g.lost is not None for g in self.events.gaps
        )
        clock = {"clock_ppm": Unknown(clock_ppm, 1e-9, 1e6)}
        barred = () if timed else (terms.DRIFT,)
        set_up = SetUp(measurements, band, self._origin, clock, tuple(clock), barred)
        if self.encoder.alternates and self.events.polarity is None and not self.miscounts:
            placed = [replace(each, shift="shift") for each in measurements]
            unknowns = clock | {"shift": Unknown(shift, 1.0, 1.0)}
            if found := alignment.miscounts(
                self.encoder, replace(set_up, measurements=placed, unknowns=unknowns)
            ):
                return replace(self, miscounts=found).set_up(waveform, shift, clock_ppm, reach)
        return set_up

    @property
    def _origin_ticks(self) -> int:
        return int(self.events.ticks[len(self.events) // 2]) if len(self.events) else 0

    @property
    def _scale(self) -> float:
        return 1 / (1 + self.clock_ppm * 1e-6)

    @property
    def _origin(self) -> float:
        return self._origin_ticks * self.events.tick * self._scale

    def _measurements(
        self, waveform: Waveform, shift: float, clock_ppm: float, reach: float, band: float
    ) -> list[Measurement]:
        intervals, scale = self.intervals, 1 / (1 + clock_ppm * 1e-6)
        start, stop = intervals.start * scale - shift, intervals.stop * scale - shift

        def within(first: float, last: float) -> slice:
            low = int(np.searchsorted(start, first))
            return slice(low, max(int(np.searchsorted(stop, last, "right")), low))

        shared = within(waveform.time[0], waveform.time[-1])
        require_enough(shared.stop - shared.start, " while the input is known")
        middle = start[(shared.start + shared.stop) // 2]
        near = within(middle - reach, middle + reach)
        if near.stop - near.start >= 4 * MIN_INTERVALS:
            shared = slice(max(shared.start, near.start), min(shared.stop, near.stop))
        pieces: list[Measurement] = []
        for run in _runs(shared):
            ends = (
                start[run.start] - _MARGIN / (2 * band),
                stop[run.stop - 1] + _MARGIN / (2 * band),
            )
            first, last = np.searchsorted(waveform.time, ends).tolist()
            for stretch in reference.stretches(
                waveform[max(first - _MARGIN, 0) : last + _MARGIN], band
            ):
                trace = stretch.trace
                part = within(trace.start + _EDGE * trace.step, trace.stop - _EDGE * trace.step)
                part = slice(max(part.start, run.start), min(part.stop, run.stop))
                if part.stop - part.start >= 3:
                    pieces.append(Measurement(intervals[part], stretch))
        require_enough(sum(len(piece.intervals) for piece in pieces), " while the input is known")
        volts = np.concatenate([each.trace.value for each in recorded_in(pieces)])
        if np.ptp(volts) <= _ROUNDING * np.abs(volts).max():
            raise InputError(
                f"The calibration failed: the input is constant at {format_si(volts[0], 'V', 3)}, "
                "which shows no gain. Calibrate on an input that varies, or check its channel."
            )
        return pieces


def recorded_in(measurements: list[Measurement]) -> list[Recorded]:
    return [each.stimulus for each in measurements if isinstance(each.stimulus, Recorded)]


def _runs(whole: slice) -> list[slice]:
    if whole.stop - whole.start <= _RUNS * _RUN_LENGTH:
        return [whole]
    firsts = np.linspace(whole.start, whole.stop - _RUN_LENGTH, _RUNS).astype(int).tolist()
    return [slice(first, first + _RUN_LENGTH) for first in firsts]
