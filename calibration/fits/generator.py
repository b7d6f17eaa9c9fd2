"""Calibration from a generator's levels and tones, whose phases and clock the board cannot know."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.fits import alignment, kinds, known, verdict
from calibration.fits.set_up import SetUp
from calibration.fits.together import Shared
from calibration.result import Fit
from calibration.schedule import Setting
from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.parameters import Unknown, common_delay_note
from calibration.solver.problem import Measurement
from calibration.solver.stimuli import Cosine
from calibration.solver.terms import STRETCH
from firmware_interface.model import Encoder, Events, Profile
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly

_MIN_INTERVALS = 8  # of one setting
_MAX_INTERVALS = 8000
_NOTABLE_GAIN = 0.002
_GAIN_ERROR = 0.05  # of a generator's sines against its levels, as one standard deviation
_BLOCKED = 0.1  # of the sines' gain: levels that move the rate by less do not arrive
_FIRST_CORNER = 0.01  # of the bandwidth, to start from where they do not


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
    """The circuit, and the board's clock, from the settled events at each setting.

    The DC levels define the volt. The sines' amplitudes may all be off by one factor, as a real
    generator's are.

    Args:
        steps: Each setting of the generator, with the events that came once it had settled.
        nominal: The values to start from, for one channel. With None the kind comes from the data.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        bandwidth: In Hz, in place of the profile's. With neither, it follows from the event rate.
        shared: For one channel of a chip, the terms, band and clock that they all have.
        progress: Told how far the work is. It may raise `Cancelled`.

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
    known.require_model(model)
    records = [events for _, events in reversed(steps)]  # tones, which come last, show the most
    encoders = kinds.starts(nominal, records)
    bandwidth = bandwidth or (nominal.bandwidth if nominal else None)
    clock_ppm = nominal.clock_ppm if nominal else 0.0
    if shared:
        bandwidth, clock_ppm = bandwidth or shared.bandwidth, shared.clock_ppm

    def placed(encoder: Encoder) -> alignment.Placed:
        found = _placed(steps, encoder, clock_ppm, not shared, bandwidth, model)
        return replace(found, set_up=shared.imposed_on(found.set_up, encoder)) if shared else found

    with threadpool_limits(1):  # the matrices are too small for threads
        found = kinds.likeliest(encoders, placed)
        found.require_following("Check the wire from the generator, and the profile's kind.")
        wanted = nominal.encoder if nominal else found.encoder
        report_step = known.step_reporter(progress)
        solution = known.solve(found.encoder, wanted, found.set_up, model, report_step)
        fit = verdict.fit_of(solution, found.set_up, model)
    notes, excess = [*found.notes, *common_delay_note(found.encoder)], fit.sine_gain - 1
    if abs(excess) > max(_NOTABLE_GAIN, 3 * solution.estimate.uncertainty.get("sine_gain", 0)):
        way = "larger" if excess > 0 else "smaller"
        notes.append(
            f"The sines were {100 * abs(excess):.2g} % {way} than set, "
            "as measured against the DC levels. The profile follows the levels."
        )
    fit = replace(fit, notes=(*fit.notes, *notes))
    return shared.completed(fit) if shared else fit


def _placed(
    steps: Sequence[tuple[Setting, Events]],
    encoder: Encoder,
    clock_ppm: float,
    find_clock: bool,
    bandwidth: float | None,
    model: str,
) -> alignment.Placed:
    levels: list[Measurement] = []
    tones: list[Measurement] = []
    for setting, events in steps:
        head = events[:_MAX_INTERVALS]
        intervals = Intervals.of(head, encoder, int(head.ticks[len(head) // 2]) if len(head) else 0)
        if len(intervals) >= _MIN_INTERVALS:
            stimulus = Cosine(setting.level, setting.amplitude, setting.frequency)
            (tones if setting.amplitude else levels).append(Measurement(intervals, stimulus))
    if not levels and not encoder.senses_change:
        raise InputError(
            "The board gave next to no events at any DC level. "
            "Check the wire from the generator, or raise the voltage limit."
        )
    lengths = np.concatenate([each.intervals.length for each in levels + tones])
    require_enough(len(lengths))
    band = bandwidth or kinds.own_bandwidth(lengths, encoder)
    # Each step begins its time anew, and each tone has a phase of its own.
    barred = terms.LATENCY, terms.DRIFT, STRETCH, COUPLING
    unknowns = {"clock_ppm": Unknown(clock_ppm, 1e-9, 1e6)}
    set_up = SetUp(levels, band, 0.0, unknowns, ("clock_ppm",), barred)
    # An inversion and half a period of phase look alike, so the levels alone decide it.
    by_levels = None
    if not (encoder.senses_change and tones):
        by_levels = alignment.place(encoder, set_up, model, seek_lag=False)
        if not tones:
            return by_levels
        if model == "auto" and _gain(encoder, levels) < _BLOCKED * _gain(encoder, tones):
            by_levels = None

    encoder = by_levels.encoder if by_levels else encoder
    heard = [alignment.Tone(each.intervals, each.stimulus.top) for each in tones]
    unknowns = dict(unknowns)
    if find_clock:
        clock_ppm = alignment.find_clock(heard, encoder, clock_ppm)
        unknowns["clock_ppm"] = Unknown(clock_ppm, alignment.MAX_CLOCK_ERROR * 1e6, 1e6)
        set_up = replace(set_up, held=())
    for number, tone in enumerate(heard):
        peak, cycle = alignment.find_peak(tone, encoder, clock_ppm), 1 / tone.frequency
        unknowns[f"peak {number}"] = Unknown(peak, cycle, cycle)
        tones[number] = replace(tones[number], shift=f"peak {number}")
    if by_levels is None:
        corner = 0.0 if encoder.senses_change else _FIRST_CORNER * band
        set_up = replace(set_up, measurements=tones, unknowns=unknowns, corner=corner)
        note = (
            "The DC levels do not reach the encoder, so the sines define the volt. "
            "They cannot show whether the input is inverted."
        )
        by_tones = alignment.place(encoder, set_up, model, seek_lag=False)
        return replace(by_tones, notes=(note,))
    if len({each.stimulus.level for each in levels}) > 2:
        unknowns["sine_gain"] = Unknown(1.0, _GAIN_ERROR, 1.0)
    set_up = replace(set_up, measurements=levels + tones, unknowns=unknowns)
    if len({each.stimulus.level for each in levels}) == 1:
        return alignment.place(encoder, set_up, model, seek_lag=False)
    return replace(by_levels, set_up=set_up)


def _gain(encoder: Encoder, measurements: Sequence[Measurement]) -> float:
    """Return about how far a volt moves the rate, from the spread of each over all the steps."""
    rates = np.concatenate([each.intervals.rough_input(encoder) for each in measurements])
    stimuli = [each.stimulus for each in measurements if isinstance(each.stimulus, Cosine)]
    if not any(stimulus.amplitude for stimulus in stimuli):
        rates = np.array([np.median(each.intervals.rough_input(encoder)) for each in measurements])
    volts = np.var([s.level for s in stimuli]) + np.mean([s.amplitude**2 / 2 for s in stimuli])
    return float(rates.std() / np.sqrt(volts)) if volts else np.inf
