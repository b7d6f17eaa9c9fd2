"""One channel's events beside a recorded input: which parts are fitted, and where in time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.fits import alignment, known_input
from calibration.fits.alignment import Alignment
from calibration.fits.bandwidth import default_bandwidth, max_bandwidth
from calibration.fits.set_up import SHIFT, SetUp, known_clock, unknown_clock
from calibration.solver import reference
from calibration.solver.intervals import MIN_INTERVALS, Intervals, require_enough
from calibration.solver.parameters import Unknown
from calibration.solver.problem import Measurement
from calibration.solver.stimuli import Recorded
from calibration.solver.terms import STRETCH
from firmware_interface.model import Encoder, Events, Floats, Waveform, format_si
from firmware_interface.model.completion import Miscount
from firmware_interface.model.encoders import terms
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

_RUN_COUNT = 8  # a long record is fitted on so many runs of intervals, spread evenly over it
_RUN_LENGTH = 3000  # intervals
_MARGIN = 40  # points, and as many Nyquist periods, of input beyond a run, for the filters' reach
_EDGE_POINTS = 4  # of the grid at each end of a stretch, which the spline does not follow
_FIRST_RUN = 400  # intervals; over so few, a difference of the two clocks does not yet matter
_REACH_GROWTH = 8  # times as much of the record, from one fit of the two clocks to the next
_MIN_CLOCK_SIGMAS = 4  # by which the two clocks must differ, for that to be believed
_MIN_VARIATION = 1e-9  # of its level; an input that moves less has only the rounding of floats


@dataclass(frozen=True, eq=False)
class KnownRecord:
    """One channel's events, read as one kind, and their recorded input.

    The intervals' times count from the event in the record's middle.

    Attributes:
        clock_ppm: The nominal error of the board's clock.
        bandwidth: In Hz, or None if it is to follow from the event rate.
        miscounts: Where edges with no polarity have been found to lose their count.
    """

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

    def input_in_true_seconds(self) -> Waveform:
        """Return an input that the board's clock has stamped, in true seconds from the middle."""
        scale = self._clock_scale
        time = (self.waveform.time - self._origin_ticks * self.events.tick) * scale
        if time[0] > self.intervals.stop[-1] * scale or time[-1] < self.intervals.start[0] * scale:
            input_start, input_stop = self.waveform.time[[0, -1]]
            first_event, last_event = self.events.times[[0, -1]]
            raise InputError(
                f"The input runs from {input_start:.6g} to {input_stop:.6g} s, and the events from "
                f"{first_event:.6g} to {last_event:.6g} s. "
                "Give both on one time axis, or use --find-shift."
            )
        return Waveform(time, self.waveform.value, self.waveform.valid)

    def align_on_one_clock(self, model: str, delay_error: float) -> Alignment:
        """Align an input that is on the board's clock, to within ``delay_error`` seconds."""
        set_up = self.set_up(self.input_in_true_seconds())
        if delay_error:
            set_up = set_up.with_shift(Unknown(0.0, delay_error, delay_error))
            set_up = replace(set_up, held=tuple(set_up.unknowns))
        return alignment.align(self.encoder, set_up, model, seek_lag=True)

    def align_two_clocks(self, model: str, report_step: Callable[[], None]) -> Alignment:
        """Align an input that has a clock of its own, by finding the shift and the clocks' ratio.

        Two clocks drift apart, so the fit starts in the record's middle and widens step by step.
        """
        time = self.waveform.time - self._origin
        waveform = Waveform(time, self.waveform.value, self.waveform.valid)
        intervals = replace(self.intervals, start=self.intervals.start * self._clock_scale)
        interval = float(np.median(intervals.length))
        shifts = alignment.find_shifts(intervals, self.encoder, waveform[waveform.valid])

        def align(shift: float, clock_ppm: float, reach: float, fit_clock: bool) -> Alignment:
            set_up = self.set_up(waveform, shift, clock_ppm, reach)
            set_up = replace(set_up, barred_terms=(*set_up.barred_terms, terms.LATENCY))
            if fit_clock:
                set_up = replace(
                    set_up,
                    unknowns={"clock_ppm": unknown_clock(clock_ppm)},
                    held=(),
                    barred_terms=(*set_up.barred_terms, STRETCH),
                )
            set_up = set_up.with_shift(Unknown(shift, 10 * interval, interval))
            return alignment.align(self.encoder, set_up, model, seek_lag=False)

        shift, clock_ppm = float(shifts[0]), self.clock_ppm
        duration = min(np.ptp(intervals.start), np.ptp(waveform.time))
        reach = _FIRST_RUN * interval / 2
        while True:
            if 3 * reach >= duration:
                reach = np.inf
            aligned = align(shift, clock_ppm, reach, fit_clock=True)
            if not aligned.follows:
                return aligned
            rough = known_input.fit_textbook(aligned.encoder, aligned.set_up, report_step)
            shift, clock_ppm = rough.values[SHIFT], rough.values["clock_ppm"]
            if reach == np.inf:
                break
            reach *= _REACH_GROWTH

        notes = []
        clock_error = rough.estimate.uncertainty["clock_ppm"]
        clocks_differ = abs(clock_ppm - self.clock_ppm) > _MIN_CLOCK_SIGMAS * clock_error
        if clocks_differ:
            notes.append(
                "The board's clock and the waveform's run at different rates. "
                "The waveform's is taken to be right."
            )
        else:
            clock_ppm = self.clock_ppm
        if len(shifts) > 1:
            note = "The input repeats, so several shifts in time fit. The smallest was taken."
            if self.encoder.with_inverted_input() != self.encoder:
                note += " Such an input cannot show whether the pin is inverted."
            notes.append(note)
        elif (
            model == "auto" and not clocks_differ and abs(shift) * 2 * aligned.set_up.bandwidth < 1
        ):
            # Two instruments are never so near by chance.
            note = (
                "The shift is under a Nyquist period, so the events and the waveform are taken to "
                "be on one clock."
            )
            return replace(self.align_on_one_clock(model, 0.0), notes=(note,))
        return replace(align(shift, clock_ppm, np.inf, clocks_differ), notes=tuple(notes))

    def set_up(
        self,
        waveform: Waveform,
        shift: float = 0.0,
        clock_ppm: float | None = None,
        reach: float = np.inf,
    ) -> SetUp:
        """Return the measurements for a fit, with the clock held and no shift among the unknowns.

        Args:
            waveform: The input, in true seconds from the record's middle.
            shift: The seconds to add to its times, to pair it with the intervals.
            clock_ppm: The clock's error, in place of the nominal one.
            reach: The seconds to take to each side of the middle of the part that has an input.
        """
        if clock_ppm is None:
            clock_ppm = self.clock_ppm
        lengths = self.intervals.length
        bandwidth = self.bandwidth or default_bandwidth(lengths, self.encoder)
        measurements = self._measurements(waveform, shift, clock_ppm, reach, bandwidth)
        if self.bandwidth is None:  # an input that reaches higher widens the band
            top_hz = max(measurement.stimulus.top_hz for measurement in measurements)
            top_hz = min(top_hz, max_bandwidth(lengths, self.encoder))
            if top_hz > bandwidth:
                bandwidth = round_to_digits(1.05 * top_hz, 2)
                measurements = self._measurements(waveform, shift, clock_ppm, reach, bandwidth)
        set_up = SetUp(
            measurements,
            bandwidth,
            self._origin,
            unknowns={"clock_ppm": known_clock(clock_ppm)},
            held=("clock_ppm",),
            barred_terms=() if self._can_show_drift() else (terms.DRIFT,),
        )
        if self.encoder.alternates and self.events.polarity is None and not self.miscounts:
            shifted = set_up.with_shift(Unknown(shift, 1.0, 1.0))
            if miscounts := alignment.find_miscounts(self.encoder, shifted):
                return replace(self, miscounts=miscounts).set_up(waveform, shift, clock_ppm, reach)
        return set_up

    def _can_show_drift(self) -> bool:
        """Tell whether the record covers the time from switching on, from which a drift counts.

        That time is lost with an unknown number of events, and a record that begins long after it
        says nothing about what came before.
        """
        first, last = self.events.times[[0, -1]]
        begins_early = abs(first) < (last - first) / 4
        return bool(begins_early) and all(gap.lost is not None for gap in self.events.gaps)

    @property
    def _origin_ticks(self) -> int:
        return int(self.events.ticks[len(self.events) // 2]) if len(self.events) else 0

    @property
    def _clock_scale(self) -> float:
        """The true seconds in one second of the board's timer."""
        return 1 / (1 + self.clock_ppm * 1e-6)

    @property
    def _origin(self) -> float:
        """The record's middle, in true seconds from switching on."""
        return self._origin_ticks * self.events.tick * self._clock_scale

    def _measurements(
        self, waveform: Waveform, shift: float, clock_ppm: float, reach: float, bandwidth: float
    ) -> list[Measurement]:
        """Pair runs of intervals with the cleaned stretches of input that cover them."""
        scale = 1 / (1 + clock_ppm * 1e-6)
        starts = self.intervals.start * scale - shift  # on the waveform's time axis
        stops = self.intervals.stop * scale - shift

        def intervals_within(start: float, stop: float) -> slice:
            first = int(np.searchsorted(starts, start))
            return slice(first, max(int(np.searchsorted(stops, stop, "right")), first))

        covered = intervals_within(waveform.time[0], waveform.time[-1])
        require_enough(covered.stop - covered.start, " while the input is known")
        middle = starts[(covered.start + covered.stop) // 2]
        near_middle = intervals_within(middle - reach, middle + reach)
        if near_middle.stop - near_middle.start >= 4 * MIN_INTERVALS:
            covered = _overlap(covered, near_middle)

        measurements = []
        margin = _MARGIN / (2 * bandwidth)
        for run in _runs(covered):
            span = starts[run.start] - margin, stops[run.stop - 1] + margin
            first, last = np.searchsorted(waveform.time, span).tolist()
            nearby_input = waveform[max(first - _MARGIN, 0) : last + _MARGIN]
            for stretch in reference.stretches(nearby_input, bandwidth):
                trace = stretch.trace
                edge = _EDGE_POINTS * trace.step
                part = _overlap(intervals_within(trace.start + edge, trace.stop - edge), run)
                if part.stop - part.start >= 3:
                    measurements.append(Measurement(self.intervals[part], stretch))
        count = sum(len(measurement.intervals) for measurement in measurements)
        require_enough(count, " while the input is known")
        stretches = recorded_stimuli(measurements)
        require_varying(np.concatenate([stretch.trace.value for stretch in stretches]))
        return measurements


def recorded_stimuli(measurements: Sequence[Measurement]) -> list[Recorded]:
    """Return the stimuli of measurements whose input was recorded."""
    stimuli = (measurement.stimulus for measurement in measurements)
    return [stimulus for stimulus in stimuli if isinstance(stimulus, Recorded)]


def is_constant(volts: Floats) -> bool:
    """Tell whether an input varies by no more than the rounding of floats."""
    return bool(np.ptp(volts) <= _MIN_VARIATION * np.abs(volts).max())


def require_varying(volts: Floats) -> None:
    """Raise `InputError` for an input that is constant."""
    if is_constant(volts):
        raise InputError(
            f"The calibration failed: the input is constant at {format_si(volts[0], 'V', 3)}, "
            "which shows no gain. Calibrate on an input that varies, or check its channel."
        )


def _overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _runs(whole: slice) -> list[slice]:
    """Return the runs of intervals to fit: all of a short record, or parts of a long one."""
    if whole.stop - whole.start <= _RUN_COUNT * _RUN_LENGTH:
        return [whole]
    firsts = np.linspace(whole.start, whole.stop - _RUN_LENGTH, _RUN_COUNT).astype(int).tolist()
    return [slice(first, first + _RUN_LENGTH) for first in firsts]
