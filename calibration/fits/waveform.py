"""Calibration from a recorded input: the board's reference channel, or an oscilloscope's trace."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from calibration.fits import alignment, known, verdict
from calibration.fits.model import present_values, refined, require_model
from calibration.result import Fit
from calibration.solver.equations import Measurement
from calibration.solver.intervals import MIN_INTERVALS, Intervals, require_enough
from calibration.solver.parameters import Values, common_delay_note, simplest, with_values
from calibration.solver.robust import Solved
from calibration.solver.stimuli import SampledWave
from firmware_interface.model import (
    Encoder,
    Events,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
)
from firmware_interface.model.encoders import terms
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

# A long record is fitted on so many runs of intervals, spread evenly over it.
_RUNS, _RUN_LENGTH = 12, 2000
_LEAST_DENSITY = 1.5  # of a band that is taken from the input
_MAX_PIECES = 200
_MIN_SAMPLES = 8
_MARGIN = 40  # samples beyond a run, for the interpolation's reach
_FIRST_RUN = 400  # intervals; over so few, a difference of the two clocks does not yet matter


@long_job
def fit_waveform(
    events: Events,
    nominal: Profile,
    waveform: WaveformLike,
    *,
    find_shift: bool = False,
    model: str = "auto",
    progress: Progress = quietly,
) -> Fit:
    """The circuit that turns ``waveform`` into ``events``.

    Args:
        events: One channel's.
        nominal: The values to start from. They may be off by a factor of three.
        waveform: The channel's input, in volts.
        find_shift: The waveform has a clock of its own. The shift is then fitted, and so is the
            rate of the board's clock if it clearly differs.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The fit. A poor one has warnings and wide uncertainties.

    Raises:
        InputError: Too few events have a known input, or the kind cannot be calibrated.

    Example:
        >>> import calibration, station
        >>> with station.connect("sim://iaf?clock=virtual&threshold=70u") as board:
        ...     run = board.acquire(0.01)
        >>> fit = calibration.fit_waveform(run.events, run.profile, run.reference)
        >>> round(fit.encoder.threshold, 6)
        7e-05
    """
    require_model(model)
    wanted, report_step = nominal.encoder, known.step_reporter(progress)
    nominal = replace(nominal, channels=(encoder := simplest(wanted),))
    origin_ticks = int(events.ticks[len(events) // 2]) if len(events) else 0
    intervals = Intervals.of(events, encoder, origin_ticks)
    require_enough(len(intervals))
    origin, scale = origin_ticks * events.tick, float(nominal.clock_scale)
    waveform = _checked(as_waveform(waveform))
    record = _Record(intervals, nominal, events.polarity is None, model, report_step)

    def finished(solution: Solved, advice: str) -> Fit:
        tops = [getattr(each.wave, "top", 0.0) for each in solution.equations.measurements]
        widest = 1 / (_LEAST_DENSITY * 2 * float(np.mean(intervals.length)))
        band = nominal.bandwidth or float(f"{min(max(tops) or widest / 2, widest):.2g}")
        fit: Fit = replace(
            verdict.fit_from(solution, advice, origin), shift=solution.values.get("shift", 0)
        )
        # After a loss of unknown size, the time since switching on is not known.
        restarted = any(gap.lost is None for gap in events.gaps)
        barred = [
            term for term, bar in ((terms.LATENCY, find_shift), (terms.DRIFT, restarted)) if bar
        ]
        fit = refined(fit, solution, wanted, model, band, origin * scale, report_step, barred)
        return replace(fit, bandwidth=band)

    if find_shift:
        known_input = Waveform(waveform.time - origin * scale, waveform.value, waveform.valid)
        true = replace(intervals, start=intervals.start * scale)
        shifts = alignment.find_shifts(true, encoder, known_input[known_input.valid])
        solution = record.solve_shifted(known_input, float(shifts[0]))
    else:
        known_input = Waveform((waveform.time - origin) * scale, waveform.value, waveform.valid)
        first, last = known_input.time[[0, -1]]
        if first > intervals.stop[-1] * scale or last < intervals.start[0] * scale:
            raise InputError(
                f"The input runs from {waveform.time[0]:.6g} to {waveform.time[-1]:.6g} s, and the "
                f"events from {events.times[0]:.6g} to {events.times[-1]:.6g} s. "
                "Give both on one time axis, or use --find-shift."
            )
        solution = record.solve(known_input, {"clock_ppm": nominal.clock_ppm}, [])
        advice = "Check the profile's kind; if the input has its own time axis, use --find-shift."
        return finished(solution, advice)
    fit = finished(solution, "Check that the waveform is this run's input, and the profile's kind.")
    shift = fit.shift + origin * (1 / (1 + fit.clock_ppm * 1e-6) - scale)
    notes = [f"The waveform's times need {format_si(shift, 's', 7)} added to match the events."]
    # Two instruments are never so near by chance: both are on one clock, and the board is late.
    error = solution.uncertainty.get("shift", np.inf)
    near = 4 * error < shift < 1 / (2 * (fit.bandwidth or np.inf)) and len(shifts) == 1
    if model == "auto" and near and "latency" in fit.encoder.schema():
        notes = [f"The events are {format_si(shift, 's', 3)} late, which is kept as the latency."]
        late = with_values(fit.encoder, {"latency": shift})
        fit, shift = (
            replace(fit, encoder=late, uncertainty={**fit.uncertainty, "latency": error}),
            0.0,
        )
    if len(shifts) > 1:
        sign = " Nor can it show whether the pin is inverted." if encoder.sign_key else ""
        notes.append(
            f"The input repeats, so this is the smallest of several shifts that fit.{sign}"
        )
    if "clock_ppm" in solution.uncertainty:
        notes.append("The two clocks run at different rates. The waveform's is taken to be right.")
    notes += common_delay_note(encoder)
    return replace(fit, notes=(*fit.notes, *notes), shift=shift)


def fit_present(events: Events, profile: Profile, waveform: Waveform) -> tuple[float, float]:
    """The threshold and the leak during a short stretch, with the rest of the circuit as known.

    Where the input is too small to show the leak, it stays.
    """
    encoder, band = profile.encoder, profile.require_bandwidth()
    middle = int(events.ticks[len(events) // 2]) if len(events) else 0
    intervals, origin = Intervals.of(events, encoder, middle), middle * events.tick
    require_enough(len(intervals))
    waveform, set_up = _checked(waveform), {"clock_ppm": profile.clock_ppm, "sine_gain": 1.0}
    time = (waveform.time - origin) * float(profile.clock_scale)
    record = _Record(intervals, profile, False, "plain", lambda: None)
    measurements = record.measurements(Waveform(time, waveform.value, waveform.valid), set_up)
    return present_values(encoder, measurements, set_up, band)


class _Record:
    """The events of a fit. Waveforms come to it in true seconds after the intervals' origin."""

    def __init__(
        self,
        intervals: Intervals,
        nominal: Profile,
        unsigned: bool,
        model: str,
        report_step: Callable[[], None],
    ) -> None:
        self._intervals, self._nominal, self._report_step = intervals, nominal, report_step
        self._model = model
        self._may_swap = unsigned and nominal.encoder.alternates
        self._step = float(np.median(intervals.length)) / 3
        self._smooth = 2 * self._step
        if nominal.bandwidth:
            self._smooth = 1 / (9 * nominal.bandwidth)
            self._step = min(self._step, 1 / (16 * nominal.bandwidth))

    def solve(
        self, waveform: Waveform, set_up: Values, unknown: list[str], reach: float = np.inf
    ) -> Solved:
        """Fit the intervals within ``reach`` seconds of the middle of those with a known input."""
        measurements = self.measurements(waveform, set_up, reach)

        def attempt(encoder: Encoder) -> Solved:
            turned = known.oriented(encoder, measurements, set_up, self._model)
            return known.solve(turned, measurements, set_up, unknown, self._report_step)

        solution = attempt(encoder := self._nominal.encoder)
        if self._may_swap and (verdict.poor(solution) or solution.faulty.any()):
            mended = [known.with_parity_mended(encoder, m, set_up) for m in measurements]
            measurements = [m for m in mended if len(m.intervals) >= MIN_INTERVALS]
            if measurements:
                solution = min(solution, attempt(encoder), key=_badness)
        return solution

    def solve_shifted(self, waveform: Waveform, shift: float) -> Solved:
        nominal, intervals = self._nominal, self._intervals
        set_up = {"clock_ppm": nominal.clock_ppm, "shift": shift}
        # Two clocks drift apart, so the fit starts in the middle and widens step by step.
        reach = _FIRST_RUN * float(np.median(intervals.length)) / 2
        span = min(np.ptp(intervals.start), np.ptp(waveform.time))
        while True:
            reach = reach if 3 * reach < span else np.inf
            solution = self.solve(waveform, set_up, ["shift", "clock_ppm"], reach)
            set_up = {key: solution.values[key] for key in set_up}
            if reach == np.inf:
                break
            reach *= 8
        drift = abs(set_up["clock_ppm"] - nominal.clock_ppm)
        if drift > 3 * solution.uncertainty.get("clock_ppm", np.inf) and not verdict.poor(solution):
            return solution
        return self.solve(waveform, {"clock_ppm": nominal.clock_ppm, "shift": shift}, ["shift"])

    def measurements(
        self, waveform: Waveform, set_up: Values, reach: float = np.inf
    ) -> list[Measurement]:
        scale, shift = 1 / (1 + set_up["clock_ppm"] * 1e-6), set_up.get("shift", 0.0)
        intervals = self._intervals
        start, stop = intervals.start * scale - shift, intervals.stop * scale - shift
        spare = 3 * self._step * ("shift" in set_up)  # the shift will still move a little

        def within(first: float, last: float) -> slice:
            low = int(np.searchsorted(start, first + spare))
            return slice(low, max(int(np.searchsorted(stop, last - spare, "right")), low))

        shared = within(waveform.time[0], waveform.time[-1])
        require_enough(shared.stop - shared.start, " while the input is known")
        middle = start[(shared.start + shared.stop) // 2]
        near = within(middle - reach, middle + reach)
        if near.stop - near.start >= 4 * MIN_INTERVALS:
            shared = slice(max(shared.start, near.start), min(shared.stop, near.stop))
        pieces: list[Measurement] = []
        for run in _runs(shared):
            first, last = np.searchsorted(waveform.time, [start[run.start], stop[run.stop - 1]])
            margin = _MARGIN + int((last - first) * 4 / (run.stop - run.start))
            for piece in _unbroken(waveform[max(first - margin, 0) : last + margin], self._step):
                self._report_step()
                trace = SampledWave(piece.time, piece.value, self._step, self._smooth)
                part = within(trace.start, trace.stop)
                part = slice(max(part.start, run.start), min(part.stop, run.stop))
                if part.stop - part.start >= 3:
                    key = "shift" if "shift" in set_up else None
                    pieces.append(Measurement(intervals[part], 0.0, trace, key))
        require_enough(sum(len(piece.intervals) for piece in pieces), " while the input is known")
        return pieces


def _badness(solution: Solved) -> tuple[bool, float]:
    return verdict.poor(solution), float(np.quantile(np.abs(solution.state.error), 0.75))


def _checked(waveform: Waveform) -> Waveform:
    if waveform.value.ndim != 1:
        raise InputError(
            f"The input has {waveform.value.shape[1]} signals. Give the one that drove the channel."
        )
    steps = np.diff(waveform.time, prepend=-np.inf)
    if not (np.isfinite(waveform.time).all() and (steps >= 0).all()):
        raise InputError("The input's times are out of order. Check its time column.")
    valid = waveform.valid & np.isfinite(waveform.value)
    distinct = Waveform(waveform.time, waveform.value, valid)[steps > 0]
    if np.count_nonzero(distinct.valid) < _MIN_SAMPLES:
        raise InputError(
            f"The input has {np.count_nonzero(distinct.valid)} usable samples, too few to follow "
            "it between events. Give the whole waveform, or use --dc for a table of levels."
        )
    return distinct


def _runs(whole: slice) -> list[slice]:
    if whole.stop - whole.start <= _RUNS * _RUN_LENGTH:
        return [whole]
    firsts = np.linspace(whole.start, whole.stop - _RUN_LENGTH, _RUNS).astype(int).tolist()
    return [slice(first, first + _RUN_LENGTH) for first in firsts]


def _unbroken(waveform: Waveform, step: float) -> Iterator[Waveform]:
    """The longest stretches with neither an unusable sample nor a hole, in time order."""
    time = waveform.time[places := np.flatnonzero(waveform.valid)]
    if len(time) < _MIN_SAMPLES:
        return
    steps = np.diff(time)
    hole = steps > max(1.5 * float(np.quantile(steps, 0.95)), 2 * step)
    cuts = np.flatnonzero(hole | (np.diff(places) > 1)) + 1
    firsts, sizes = np.append(0, cuts), np.diff(cuts, prepend=0, append=len(time))
    for index in np.sort(np.argsort(-sizes)[:_MAX_PIECES]):
        if sizes[index] >= _MIN_SAMPLES:
            first = int(places[firsts[index]])
            yield waveform[first : first + int(sizes[index])]
