"""The ratings that come from tones: peak SINAD, dynamic range, distortion, frequency response."""

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, format_si
from station.datasheet.catalogue import AT_LEAST, AT_MOST, Rating, Ratings
from station.datasheet.channel_sweeps import ChannelSweeps
from station.datasheet.qualifying import (
    CHANCE_ERRORS,
    GENERATOR_SHARE,
    MIN_VALID_SHARE,
    adds_noise,
    all_missing,
    decoder_notes,
    rate_cell,
    swept_volts,
)
from station.metrics.merit import effective_bits
from station.plans import floors
from station.plans.curves import SweepCurve, dynamic_range
from station.plans.rows import Row

_HALF_POWER_DB = 10 * math.log10(2)
_GAIN_TOLERANCE_DB = 0.2  # two gains that differ by less count as equal
# The gain for two tones may differ this much from that for one, as by compression. A generator
# that puts out each at half its size gives 6 dB.
_TWO_TONE_GAIN_TOLERANCE_DB = 2.0
_TYPICAL_FLATNESS_DB = 0.1  # of a bench generator's amplitude against frequency


def rate_amplitude_sweep(sweeps: ChannelSweeps) -> Ratings:
    """Rate the peak SINAD, its ENOB, the peak SNR and the dynamic range."""
    curve = sweeps.amplitudes
    if curve is None:
        keys = "peak_sinad_db", "enob", "peak_snr_db", "dynamic_range_db"
        return all_missing("No sweep of the amplitude was run.", *keys)
    sinad = _rate_peak(curve, sweeps.column("sinad_db"))
    bits = effective_bits(sinad.value)
    bits_error = effective_bits(sinad.value + sinad.error) - bits
    dynamic = _rate_dynamic_range(sweeps, curve, sinad) if sinad.is_measured else sinad
    return {
        "peak_sinad_db": sinad,
        "enob": replace(sinad, value=bits, detail="", error=bits_error),
        "peak_snr_db": _rate_peak(curve, sweeps.column("snr_db")),
        "dynamic_range_db": dynamic,
    }


def rate_full_scale(sweeps: ChannelSweeps) -> Ratings:
    """Rate the SINAD, THD and SFDR of the largest tone."""
    better_sides = {"sinad_db": AT_LEAST, "thd_db": AT_MOST, "sfdr_db": AT_LEAST}
    row = sweeps.full_scale
    if row is None:
        return all_missing("No single tone was put out.", *better_sides)
    return {key: rate_cell(row, sweeps.column(key), side) for key, side in better_sides.items()}


def rate_two_tones(sweeps: ChannelSweeps) -> Ratings:
    """Rate the intermodulation of the second and the third order."""
    keys = "imd2_db", "imd3_db"
    row = sweeps.two_tones
    if row is None:
        return all_missing("It needs a generator that puts out two tones at once.", *keys)
    excess_db = _excess_gain_db(sweeps, row)
    ratings = {}
    for key in keys:
        rating = rate_cell(row, sweeps.column(key), AT_MOST)
        if rating.is_measured and abs(excess_db) > _TWO_TONE_GAIN_TOLERANCE_DB:
            rating = rating.with_note(
                f"The gain for the two tones is {excess_db:+.0f} dB against that for one small "
                "tone. Unless the circuit causes this, the generator did not put out the size that "
                "was asked for."
            )
        ratings[key] = rating
    return ratings


def rate_frequency_sweep(sweeps: ChannelSweeps) -> Ratings:
    """Rate the gain's flatness, and the frequencies at which it has fallen by 3 dB."""
    keys = "flatness_db", "lower_corner_hz", "upper_corner_hz"
    curve = sweeps.frequencies
    if curve is None:
        return all_missing("No sweep of the frequency was run.", *keys)
    hertz, gains = curve.means(sweeps.column("gain_db"))
    # A line that was fitted to noise alone has no meaningful gain.
    is_above_noise = curve.means(sweeps.column("snr_db")).y > 0
    is_overloaded = curve.means("valid_share").y < MIN_VALID_SHARE
    usable = np.isfinite(gains) & is_above_noise & ~is_overloaded
    if usable.sum() < 2:
        return all_missing("The events determine fewer than two of the sweep's tones.", *keys)
    hertz, gains = hertz[usable], gains[usable]

    peak = format_si(curve.rows[0].amplitude_v, "V")
    conditions = f"{peak} peak from {format_si(hertz[0], 'Hz')} to {format_si(hertz[-1], 'Hz')}"
    notes = decoder_notes(row for row in curve.rows if row.frequency_hz in hertz)
    ripple_db = float(np.ptp(gains))
    causes = []
    if not sweeps.is_generator_ideal:
        on_reference = float(np.ptp(curve.means("reference_gain_db").y[usable]))
        causes = floors.generator_causes(
            ripple_db, GENERATOR_SHARE, on_reference, _TYPICAL_FLATNESS_DB
        )

    flatness = Rating(ripple_db, conditions, causes=tuple(causes), notes=notes)
    gain_errors = [_gain_error_db(sweeps, row) for row in curve.rows]
    by_chance = float(CHANCE_ERRORS * np.nanmedian(gain_errors))
    if ripple_db < by_chance:
        flatness = replace(flatness, value=by_chance, bound=AT_MOST, causes=(floors.NOISE, *causes))

    corner_causes = tuple(causes) if ripple_db > _HALF_POWER_DB else ()
    template = Rating(math.nan, conditions, causes=corner_causes, notes=notes)
    return {
        "flatness_db": flatness,
        "lower_corner_hz": _rate_corner(template, hertz[::-1], gains[::-1]),
        "upper_corner_hz": _rate_corner(template, hertz, gains),
    }


def peak_row(curve: SweepCurve, column: str) -> Row:
    """Return the first row at the amplitude where a figure's mean is highest."""
    amplitudes, means = curve.means(column)
    best = amplitudes[np.argmax(np.nan_to_num(means, nan=-np.inf))]
    return next(row for row in curve.rows if row.amplitude_v == best)


def _rate_peak(curve: SweepCurve, column: str) -> Rating:
    """Rate the highest value that a figure reaches along the amplitude sweep."""
    row = peak_row(curve, column)
    rating = rate_cell(row, column, AT_LEAST)
    if not rating.is_measured:
        return rating
    amplitudes, means = curve.means(column)
    if not np.isfinite(means).any():
        return Rating.missing("Some repeats gave no figure.")
    rating = replace(
        rating,
        value=float(np.nanmax(means)),
        conditions=f"{swept_volts(curve)} peak at {format_si(row.frequency_hz, 'Hz')}",
        detail=f"at {format_si(row.amplitude_v, 'V')}",
    )
    if row.amplitude_v == amplitudes[0]:
        note = "The peak lies at the smallest tone, or below it."
        return replace(rating, bound=AT_LEAST).with_note(note)
    return rating


def _rate_dynamic_range(sweeps: ChannelSweeps, curve: SweepCurve, peak: Rating) -> Rating:
    """Rate the dynamic range.

    Its lower end rests on the smallest tone's noise, and its upper end on the ``peak`` SINAD. So
    it takes its causes and its error from both.
    """
    ends = dynamic_range(curve, sweeps.column("sinad_db"))
    if ends is None:
        return Rating.missing("No tone rose above the noise.")
    smallest = min(curve.rows, key=lambda row: row.amplitude_v)
    snr_column = sweeps.column("snr_db")
    causes = tuple(dict.fromkeys([*smallest.causes(snr_column), *peak.causes]))
    rating = Rating(
        ends.decibels,
        peak.conditions,
        bound=AT_LEAST if adds_noise(causes) else peak.bound,
        causes=causes,
        notes=peak.notes,
        detail=f"{format_si(ends.low, 'V', 2)} to {format_si(ends.high, 'V', 2)}",
        error=math.hypot(smallest.errors_db.get(snr_column, math.nan), peak.error),
    )
    excess_db = _excess_gain_db(sweeps, smallest)
    tolerance_db = _GAIN_TOLERANCE_DB + CHANCE_ERRORS * _gain_error_db(sweeps, smallest)
    if ends.extrapolated and abs(excess_db) > tolerance_db:
        rating = rating.with_note(
            "The smallest tone has another gain than the larger ones. Either the generator sets it "
            "roughly or the circuit has a dead zone, so the lower end is in doubt."
        )
    # The lower end is one of the sweep's amplitudes only if SINAD could not be followed to 0 dB.
    if ends.low in {row.amplitude_v for row in curve.rows}:
        rating = replace(rating, bound=AT_LEAST).with_note(
            "The circuit fires only while a tone is large, so the sweep sets its lower end."
        )
    return rating


def _rate_corner(template: Rating, hertz: Floats, gains: Floats) -> Rating:
    """Follow the gain from its highest to the end of the arrays, and rate where it loses 3 dB.

    Rising frequencies give the upper corner, and falling ones the lower. If the gain never falls
    that far, the last frequency is given as a bound. ``template`` has the conditions and notes.
    """
    is_upper = hertz[-1] > hertz[0]
    outwards, inwards = (AT_LEAST, AT_MOST) if is_upper else (AT_MOST, AT_LEAST)
    top = int(gains.argmax())
    loss = 10 ** ((gains[top] - gains) / 10)  # as a ratio of powers, so the corner is at 2
    beyond = top + np.flatnonzero(loss[top:] >= 2)
    if not len(beyond):
        return replace(template, value=hertz[-1], bound=outwards, causes=())
    # With one pole, the loss is a straight line against f² for a low-pass and 1/f² for a high-pass.
    exponent = 2 if is_upper else -2
    pair = [beyond[0] - 1, beyond[0]]
    corner = np.interp(2, loss[pair], hertz[pair] ** exponent) ** (1 / exponent)
    rating = replace(template, value=corner)
    if top == 0 and gains[0] - gains[1] > _GAIN_TOLERANCE_DB:
        note = "The gain is not level yet at the sweep's other end, so its highest may lie beyond."
        return replace(rating, bound=inwards).with_note(note)
    return rating


def _excess_gain_db(sweeps: ChannelSweeps, row: Row) -> float:
    """Return by how much a row's gain exceeds the gain for a small tone."""
    return float(row[sweeps.column("gain_db")] - 20 * math.log10(sweeps.small_signal_gain))


def _gain_error_db(sweeps: ChannelSweeps, row: Row) -> float:
    """Return the standard error that a tone's noise leaves in its gain."""
    periods = 2 * sweeps.bandwidth * row.measured_s  # each Nyquist period is an independent value
    return float(20 / math.log(10) * 10 ** (-row[sweeps.column("snr_db")] / 20) / periods**0.5)
