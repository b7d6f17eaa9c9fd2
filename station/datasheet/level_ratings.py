"""The ratings that come from constant inputs: noise, nonlinearity, event rate and its stability."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from firmware_interface.model import format_si
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import AT_MOST, Rating, Ratings
from station.datasheet.channel_sweeps import NO_LEVEL, ChannelSweeps
from station.datasheet.qualifying import (
    CHANCE_ERRORS,
    GENERATOR_SHARE,
    all_missing,
    decoder_notes,
    input_of,
    rate_cell,
    swept_volts,
)
from station.plans import floors
from station.plans.rows import Row

# How far a bench generator's levels lie from a line, as a share of the highest level.
_TYPICAL_DC_ERROR = 5e-4
# The quoted tau fits at least this many times into the record. Its deviation is then good to 7 %.
_ALLAN_AVERAGES = 100


def rate_noise(sweeps: ChannelSweeps) -> Ratings:
    """Rate the rms noise at the idle point, referred to the input, and its mean density."""
    keys = "noise_v", "noise_density_v_per_root_hz"
    row = sweeps.idle
    if row is None:
        return all_missing(NO_LEVEL, *keys)
    at_output = rate_cell(row, sweeps.column("noise_v"), AT_MOST)
    if not at_output.is_measured:
        return dict.fromkeys(keys, at_output)
    # Periods of a whole number of ticks hide any noise that is smaller than the rounding.
    volts = float(np.fmax(at_output.value, row.timer_noise_v)) / sweeps.small_signal_gain
    relative_error = 1 / math.sqrt(4 * sweeps.bandwidth * row.measured_s)  # for white noise
    noise = replace(
        at_output,
        value=volts,
        error=relative_error * volts,
        conditions=f"{at_output.conditions}, up to {format_si(sweeps.bandwidth, 'Hz')}",
    )
    return {
        "noise_v": replace(noise, detail=f"from {format_si(1 / row.measured_s, 'Hz', 2)}"),
        "noise_density_v_per_root_hz": noise.scaled(sweeps.bandwidth**-0.5),
    }


def rate_linearity(sweeps: ChannelSweeps) -> Ratings:
    """Rate the integral nonlinearity, in volts and as a share of the measured range."""
    try:
        volts, line = sweeps.linearity()
    except InputError as error:
        return all_missing(str(error), "inl_v", "inl_percent")
    curve = sweeps.levels
    assert curve is not None
    inl = float(np.nanmax(np.abs(line.inl)))
    causes = []
    mean_errors = [_error_of_mean(sweeps, row) for row in curve.rows]
    by_chance = float(CHANCE_ERRORS * np.nanmedian(mean_errors) / abs(line.gain))
    if inl < by_chance:
        inl = by_chance
        causes.append(floors.NOISE)
    if not sweeps.is_generator_ideal:
        on_reference = math.nan
        with suppress(InputError):  # there is no reference channel, or it is not wired
            reference_line = metrics.linearity(volts, curve.means("reference_mean_v").y)
            on_reference = float(np.nanmax(np.abs(reference_line.inl)))
        typical = _TYPICAL_DC_ERROR * np.abs(volts).max()
        causes += floors.generator_causes(inl, GENERATOR_SHARE, on_reference, typical)
    rating = Rating(
        inl,
        conditions=f"{len(volts)} levels from {swept_volts(curve)}",
        bound=AT_MOST if floors.NOISE in causes else "",
        causes=tuple(causes),
        notes=decoder_notes(row for row in curve.rows if row.is_measured),
        error=by_chance / CHANCE_ERRORS,
    )
    measured_volts = volts[np.isfinite(line.inl)]
    if silent := len(volts) - len(measured_volts):
        note = f"The circuit gave no reading at {silent} of the {len(volts)} levels."
        rating = rating.with_note(note)
    return {"inl_v": rating, "inl_percent": rating.scaled(100 / float(np.ptp(measured_volts)))}


def rate_timing(row: Row | None, allan: metrics.AllanDeviation | None) -> Ratings:
    """Rate the event rate, the period jitter and the Allan deviation at the idle point's row."""
    keys = "jitter_s", "allan_deviation_ppm"
    if row is None:
        return all_missing(NO_LEVEL, "event_rate_hz", *keys)
    ratings = {"event_rate_hz": Rating(row.event_rate_hz, input_of(row))}
    if math.isnan(row.jitter_s) or allan is None:
        reason = "It needs the recording of one channel that fires steadily."
        return ratings | all_missing(reason, *keys)
    jitter = rate_cell(row, "jitter_s", AT_MOST)
    # The Allan deviation's floor is tick / (2 tau), and the jitter's floor is tick / √6.
    tick = allan.timer_floor[0] * allan.tau[0] * 2
    jitter = replace(jitter, value=max(jitter.value, tick / 6**0.5))
    return ratings | {"jitter_s": jitter, "allan_deviation_ppm": _rate_allan(row, allan, jitter)}


def _rate_allan(row: Row, allan: metrics.AllanDeviation, jitter: Rating) -> Rating:
    """Rate the Allan deviation at one tau. It shares the notes and other causes of the jitter."""
    # Tau is a power of ten, so that chips of one design are quoted at the same tau.
    tau = 10.0 ** math.floor(math.log10(np.fmax(row.measured_s, allan.tau[-1]) / _ALLAN_AVERAGES))
    tau = float(np.clip(tau, allan.tau[0], allan.tau[-1]))
    at_least_floor = np.maximum(allan.deviation, allan.timer_floor)
    deviation = math.exp(np.interp(math.log(tau), np.log(allan.tau), np.log(at_least_floor)))
    floor = allan.timer_floor[0] * allan.tau[0] / tau
    is_timer_limited = floor**2 >= floors.NOISE_SHARE * deviation**2
    other_causes = tuple(cause for cause in jitter.causes if cause != floors.TIMER)
    # This holds for a rate with white noise, averaged over all the stretches of length tau.
    relative_error = math.sqrt(tau / (3 * np.fmax(row.measured_s, tau)))
    ppm = 1e6 * deviation
    return replace(
        jitter,
        value=ppm,
        error=ppm * relative_error,
        conditions=f"{jitter.conditions}, τ = {format_si(tau, 's', 3)}",
        bound=AT_MOST if is_timer_limited else "",
        causes=(floors.TIMER, *other_causes) if is_timer_limited else other_causes,
    )


def _error_of_mean(sweeps: ChannelSweeps, row: Row) -> float:
    """Return the standard error of the mean output at a level, if its noise is white."""
    noise = np.fmax(row[sweeps.column("noise_v")], row.timer_noise_v)
    return float(noise / (2 * sweeps.bandwidth * row.measured_s) ** 0.5)
