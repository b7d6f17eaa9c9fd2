"""Calibration from a recorded input: the board's reference channel, or an oscilloscope's trace."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.fits import kinds, known_input
from calibration.fits.alignment import Alignment
from calibration.fits.circuit import FittedCircuit
from calibration.fits.conclusion import conclude_fit
from calibration.fits.mixing import Sources, fit_with_gains
from calibration.fits.notes import common_delay_notes
from calibration.fits.options import require_model, step_reporter
from calibration.fits.record import KnownRecord, recorded_stimuli
from calibration.fits.set_up import SHIFT, SetUp
from calibration.fits.shared import Shared
from calibration.result import Fit, HeldOut
from calibration.solver import reference
from calibration.solver.hum import without_hum
from calibration.wording import CHECK_INPUT, TRY_FIND_SHIFT
from firmware_interface.model import (
    Encoder,
    Events,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
)
from firmware_interface.support.progress import Progress, long_job, quietly

_HELD_OUT_PERIODS = 20  # Nyquist periods in a block, of which every third is held out
_MIN_BLOCKS = 9  # into which a short record is cut, so that three are held out
_MAX_HUM_ROUNDS = 3  # more than one, since the first fit takes a part of the hum for terms


@long_job
def fit_waveform(
    events: Events,
    nominal: Profile | None,
    waveform: WaveformLike,
    *,
    find_shift: bool = False,
    model: str = "auto",
    bandwidth: float | None = None,
    delay_error: float = 0.0,
    shared: Shared | None = None,
    progress: Progress = quietly,
) -> Fit:
    """Fit the circuit that turns ``waveform`` into ``events``.

    Args:
        events: The events of one channel.
        nominal: The kind, and the values for what the data do not determine. With None the kind
            too comes from the data.
        waveform: The channel's input, in volts. If it has several columns, they are sources, and
            the gain of each is fitted.
        find_shift: Whether the waveform has a clock of its own. The shift is then fitted, and so is
            the rate of the board's clock if it clearly differs.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the event rate.
        delay_error: The seconds by which the waveform's times may be off. It widens the errors.
        shared: For one channel of a chip, the terms, band, clock and shift that they all have.
        progress: Called with the share that is done. It may raise `Cancelled`.

    Returns:
        The fit. A poor one has warnings and wide uncertainties.

    Raises:
        InputError: Too few events have a known input, the input is constant, the events do not
            follow it, or the kind cannot be calibrated.

    Example:
        >>> import calibration, station
        >>> with station.connect("sim://iaf?clock=virtual&threshold=70u") as board:
        ...     run = board.acquire(0.01)
        >>> fit = calibration.fit_waveform(run.events, run.profile, run.reference)
        >>> round(fit.encoder.threshold, 6)
        7e-05
    """
    require_model(model)
    waveform = as_waveform(waveform)
    bandwidth = bandwidth or (nominal.bandwidth if nominal else None)
    clock_ppm = nominal.clock_ppm if nominal else 0.0
    if shared:
        bandwidth = bandwidth or shared.bandwidth
        clock_ppm = shared.clock_ppm
        if find_shift:
            on_board_clock = (waveform.time + shared.shift) * (1 + clock_ppm * 1e-6)
            waveform = Waveform(on_board_clock, waveform.value, waveform.valid)
            find_shift = False
    candidates = kinds.starting_circuits(nominal, [events])
    fitter = _WaveformFitter(
        events=events,
        candidates=candidates,
        nominal=nominal,
        clock_ppm=clock_ppm,
        bandwidth=bandwidth,
        find_shift=find_shift,
        model=model,
        delay_error=delay_error,
        shared=shared,
        report_step=step_reporter(progress),
    )
    with threadpool_limits(1):  # the matrices are too small for threads
        if waveform.value.ndim == 1:
            fit, _ = fitter.fit(waveform)
        else:
            sources = Sources.of(waveform)
            guesses = [sources.rough_gains(events, encoder, find_shift) for encoder in candidates]
            gains = max(guesses, key=lambda guess: guess.explained_share).gains
            clock_rate = 1.0 if find_shift else 1 + clock_ppm * 1e-6
            fit = fit_with_gains(sources, gains, fitter.fit, clock_rate)
    return shared.with_clock_and_shift(fit) if shared else fit


def fit_drift_step(events: Events, profile: Profile, waveform: Waveform) -> tuple[float, float]:
    """Return the threshold and the leak during a short stretch, with the other keys as they are.

    Where the input is too small to show the leak, the profile's is returned.
    """
    bandwidth = profile.require_bandwidth()
    waveform = reference.checked(waveform)
    record = KnownRecord(events, profile.encoder, waveform, profile.clock_ppm, bandwidth)
    set_up = record.set_up(record.input_in_true_seconds())
    return known_input.fit_threshold_and_leak(profile.encoder, set_up)


@dataclass(frozen=True, eq=False)
class _WaveformFitter:
    """The arguments of `fit_waveform`, for fitting one input or several mixtures in turn.

    Attributes:
        candidates: The circuits to start from. The one that suits the input best is fitted.
    """

    events: Events
    candidates: Sequence[Encoder]
    nominal: Profile | None
    clock_ppm: float
    bandwidth: float | None
    find_shift: bool
    model: str
    delay_error: float
    shared: Shared | None
    report_step: Callable[[], None]

    def fit(self, waveform: Waveform) -> tuple[Fit, FittedCircuit]:
        """Fit the circuit to one signal. Return the result, and the solution behind it."""
        aligned = self._align(reference.checked(waveform))
        fitted, set_up, hum_hz = self._fit_without_hum(aligned)
        fit = conclude_fit(fitted, set_up, self.model)
        notes = [*fit.notes, *aligned.notes, *self._input_notes(set_up, hum_hz)]
        # Events and input were both counted from the record's middle, in nominal seconds.
        origin = set_up.origin * (1 + self.clock_ppm * 1e-6) / (1 + fit.clock_ppm * 1e-6)
        shift = 0.0
        if set_up.free_shifts:
            shift = fitted.values[SHIFT] + origin - set_up.origin
            notes.append(
                f"The waveform's times need {format_si(shift, 's', 7)} added to match the events."
            )
            notes += common_delay_notes(aligned.encoder)
        held_out = _fit_with_blocks_held_out(fitted, origin)
        return replace(fit, notes=tuple(notes), shift=shift, held_out=held_out), fitted

    def _align(self, waveform: Waveform) -> Alignment:
        """Return the candidate whose events follow the input best, or raise `InputError`."""

        def align(encoder: Encoder) -> Alignment:
            record = KnownRecord(self.events, encoder, waveform, self.clock_ppm, self.bandwidth)
            if self.find_shift:
                return record.align_two_clocks(self.model, self.report_step)
            return record.align_on_one_clock(self.model, self.delay_error)

        aligned = kinds.best_alignment(self.candidates, align)
        aligned.require_following(
            CHECK_INPUT if self.find_shift else f"{CHECK_INPUT} {TRY_FIND_SHIFT}"
        )
        if self.shared:
            return replace(aligned, set_up=self.shared.imposed_on(aligned.set_up, aligned.encoder))
        return aligned

    def _fit_without_hum(self, aligned: Alignment) -> tuple[FittedCircuit, SetUp, float | None]:
        """Fit, and fit again while hum is found in the recorded input.

        Return the solution, the set-up without the hum, and the first hum's frequency in Hz.
        """
        nominal = self.nominal.encoder if self.nominal else aligned.encoder

        def fit_to(set_up: SetUp) -> FittedCircuit:
            return known_input.fit_circuit(
                aligned.encoder, nominal, set_up, self.model, self.report_step
            )

        set_up = aligned.set_up
        fitted = fit_to(set_up)
        hum_hz = None
        for _ in range(_MAX_HUM_ROUNDS):
            if not fitted.leftover.unexplained:
                break
            measurements, frequencies = without_hum(fitted.problem, fitted.local)
            if not frequencies:
                break
            hum_hz = hum_hz or frequencies[0]
            set_up = replace(set_up, measurements=measurements)
            fitted = fit_to(set_up)
        return fitted, set_up, hum_hz

    def _input_notes(self, set_up: SetUp, hum_hz: float | None) -> list[str]:
        notes = []
        if filled := sum(stretch.filled for stretch in recorded_stimuli(set_up.measurements)):
            notes.append(f"{filled:,} clipped or missing samples of the input were filled in.")
        if self.delay_error and not set_up.free_shifts:
            error = format_si(self.delay_error, "s", 2)
            notes.append(f"The input's delay is known to ±{error}. The uncertainties include that.")
        if hum_hz:
            notes.append(
                f"The recorded input has hum at {format_si(hum_hz, 'Hz', 3)} that the board lacks. "
                "It was taken out."
            )
        if self.bandwidth is None:
            notes.append(
                f"The bandwidth of {format_si(set_up.bandwidth, 'Hz')} was chosen to suit the "
                "event rate. Give --bandwidth for another."
            )
        return notes


def _fit_with_blocks_held_out(fitted: FittedCircuit, origin: float) -> HeldOut:
    """Fit again without every third block of the record, in one step from the whole fit.

    ``origin`` is the fit's time zero, on the time axis of a reconstruction.
    """
    problem, local, values = fitted.problem, fitted.local, fitted.values
    time = local.noise.equations.rows.middle + origin
    duration = float(problem.rows.length.sum())
    block_duration = min(_HELD_OUT_PERIODS / (2 * problem.bandwidth), duration / _MIN_BLOCKS)

    # Undo the fitted shift and stretch. The stretch counts from switching on.
    stretches = recorded_stimuli(problem.measurements)
    rate = 1 + values["stretch_ppm"] * 1e-6
    shift, uptime = values.get(SHIFT, 0.0), problem.rows.origin
    traces = []
    for stretch in stretches:
        start = (stretch.trace.start + shift + uptime) / rate - uptime + origin
        traces.append(replace(stretch.trace, start=start, step=stretch.trace.step / rate))
    noise = max(stretches, key=lambda stretch: len(stretch.trace.value)).noise_left
    held_out = HeldOut(fitted.encoder, tuple(traces), float(time[0]), block_duration, noise)

    rest = local.weighted(np.where(held_out.covers(time[local.noise.used]), 0.0, 1.0))
    values = rest.descend(rest.estimate(fitted.estimate.free)) or values
    return replace(held_out, encoder=fitted.bounded_encoder(values))
