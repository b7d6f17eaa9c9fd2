"""Measuring a point's recording, which gives a row of the table for each channel.

Only the plan and the recording go in, and nothing from the open bench. So a resumed run, or a
finished one that is judged again, gives the same rows.
"""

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
from station.plans.decoding import Decoded, Signals, decode, duration_of, resolution_in_ticks
from station.plans.floors import Floors, Measured
from station.plans.instruments import InstrumentReadings
from station.plans.plan import Plan
from station.plans.rows import Row, raw_column, uncertainty_of, without_raw
from station.plans.sweeps import Point
from station.recording import Recording

_MIN_USED_SHARE = 0.8  # a row gets a note if gaps leave less than this share of the point's time


def measure(plan: Plan, point: Point, recording: Recording, name: str) -> Iterator[Row]:
    """Yield a row for each of the plan's channels. The table calls the recording ``name``."""
    profile = recording.profile or plan.profile
    block = recording.between()
    if record := recording.settings.get("record"):
        # An oscilloscope took the point as one record, which may be shorter than the plan asks.
        point = replace(point, seconds=record["seconds"])
        block = with_averaged_reference(block)
    resolution = resolution_in_ticks(recording)
    shared = _row_for_all_channels(point, recording, block.events, profile, name)
    reference_figures: Measured | None = None
    for decoded in decode(block.events, profile, plan.channels, resolution):
        channel_profile = profile if profile.mixing else profile.of_channel(decoded.channel)
        row = replace(
            shared,
            channel=decoded.channel,
            event_rate_hz=_event_rate(decoded.events, point, profile),
            lost=decoded.events.lost,
            gaps=len(decoded.events.gaps),
            corrected_for=", ".join(corrections(channel_profile)),
            fitted=fitted_values(channel_profile) if plan.calibrates_each else {},
        )
        row = _with_notes(row, *_notes_on_gaps(decoded, point), *decoded.notes)
        if decoded.signals:
            if reference_figures is None:  # one generator drives all channels
                reference_figures = _reference_figures(
                    block.reference, decoded.unbroken, point, plan
                )
            row = _with_figures(row, decoded.signals, reference_figures, point, plan)
        if not point.amplitude:
            row = _with_jitter(row, decoded.events, channel_profile, resolution)
        yield _with_verdict(row, point, decoded.events)


def figures_of(signal: Waveform, point: Point, plan: Plan) -> dict[str, float]:
    """Return the figures that a signal gives at a point, and the noise floors under them.

    With tones there are also their ``amplitude`` and the figures' standard errors.
    """
    if not point.amplitude:
        mean = float(longest_valid(signal).value.mean())
        return {"mean_v": mean, "noise_v": rms_in_band(signal, plan.bandwidth)}
    result: metrics.ToneFigures | metrics.TwoToneFigures
    if point.second_frequency:
        frequencies = point.frequency, point.second_frequency
        result = metrics.measure_two_tone(signal, frequencies, bandwidth=plan.bandwidth)
        amplitude = (result.sines[0].amplitude + result.sines[1].amplitude) / 2
    else:
        result = metrics.measure_tone(
            signal, point.frequency, bandwidth=plan.bandwidth, full_scale=plan.full_scale
        )
        amplitude = result.sine.amplitude
    figures = {name: value for name, value in asdict(result).items() if isinstance(value, float)}
    figures |= {floors.error_key(name): error for name, error in result.errors_db.items()}
    noise = amplitude / math.sqrt(2) * 10 ** (-result.snr_db / 20)
    gain_db = 20 * math.log10(amplitude / point.amplitude)
    return figures | {"amplitude": amplitude, "noise_v": noise, "gain_db": gain_db}


def rms_in_band(signal: Waveform, bandwidth: float) -> float:
    """Return the rms volts of a signal without its mean, up to the bandwidth."""
    part = longest_valid(signal)
    return math.sqrt(power_in_band(part.value - part.value.mean(), even_step(part.time), bandwidth))


def periodic_events(events: Events, profile: Profile) -> Events:
    """Return one channel's events as the timing figures need them.

    They get their polarities, and their tick is corrected for the error of the board's clock.
    """
    completed = channel_events(events, profile.encoder)
    return replace(completed, tick=completed.tick * float(profile.clock_scale))


def _row_for_all_channels(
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
    error = readings.power_error or 0.0
    rate = _event_rate(events, point, profile)
    limited_by = {}
    if error > floors.SUPPLY_SHARE * readings.power:
        limited_by = {"power_w": floors.SUPPLY, "energy_per_event_j": floors.SUPPLY}
    return replace(
        row,
        power_w=readings.power,
        power_error_w=error,
        energy_per_event_j=readings.power / rate if rate else math.nan,
        limited_by=limited_by,
    )


def _event_rate(events: Events, point: Point, profile: Profile) -> float:
    """Return the events a second. If there are gaps, only the time between them counts."""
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


def _with_notes(row: Row, *notes: str) -> Row:
    return replace(row, note=" ".join([row.note, *notes]).strip())


def _notes_on_gaps(decoded: Decoded, point: Point) -> Iterator[str]:
    for cause in dict.fromkeys(gap.cause for gap in decoded.events.gaps):
        yield f"Gap: {cause}."
    used = duration_of(decoded.unbroken)
    if len(decoded.unbroken) > 1 and used < _MIN_USED_SHARE * point.seconds:
        yield f"Only {format_si(used, 's', 3)} could be used."


def _reference_figures(
    reference: Waveform | None, events: Events, point: Point, plan: Plan
) -> Measured:
    """Return the reference channel's figures during these events; empty if there are none."""
    if reference:
        with suppress(InputError):
            return figures_of(reference.of_signal(0).between(*events.times[[0, -1]]), point, plan)
    return {}


def _with_figures(
    row: Row, signals: Signals, reference_figures: Measured, point: Point, plan: Plan
) -> Row:
    """Return the row with its corrected and raw figures, or with a note on why there are none."""
    try:
        corrected = uncorrected = figures_of(signals.corrected, point, plan)
        if signals.raw is not signals.corrected:
            uncorrected = figures_of(signals.raw, point, plan) if signals.raw else {}
    except InputError as error:
        return _with_notes(row, f"Not measured: {error}")
    timer_noise = math.nan
    if signals.timer_error:
        with suppress(InputError):
            timer_noise = rms_in_band(signals.timer_error, plan.bandwidth)
    highest_input = abs(point.offset) + point.swing
    bench = Floors(timer_noise, reference_figures, plan.purity, highest_input, plan.bandwidth)
    cells: dict[str, Any] = {}
    limited_by = dict(row.limited_by)
    errors_db = {}
    for measured, is_raw in ((corrected, False), (uncorrected, True)):
        causes = bench.causes(measured)
        for figure in point.decoded_figures:
            if figure not in measured:
                continue
            column = raw_column(figure) if is_raw else figure
            cells[column] = measured[figure]
            if figure in causes:
                limited_by[column] = causes[figure]
            standard_error = measured.get(floors.error_key(figure), math.nan)
            if math.isfinite(standard_error):
                errors_db[column] = round(float(standard_error), 3)
    return replace(
        row,
        measured_s=float(np.ptp(signals.corrected.time)),
        valid_share=signals.valid_share,
        glitches=signals.glitches,
        timer_noise_v=timer_noise,
        reference_gain_db=reference_figures.get("gain_db", math.nan),
        reference_mean_v=reference_figures.get("mean_v", math.nan),
        limited_by=limited_by,
        errors_db=errors_db,
        **cells,
    )


def _with_jitter(row: Row, events: Events, profile: Profile, resolution: int) -> Row:
    """Return the row with its period jitter, if the events are those of one channel that fires."""
    try:
        jitter = metrics.interval_jitter(periodic_events(events, profile))
    except InputError:
        return row
    is_timer_limited = (resolution * jitter.timer_floor) ** 2 >= floors.NOISE_SHARE * jitter.rms**2
    causes = [floors.TIMER] if is_timer_limited else []
    # Noise at the input moves the events, so a generator that limits the noise limits the jitter.
    causes += [cause for cause in row.causes("raw_noise_v") if cause != floors.TIMER]
    limited_by = {**row.limited_by, "jitter_s": ", ".join(causes)} if causes else row.limited_by
    return replace(row, jitter_s=jitter.rms, limited_by=limited_by)


def _with_verdict(row: Row, point: Point, events: Events) -> Row:
    """Return the row judged by the point's spec limits, if it has any."""
    if not point.limits:
        return row
    is_loss_unknown = any(gap.lost is None for gap in events.gaps)
    missed = "; ".join(_missed_limits(row, point, is_loss_unknown))
    return replace(row, verdict="fail" if missed else "pass", missed=missed)


def _missed_limits(row: Row, point: Point, is_loss_unknown: bool) -> Iterator[str]:
    """Yield a phrase for each missed limit. `Row.misses` reads the column from its first word."""
    for spec in point.limits:
        column = spec.column
        value = row[column]
        if column == "lost" and is_loss_unknown:
            yield "lost is unknown"
        elif math.isnan(value):
            # A tone with no harmonic in the band has a SINAD but no THD, and passes a THD limit.
            is_thd = without_raw(column) == "thd_db"
            if not is_thd or math.isnan(row[column.replace("thd", "sinad")]):
                yield f"{column} was not measured"
        elif value < spec.minimum:
            yield f"{column} {value:.6g} < {spec.minimum:.6g}"
        elif value > spec.maximum:
            yield f"{column} {value:.6g} > {spec.maximum:.6g}"
