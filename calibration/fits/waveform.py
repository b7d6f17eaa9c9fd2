"""Calibration from a recorded input: the board's reference channel, or an oscilloscope's trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.fits import alignment, kinds, known, verdict
from calibration.fits.known import FittedCircuit
from calibration.fits.mixing import Sources, with_gains_fitted
from calibration.fits.record import KnownRecord, recorded_in
from calibration.fits.set_up import SetUp
from calibration.fits.together import Shared
from calibration.result import Fit, HeldOut
from calibration.solver import reference
from calibration.solver.hum import without_hum
from calibration.solver.parameters import common_delay_note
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
_HUM_ROUNDS = 3  # since the first fit takes a part of the hum for terms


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
    """The circuit that turns ``waveform`` into ``events``.

    Args:
        events: One channel's.
        nominal: The kind, and the values for what the data do not determine. With None the kind
            too comes from the data.
        waveform: The channel's input, in volts. If it has several columns, they are sources, and
            the gain of each is fitted.
        find_shift: The waveform has a clock of its own. The shift is then fitted, and so is the
            rate of the board's clock if it clearly differs.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the event rate.
        delay_error: The seconds by which the waveform's times may be off. It widens the errors.
        shared: For one channel of a chip, the terms, band, clock and shift that they all have.
        progress: Told how far the work is. It may raise `Cancelled`.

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
    known.require_model(model)
    bandwidth = bandwidth or (nominal.bandwidth if nominal else None)
    clock_ppm, waveform = nominal.clock_ppm if nominal else 0.0, as_waveform(waveform)
    if shared:
        bandwidth, clock_ppm = bandwidth or shared.bandwidth, shared.clock_ppm
        if find_shift:
            on_the_boards_clock = (waveform.time + shared.shift) * (1 + clock_ppm * 1e-6)
            waveform = Waveform(on_the_boards_clock, waveform.value, waveform.valid)
            find_shift = False
    encoders = kinds.starts(nominal, [events])
    fit_to = partial(
        _fit,
        events=events,
        encoders=encoders,
        nominal=nominal,
        clock_ppm=clock_ppm,
        bandwidth=bandwidth,
        find_shift=find_shift,
        model=model,
        delay_error=delay_error,
        shared=shared,
        report_step=known.step_reporter(progress),
    )
    with threadpool_limits(1):  # the matrices are too small for threads
        if waveform.value.ndim == 1:
            fit = fit_to(waveform)[0]
        else:
            sources = Sources.of(waveform)
            readings = [sources.rough_gains(events, each, find_shift) for each in encoders]
            gains = max(readings, key=lambda each: each[0])[1]
            pace = 1.0 if find_shift else 1 + clock_ppm * 1e-6
            fit = with_gains_fitted(sources, gains, fit_to, pace)
    return shared.completed(fit) if shared else fit


def _fit(
    waveform: Waveform,
    *,
    events: Events,
    encoders: list[Encoder],
    nominal: Profile | None,
    clock_ppm: float,
    bandwidth: float | None,
    find_shift: bool,
    model: str,
    delay_error: float,
    shared: Shared | None,
    report_step: Callable[[], None],
) -> tuple[Fit, FittedCircuit]:
    """Fit the likeliest of ``encoders`` to one input. Return the solution too."""
    waveform = reference.checked(waveform)

    def placed(encoder: Encoder) -> alignment.Placed:
        record = KnownRecord(events, encoder, waveform, clock_ppm, bandwidth)
        if find_shift:
            return record.shifted(model, report_step)
        return record.on_one_clock(model, delay_error)

    found = kinds.likeliest(encoders, placed)
    found.require_following(
        "Check that the input is this run's and varies, and check the profile's kind. "
        + "If the input has its own time axis, use --find-shift." * (not find_shift)
    )
    if shared:
        found = replace(found, set_up=shared.imposed_on(found.set_up, found.encoder))
    wanted = nominal.encoder if nominal else found.encoder
    solution = known.solve(found.encoder, wanted, found.set_up, model, report_step)
    hum: list[float] = []
    for _ in range(_HUM_ROUNDS):
        if not solution.misfit.unexplained:
            break
        measurements, lines = without_hum(solution.problem, solution.local)
        if not lines:
            break
        found, hum = (
            replace(found, set_up=replace(found.set_up, measurements=measurements)),
            hum or lines,
        )
        solution = known.solve(found.encoder, wanted, found.set_up, model, report_step)
    fit = verdict.fit_of(solution, found.set_up, model)
    notes = [*fit.notes, *found.notes, *_about_the_reference(found.set_up, delay_error)]
    if hum:
        line = format_si(hum[0], "Hz", 3)
        notes.append(
            f"The recorded input has hum at {line} that the board lacks. It was taken out."
        )
    if bandwidth is None:
        band = format_si(found.set_up.band, "Hz")
        notes.append(f"The bandwidth of {band} suits the event rate. Give --bandwidth for another.")
    # Events and input were both counted from the record's middle, in nominal seconds.
    origin = found.set_up.origin * (1 + clock_ppm * 1e-6) / (1 + fit.clock_ppm * 1e-6)
    shift = 0.0
    if found.set_up.shifts:
        shift = solution.values["shift"] + origin - found.set_up.origin
        notes.append(
            f"The waveform's times need {format_si(shift, 's', 7)} added to match the events."
        )
        notes += common_delay_note(found.encoder)
    held_out = _held_out(solution, origin)
    return replace(fit, notes=tuple(notes), shift=shift, held_out=held_out), solution


def fit_present(events: Events, profile: Profile, waveform: Waveform) -> tuple[float, float]:
    """Return the threshold and the leak during a short stretch, with the rest as it is known.

    Where the input is too small to show the leak, it stays.
    """
    band, waveform = profile.require_bandwidth(), reference.checked(waveform)
    record = KnownRecord(events, profile.encoder, waveform, profile.clock_ppm, band)
    return known.present_values(profile.encoder, record.set_up(record.shared_axis))


def _about_the_reference(set_up: SetUp, delay_error: float) -> list[str]:
    notes = []
    if filled := sum(each.filled for each in recorded_in(list(set_up.measurements))):
        notes.append(f"{filled:,} clipped or missing samples of the input were filled in.")
    if delay_error and not set_up.shifts:
        error = format_si(delay_error, "s", 2)
        notes.append(f"The uncertainties include that of the input's own delay, {error}.")
    return notes


def _held_out(solution: FittedCircuit, origin: float) -> HeldOut:
    """Fit again without every third block of the record, and return what those blocks hold."""
    problem, local, values = solution.problem, solution.local, solution.values
    time = local.noise.equations.rows.middle + origin
    block = min(_HELD_OUT_PERIODS / (2 * problem.band), float(problem.rows.length.sum()) / 9)
    rate, stretches = 1 + values["stretch_ppm"] * 1e-6, recorded_in(list(problem.measurements))
    shift, zero = values.get("shift", 0.0), problem.rows.origin
    traces = tuple(
        replace(t, start=(t.start + shift + zero) / rate - zero + origin, step=t.step / rate)
        for t in (each.trace for each in stretches)
    )
    noise = max(stretches, key=lambda each: len(each.trace.value)).noise_left
    held_out = HeldOut(solution.encoder, traces, float(time[0]), block, noise)
    others = local.weighted(np.where(held_out.covers(time[local.noise.used]), 0.0, 1.0))
    values = others.descend(others.estimate(solution.estimate.free)) or values
    return replace(held_out, encoder=verdict.circuit_of(solution, values))
