"""Calibration from a generator's levels and tones, whose phases and clock the board cannot know.

Each tone therefore gets an unknown shift in time, and the board's clock is fitted to the tones'
frequencies. The DC levels define the volt and the sign. If they do not reach the encoder, as behind
a capacitor, the tones alone are fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.fits import alignment, kinds, known_input
from calibration.fits.alignment import Alignment
from calibration.fits.bandwidth import default_bandwidth
from calibration.fits.conclusion import conclude_fit
from calibration.fits.notes import common_delay_notes
from calibration.fits.options import require_model, step_reporter
from calibration.fits.set_up import SetUp, known_clock, unknown_clock
from calibration.fits.shared import Shared
from calibration.result import Fit
from calibration.schedule import Setting
from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.parameters import Unknown
from calibration.solver.problem import Measurement
from calibration.solver.stimuli import Cosine
from calibration.solver.terms import STRETCH
from calibration.wording import CHECK_GENERATOR, percent
from firmware_interface.model import Encoder, Events, Profile
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

_MIN_INTERVALS = 8  # a setting with fewer is left out
_MAX_EVENTS = 8000  # at most so many of each setting are fitted
_SINE_GAIN_WIDTH = 0.05  # the prior on the size of a generator's sines against its levels
_MIN_NOTED_GAIN_ERROR = 0.002  # sines whose size is off by more than this share get a note
# DC levels that move the rate by under this share of what the sines do are taken to be blocked.
_BLOCKED_SHARE = 0.1
_FIRST_CORNER = 0.01  # of the bandwidth; the first guess of the corner of a capacitor that blocks
# Each step begins its time anew, and each tone has a phase of its own, so these cannot be found.
_BARRED_TERMS = (terms.LATENCY, terms.DRIFT, STRETCH, COUPLING)


@long_job
def fit_generator(
    steps: Sequence[tuple[Setting, Events]],
    nominal: Profile | None,
    *,
    model: str = "auto",
    bandwidth: float | None = None,
    shared: Shared | None = None,
    progress: Progress = quietly,
) -> Fit:
    """Fit the circuit, and the board's clock, to the events at each setting of a generator.

    The DC levels define the volt. The sines' amplitudes may all be off by one factor, as a real
    generator's are. `fit_waveform` describes the other arguments.

    Args:
        steps: Each setting of the generator, with the events that came once it had settled.

    Returns:
        The fit, with the clock's error and the sines' gain if there were tones.

    Raises:
        InputError: There are too few events, they do not follow the generator, or the kind
            cannot be calibrated.

    Example:
        >>> import numpy as np, station
        >>> from calibration import Setting, fit_generator
        >>> def events_at(volts):
        ...     return station.Events.from_times(np.arange(100) * 1e-4 / (2.5 + volts))
        >>> steps = [(Setting(volts), events_at(volts)) for volts in (-1.0, 0.0, 1.0)]
        >>> nominal = station.Profile.from_dict({"kind": "iaf", "threshold": 2e-4, "bias": 2})
        >>> round(fit_generator(steps, nominal).encoder.bias, 2)
        2.5
    """
    require_model(model)
    records = [events for _, events in reversed(steps)]  # tones, which come last, show the most
    candidates = kinds.starting_circuits(nominal, records)
    bandwidth = bandwidth or (nominal.bandwidth if nominal else None)
    clock_ppm = nominal.clock_ppm if nominal else 0.0
    if shared:
        bandwidth = bandwidth or shared.bandwidth
        clock_ppm = shared.clock_ppm

    def align(encoder: Encoder) -> Alignment:
        aligned = _align_steps(steps, encoder, clock_ppm, bandwidth, model, fit_clock=not shared)
        if shared:
            return replace(aligned, set_up=shared.imposed_on(aligned.set_up, encoder))
        return aligned

    with threadpool_limits(1):  # the matrices are too small for threads
        aligned = kinds.best_alignment(candidates, align)
        aligned.require_following(CHECK_GENERATOR)
        nominal_encoder = nominal.encoder if nominal else aligned.encoder
        fitted = known_input.fit_circuit(
            aligned.encoder, nominal_encoder, aligned.set_up, model, step_reporter(progress)
        )
        fit = conclude_fit(fitted, aligned.set_up, model)
    notes = [*fit.notes, *aligned.notes, *common_delay_notes(aligned.encoder)]
    gain_error = fit.sine_gain - 1
    gain_uncertainty = fitted.estimate.uncertainty.get("sine_gain", 0)
    if abs(gain_error) > max(_MIN_NOTED_GAIN_ERROR, 3 * gain_uncertainty):
        direction = "larger" if gain_error > 0 else "smaller"
        notes.append(
            f"The sines were {percent(abs(gain_error))} {direction} than set, "
            "as measured against the DC levels. The profile takes the levels to be right."
        )
    fit = replace(fit, notes=tuple(notes))
    return shared.with_clock_and_shift(fit) if shared else fit


def _align_steps(
    steps: Sequence[tuple[Setting, Events]],
    encoder: Encoder,
    clock_ppm: float,
    bandwidth: float | None,
    model: str,
    fit_clock: bool,
) -> Alignment:
    """Read the steps as this kind. Find its sign, the clock, and the phase of each tone."""
    levels, tones = _levels_and_tones(steps, encoder)
    lengths = np.concatenate([measurement.intervals.length for measurement in levels + tones])
    require_enough(len(lengths))
    set_up = SetUp(
        levels,
        bandwidth or default_bandwidth(lengths, encoder),
        unknowns={"clock_ppm": known_clock(clock_ppm)},
        held=("clock_ppm",),
        barred_terms=_BARRED_TERMS,
    )
    if encoder.senses_change and tones:
        return _align_tones_alone(encoder, _of_tones(set_up, tones, encoder, fit_clock), model)

    # An inversion and half a period of phase look alike, so the levels alone decide the sign.
    by_levels = alignment.align(encoder, set_up, model, seek_lag=False)
    if not tones:
        return by_levels
    if model == "auto" and _is_dc_blocked(encoder, levels, tones):
        set_up = replace(set_up, corner=_FIRST_CORNER * set_up.bandwidth)
        return _align_tones_alone(encoder, _of_tones(set_up, tones, encoder, fit_clock), model)

    set_up = _of_tones(set_up, tones, by_levels.encoder, fit_clock)
    set_up = replace(set_up, measurements=[*levels, *set_up.measurements])
    level_count = len({measurement.stimulus.level for measurement in levels})
    if level_count == 1:  # one level has no correlation to show
        return alignment.align(by_levels.encoder, set_up, model, seek_lag=False)
    if level_count > 2:
        sine_gain = Unknown(1.0, _SINE_GAIN_WIDTH, 1.0)
        set_up = replace(set_up, unknowns={**set_up.unknowns, "sine_gain": sine_gain})
    return replace(by_levels, set_up=set_up)


def _levels_and_tones(
    steps: Sequence[tuple[Setting, Events]], encoder: Encoder
) -> tuple[list[Measurement], list[Measurement]]:
    """Return the measurements at DC and those of tones. Each counts its time from its middle."""
    levels, tones = [], []
    for setting, events in steps:
        events = events[:_MAX_EVENTS]
        middle_ticks = int(events.ticks[len(events) // 2]) if len(events) else 0
        intervals = Intervals.of(events, encoder, middle_ticks)
        if len(intervals) < _MIN_INTERVALS:
            continue
        stimulus = Cosine(setting.level, setting.amplitude, setting.frequency)
        if setting.amplitude:
            tones.append(Measurement(intervals, stimulus))
        else:
            levels.append(Measurement(intervals, stimulus))
    if not levels and not encoder.senses_change:
        raise InputError(
            "The board gave next to no events at any DC level. "
            "Check the wire from the generator, or raise the voltage limit."
        )
    return levels, tones


def _of_tones(
    set_up: SetUp, measurements: Sequence[Measurement], encoder: Encoder, fit_clock: bool
) -> SetUp:
    """Return the set-up with these tones as its measurements, each with an unknown shift."""
    tones = [alignment.Tone(tone.intervals, tone.stimulus.top_hz) for tone in measurements]
    unknowns = dict(set_up.unknowns)
    clock_ppm = unknowns["clock_ppm"].expected
    if fit_clock:
        clock_ppm = alignment.find_clock(tones, encoder, clock_ppm)
        unknowns["clock_ppm"] = unknown_clock(clock_ppm)
        set_up = replace(set_up, held=())
    shifted = []
    for number, (measurement, tone) in enumerate(zip(measurements, tones, strict=True)):
        name, cycle = f"peak {number}", 1 / tone.frequency
        unknowns[name] = Unknown(alignment.find_peak(tone, encoder, clock_ppm), cycle, cycle)
        shifted.append(replace(measurement, shift=name))
    return replace(set_up, measurements=shifted, unknowns=unknowns)


def _align_tones_alone(encoder: Encoder, set_up: SetUp, model: str) -> Alignment:
    note = (
        "The DC levels do not reach the encoder, so the gain comes from the sines' amplitudes. "
        "Sines cannot show whether the input is inverted."
    )
    return replace(alignment.align(encoder, set_up, model, seek_lag=False), notes=(note,))


def _is_dc_blocked(
    encoder: Encoder, levels: Sequence[Measurement], tones: Sequence[Measurement]
) -> bool:
    """Tell whether the DC levels move the rate far less than the tones do."""
    return _rate_gain(encoder, levels) < _BLOCKED_SHARE * _rate_gain(encoder, tones)


def _rate_gain(encoder: Encoder, measurements: Sequence[Measurement]) -> float:
    """Return about how far a volt moves the rate: the ratio of their standard deviations."""
    stimuli = [step.stimulus for step in measurements if isinstance(step.stimulus, Cosine)]
    rates_by_step = [step.intervals.rough_input(encoder) for step in measurements]
    if any(stimulus.amplitude for stimulus in stimuli):
        rates = np.concatenate(rates_by_step)
    else:  # at a DC level, all that varies is noise
        rates = np.array([np.median(step_rates) for step_rates in rates_by_step])
    of_levels = np.var([stimulus.level for stimulus in stimuli])
    variance = of_levels + np.mean([stimulus.amplitude**2 / 2 for stimulus in stimuli])
    return float(rates.std() / np.sqrt(variance)) if variance else np.inf
