"""From a point's recording to its rows. Nothing else goes in, so a resumed run gives the same."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.model.raw import corrections
from firmware_interface.model.sampler import channel_events
from firmware_interface.support.errors import InputError
from station import metrics
from station.acquisition.records import with_averaged_reference
from station.metrics.spectra import power_in_band
from station.metrics.stretches import even_step, longest_valid
from station.plans import floors
from station.plans.decoding import Decoded, Signals, decode, grain_of, seconds_of
from station.plans.floors import Floors, Measured
from station.plans.instruments import InstrumentReadings
from station.plans.plan import Plan
from station.plans.rows import Row, raw, uncertainty_of, without_raw
from station.plans.sweeps import Point
from station.recording import Recording

_MOST_OF_IT = 0.8  # of a point's time: to have measured less deserves a note


def measure(plan: Plan, point: Point, recording: Recording, name: str) -> Iterator[Row]:
    """Yield a row for each of the plan's channels. The table calls the recording ``name``."""
    profile, block = recording.profile or plan.profile, recording.between()
    if record := recording.settings.get("record"):  # of an oscilloscope, which may be shorter
        point, block = replace(point, seconds=record["seconds"]), with_averaged_reference(block)
    grain = grain_of(recording)
    shared = _shared_cells(point, recording, block.events, profile, name)
    input_figures: Measured | None = None
    for decoded in decode(block.events, profile, plan.channels, grain):
        own_profile = profile if profile.mixing else profile.of_channel(decoded.channel)
        row = replace(
            shared,
            channel=decoded.channel,
            event_rate_hz=_event_rate(decoded.events, point, profile),
            lost=decoded.events.lost,
            gaps=len(decoded.events.gaps),
            corrected_for=", ".join(corrections(own_profile)),
            fitted=fitted_values(own_profile) if plan.calibrates_each else {},
        )
        row = _noted(row, *_notes_on_gaps(decoded, point), *decoded.notes)
        if decoded.signals:
            if input_figures is None:  # one generator drives all channels
                input_figures = _input_figures(block.reference, decoded.unbroken, point, plan)
            row = _with_figures(row, decoded.signals, input_figures, point, plan)
        if not point.amplitude:
            row = _with_jitter(row, decoded.events, own_profile, grain)
        yield _judged(row, point, decoded.events)


def figures_of(signal: Waveform, point: Point, plan: Plan) -> dict[str, float]:
    """Return the figures that a signal gives at a point, and the noise floors under them.

    With tones there are also their ``amplitude`` and the figures' standard errors.
    """
    if not point.amplitude:
        mean = float(longest_valid(signal).value.mean())
        return {"mean_v": mean, "noise_v": rms_in_band(signal, plan.bandwidth)}
    found: metrics.ToneFigures | metrics.TwoToneFigures
    if point.second_frequency:
        frequencies = point.frequency, point.second_frequency
        found = metrics.measure_two_tone(signal, frequencies, bandwidth=plan.bandwidth)
        amplitude = (found.sines[0].amplitude + found.sines[1].amplitude) / 2
    else:
        found = metrics.measure_tone(
            signal, point.frequency, bandwidth=plan.bandwidth, full_scale=plan.full_scale
        )
        amplitude = found.sine.amplitude
    figures = {name: value for name, value in asdict(found).items() if isinstance(value, float)}
    figures |= {floors.error_of(name): error for name, error in found.errors_db.items()}
    noise = amplitude / math.sqrt(2) * 10 ** (-found.snr_db / 20)
    gain_db = 20 * math.log10(amplitude / point.amplitude)
    return figures | {"amplitude": amplitude, "noise_v": noise, "gain_db": gain_db}


def rms_in_band(signal: Waveform, bandwidth: float) -> float:
    """Return the rms volts about a signal's mean, up to the bandwidth."""
    part = longest_valid(signal)
    return math.sqrt(power_in_band(part.value - part.value.mean(), even_step(part.time), bandwidth))


def periodic_events(events: Events, profile: Profile) -> Events:
    """Return one channel's events with their polarities, on true seconds, for their timing."""
    whole = channel_events(events, profile.encoder)
    return replace(whole, tick=whole.tick * float(profile.clock_scale))


def _shared_cells(
    point: Point, recording: Recording, events: Events, profile: Profile, name: str
) -> Row:
    """Return a row with all that is the same for every channel."""
    readings = InstrumentReadings(**recording.settings.get("readings", {"values": {}}))
    row = Row(
        point=point.number,
        sweep=point.sweep,
        amplitude_v=point.amplitude,
        frequency_hz=point.frequency,
        second_frequency_hz=point.second_frequency,
        offset_v=point.offset,
        repeat=point.repeat,
        event_rate_hz=math.nan,
        lost=0,
        gaps=0,
        simulated=recording.simulated,
        note=recording.settings.get("trouble", ""),
        recording=name,
        firing_channels=len(np.unique(events.channel_numbers)),
        conditions=dict(point.condition),
        readings=readings.values,
    )
    if readings.power is None:
        return row
    error, rate = readings.power_error or 0.0, _event_rate(events, point, profile)
    is_rough = error > floors.SUPPLY_SHARE * readings.power
    return replace(
        row,
        power_w=readings.power,
        power_error_w=error,
        energy_per_event_j=readings.power / rate if rate else math.nan,
        limited_by=dict.fromkeys(["power_w", "energy_per_event_j"] * is_rough, floors.SUPPLY),
    )


def _event_rate(events: Events, point: Point, profile: Profile) -> float:
    """Return the events a second: over the whole point, or else over the stretches between gaps."""
    scale = float(profile.clock_scale)
    if not events.gaps:
        return len(events) / (point.seconds * scale)
    ticks = np.diff(events.ticks)[~events.gap_before[1:]]
    return len(ticks) / (float(ticks.sum()) * events.tick * scale) if ticks.sum() else math.nan


def fitted_values(profile: Profile) -> dict[str, float]:
    """Return the values that a channel's calibration determined, and their uncertainties."""
    values: dict[str, float] = {}
    for key in profile.calibration.get("fitted", ()):
        if key in profile.encoder.parameters:
            values[f"fitted_{key}"] = profile.encoder.parameters[key]
            values[uncertainty_of(f"fitted_{key}")] = profile.uncertainties[0][key]
    return values


def _noted(row: Row, *notes: str) -> Row:
    return replace(row, note=" ".join([row.note, *notes]).strip())


def _notes_on_gaps(decoded: Decoded, point: Point) -> Iterator[str]:
    yield from (f"Gap: {cause}." for cause in dict.fromkeys(g.cause for g in decoded.events.gaps))
    used = seconds_of(decoded.unbroken)
    if len(decoded.unbroken) > 1 and used < _MOST_OF_IT * point.seconds:
        yield f"Only {format_si(used, 's', 3)} could be used."


def _input_figures(
    reference: Waveform | None, events: Events, point: Point, plan: Plan
) -> Measured:
    """Measure the reference channel while these events came. Return nothing if that cannot be."""
    if reference:
        with suppress(InputError):
            return figures_of(reference.of_signal(0).between(*events.times[[0, -1]]), point, plan)
    return {}


def _with_figures(
    row: Row, signals: Signals, input_figures: Measured, point: Point, plan: Plan
) -> Row:
    """Return the row with its corrected and raw figures, or with a note on why there are none."""
    try:
        corrected = uncorrected = figures_of(signals.corrected, point, plan)
        if signals.raw is not signals.corrected:
            uncorrected = figures_of(signals.raw, point, plan) if signals.raw else {}
    except InputError as error:
        return _noted(row, f"Not measured: {error}")
    timer_noise = math.nan
    if signals.timer_error:
        with suppress(InputError):
            timer_noise = rms_in_band(signals.timer_error, plan.bandwidth)
    highest_input = abs(point.offset) + point.swing
    bench = Floors(timer_noise, input_figures, plan.purity, highest_input, plan.bandwidth)
    cells: dict[str, Any] = {}
    limited_by, errors_db = dict(row.limited_by), {}
    for measured, column_of in ((corrected, str), (uncorrected, raw)):
        causes = bench.causes(measured)
        for figure in (own for own in point.decoded_figures if own in measured):
            cells[column_of(figure)] = measured[figure]
            if figure in causes:
                limited_by[column_of(figure)] = causes[figure]
            if math.isfinite(scatter := measured.get(floors.error_of(figure), math.nan)):
                errors_db[column_of(figure)] = round(float(scatter), 3)
    return replace(
        row,
        measured_s=float(np.ptp(signals.corrected.time)),
        valid_share=signals.valid_share,
        glitches=signals.glitches,
        timer_noise_v=timer_noise,
        reference_gain_db=input_figures.get("gain_db", math.nan),
        reference_mean_v=input_figures.get("mean_v", math.nan),
        limited_by=limited_by,
        errors_db=errors_db,
        **cells,
    )


def _with_jitter(row: Row, events: Events, profile: Profile, grain: int) -> Row:
    """Return the row with the jitter of its periods, if it is of one channel that fires."""
    try:
        jitter = metrics.interval_jitter(periodic_events(events, profile))
    except InputError:
        return row
    is_timers = (grain * jitter.timer_floor) ** 2 >= floors.NOISE_SHARE * jitter.rms**2
    causes = [floors.TIMER] if is_timers else []
    # Noise at the input moves the events, so whatever of it the generator may add counts here too.
    causes += [own for own in row.causes("raw_noise_v") if own != floors.TIMER]
    limited_by = {**row.limited_by, "jitter_s": ", ".join(causes)} if causes else row.limited_by
    return replace(row, jitter_s=jitter.rms, limited_by=limited_by)


def _judged(row: Row, point: Point, events: Events) -> Row:
    is_loss_unknown = any(gap.lost is None for gap in events.gaps)
    missed = "; ".join(_missed_limits(row, point, is_loss_unknown))
    if not point.limits:
        return row
    return replace(row, verdict="fail" if missed else "pass", missed=missed)


def _missed_limits(row: Row, point: Point, is_loss_unknown: bool) -> Iterator[str]:
    for limit in point.limits:
        column, value = limit.column, row[limit.column]
        if column == "lost" and is_loss_unknown:
            yield "lost is unknown"
        elif math.isnan(value):
            # A tone with no harmonic in the band has no THD, and so cannot have too much.
            if without_raw(column) != "thd_db" or math.isnan(row[column.replace("thd", "sinad")]):
                yield f"{column} was not measured"
        elif value < limit.least:
            yield f"{column} {value:.6g} < {limit.least:.6g}"
        elif value > limit.most:
            yield f"{column} {value:.6g} > {limit.most:.6g}"
