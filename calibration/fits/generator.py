"""Calibration from a generator's levels and tones, whose phases and clock the board cannot know."""

from collections.abc import Sequence
from dataclasses import replace

from calibration.fits import alignment, known, verdict
from calibration.fits.model import refined, require_model
from calibration.result import Fit
from calibration.schedule import Setting
from calibration.solver.equations import Measurement
from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.parameters import common_delay_note, simplest
from calibration.solver.stimuli import Cosine
from firmware_interface.model import Events, Profile
from firmware_interface.model.encoders import terms
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

_MIN_INTERVALS = 8  # of one setting
_MAX_INTERVALS = 8000
_NOTABLE_GAIN = 0.002


@long_job
def fit_generator(
    steps: Sequence[tuple[Setting, Events]],
    nominal: Profile,
    *,
    model: str = "auto",
    progress: Progress = quietly,
) -> Fit:
    """The circuit, and the board's clock, from the settled events at each setting.

    The DC levels define the volt. The sines' amplitudes may all be off by one factor, as a real
    generator's are.

    Args:
        steps: Each setting of the generator, with the events that came once it had settled.
        nominal: The values to start from, for one channel.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The fit, with the clock's error and the sines' gain if there were tones.

    Raises:
        InputError: There are too few events, or the kind cannot be calibrated.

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
    encoder, report_step = simplest(nominal.encoder), known.step_reporter(progress)
    levels, tones = [], []
    for setting, events in steps:
        head = events[:_MAX_INTERVALS]
        intervals = Intervals.of(head, encoder, int(head.ticks[len(head) // 2]) if len(head) else 0)
        if len(intervals) < _MIN_INTERVALS:
            continue
        if setting.amplitude:
            tones.append((setting, alignment.Tone(intervals, setting.frequency)))
        else:
            levels.append(Measurement(intervals, setting.level))
    if not levels:
        raise InputError(
            "The board gave next to no events at any DC level. "
            "Check the wire from the generator, or raise the voltage limit."
        )
    set_up, unknown = {"clock_ppm": nominal.clock_ppm}, []
    # An inversion and half a period of phase look alike, so the levels alone decide it.
    encoder = known.oriented(encoder, levels, set_up, model)
    measurements = list(levels)
    if tones:
        clock = alignment.find_clock([tone for _, tone in tones], encoder, nominal.clock_ppm)
        set_up["clock_ppm"] = clock
        for number, (setting, tone) in enumerate(tones):
            key, wave = f"peak {number}", Cosine(setting.amplitude, setting.frequency)
            set_up[key] = alignment.find_peak(tone, encoder, clock)
            measurements.append(Measurement(tone.intervals, setting.level, wave, key))
        unknown = [*set_up, "sine_gain"] if len({m.level for m in levels}) > 2 else [*set_up]
    require_enough(sum(len(measurement.intervals) for measurement in measurements))
    solution = known.solve(encoder, measurements, set_up, unknown, report_step)
    if "clock_ppm" not in solution.uncertainty:
        solution.values["clock_ppm"] = nominal.clock_ppm

    advice = "Check the wire from the generator and the profile's kind, or lower the voltage limit."
    fit, notes = verdict.fit_from(solution, advice), common_delay_note(encoder)
    if band := nominal.bandwidth:
        # Each tone has a phase of its own, and each step begins its time anew.
        barred = terms.LATENCY, terms.DRIFT
        fit = refined(fit, solution, nominal.encoder, model, band, 0.0, report_step, barred)
    excess = fit.sine_gain - 1
    if abs(excess) > max(_NOTABLE_GAIN, 3 * solution.uncertainty.get("sine_gain", 0)):
        way = "larger" if excess > 0 else "smaller"
        notes.append(
            f"The sines were {100 * abs(excess):.2g} % {way} than set, "
            "as measured against the DC levels. The profile follows the levels."
        )
    return replace(fit, notes=(*fit.notes, *notes))
