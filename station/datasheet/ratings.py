"""From one channel's rows of a run to its figures, each with what qualifies it.

Any plan will do. Each figure is taken from the longest sweep that suits it, and one that no sweep
suits is rated as not measured.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmware_interface.model import Floats, format_si
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import AT_LEAST, AT_MOST, RAW, Rating
from station.metrics.merit import effective_bits
from station.plans import floors
from station.plans.curves import SweepCurve, curves, dynamic_range
from station.plans.rows import Row, raw

Ratings = dict[str, Rating]

_HALF_POWER_DB = 10 * math.log10(2)
_GAIN_TOLERANCE_DB = 0.2  # by which two gains may differ and still count as one
_CHANCE = 5.0  # standard errors that the scatter of a few dozen points can span by chance
_CLEAR_TONE_DB = 20.0  # the SNR from which a tone shows the gain
_ALL_VALID = 0.999  # of a point's time
_MOSTLY_VALID = 0.5  # below it, a figure says more of the decoder than of the chip
_PAIR_GAIN_DB = 2.0  # by which two tones may be compressed; half their size would be 6 dB
_BLOCKED = 0.1  # a gain for levels below which they do not reach the encoder
_USUAL_FLATNESS_DB = 0.1  # of a bench generator's amplitude against frequency
_USUAL_DC_ERROR = 5e-4  # of its levels from a line, as a share of the highest
_ERROR_SHARE = 0.1  # of a flatness or an INL, from which the generator's is named
_ALLAN_AVERAGES = 100  # that a record holds of the tau that is quoted, which is then good to 7 %
_ADDS_NOISE = {floors.TIMER, floors.NOISE}  # causes that can only make a figure worse
_NO_LEVEL = "It needs constant inputs, and a circuit that fires at them."
_NO_SUPPLY = "No supply reads the chip's current."


@dataclass(frozen=True)
class ChannelSweeps:
    """One channel's rows under one condition, sorted into the sweeps that the figures need.

    Attributes:
        version: ``raw`` or ``corrected``.
        is_generator_ideal: Whether it is the simulated one.
    """

    rows: tuple[Row, ...]
    version: str
    bandwidth: float
    is_generator_ideal: bool

    def column(self, figure: str) -> str:
        """Return the column that has a decoded figure in this version."""
        return raw(figure) if self.version == RAW else figure

    @cached_property
    def amplitudes(self) -> SweepCurve | None:
        return _longest(curves((row for row in self.rows if row.is_tone), "amplitude_v"))

    @cached_property
    def frequencies(self) -> SweepCurve | None:
        return _longest(curves((row for row in self.rows if row.is_tone), "frequency_hz"))

    @cached_property
    def levels(self) -> SweepCurve | None:
        return _longest(curves((row for row in self.rows if not row.amplitude_v), "offset_v"))

    @cached_property
    def full_scale(self) -> Row | None:
        """The largest tone of the sweep of amplitudes, or else the largest and slowest of all."""
        tones = self.amplitudes.rows if self.amplitudes else [r for r in self.rows if r.is_tone]
        return max(tones, key=lambda row: (row.amplitude_v, -row.frequency_hz), default=None)

    @cached_property
    def two_tones(self) -> Row | None:
        pairs = (row for row in self.rows if row.second_frequency_hz)
        return max(pairs, key=lambda row: row.amplitude_v, default=None)

    @cached_property
    def idle(self) -> Row | None:
        """The constant input that stands alone in its sweep, or else the middle level."""
        swept = self.levels.rows if self.levels else ()
        alone = [row for row in self.rows if not row.amplitude_v and row not in swept]
        by_level = sorted(swept, key=lambda row: row.offset_v)
        return next(iter(alone or by_level[len(by_level) // 2 :]), None)

    @cached_property
    def small_signal_gain(self) -> float:
        """The decoded volts for one at the input; 1 if no tone shows it."""
        snr, gain = self.column("snr_db"), self.column("gain_db")
        tones = self.amplitudes.rows if self.amplitudes else [r for r in self.rows if r.is_tone]
        clear = sorted((r for r in tones if r[snr] > _CLEAR_TONE_DB), key=lambda r: r.amplitude_v)
        smaller = [row[gain] for row in clear[: len(clear) // 2 + 1]]
        return float(10 ** (np.median(smaller) / 20)) if smaller else 1.0

    def linearity(self) -> tuple[Floats, metrics.Linearity]:
        """Return the levels and their line, or raise `InputError` with why there is none."""
        if self.levels is None:
            raise InputError(_NO_LEVEL)
        volts, means = self.levels.means(self.column("mean_v"))
        if np.isfinite(means).sum() < 3:
            raise InputError("The circuit fires at under three of the constant inputs.")
        with suppress(InputError):  # the readings do not follow the input at all
            found = metrics.linearity(volts, means)
            if abs(found.gain) >= _BLOCKED * self.small_signal_gain:
                return volts, found
        raise InputError("Constant inputs do not reach the circuit, as behind a capacitor.")


def rate_channel(sweeps: ChannelSweeps, allan: metrics.AllanDeviation | None) -> Ratings:
    """Return a channel's figures by their keys. ``allan`` is that of its idle point."""
    ratings = _of_amplitudes(sweeps) | _of_lines(sweeps) | _of_noise(sweeps) | _of_levels(sweeps)
    ratings |= _of_frequencies(sweeps) | _of_timing(sweeps.idle, allan) | _of_power(sweeps)
    return ratings | _of_merit(sweeps, ratings)


def input_of(row: Row) -> str:
    """Return a row's input in words."""
    if not row.amplitude_v:
        return f"{format_si(row.offset_v, 'V')} DC"
    peak, frequency = format_si(row.amplitude_v, "V"), format_si(row.frequency_hz, "Hz")
    if row.second_frequency_hz:
        return f"{peak} peak each at {frequency} and {format_si(row.second_frequency_hz, 'Hz')}"
    return f"{peak} peak at {frequency}"


def _longest(found: Sequence[SweepCurve]) -> SweepCurve | None:
    return max(found, key=lambda curve: len({row[curve.along] for row in curve.rows}), default=None)


def _missing(reason: str, *keys: str) -> Ratings:
    return dict.fromkeys(keys, Rating.missing(reason))


def _span(curve: SweepCurve, unit: str) -> str:
    swept = [row[curve.along] for row in curve.rows]
    return f"{format_si(min(swept), unit)} to {format_si(max(swept), unit)}"


def _notes(rows: Iterable[Row]) -> tuple[str, ...]:
    """Say where the decoder had to guess or to mend at these points."""
    rows, notes = list(rows), []
    if any(row.valid_share < _ALL_VALID for row in rows):
        notes.append(
            "For a part of the time the circuit is overloaded or fires too seldom, so the figure "
            "rests in part on the decoder's guess."
        )
    if any(row.glitches for row in rows):
        notes.append(
            "Events were missed or added, and the decoder mended what it could. So the figure may "
            "be better than the chip."
        )
    return tuple(notes)


def _of_row(row: Row, column: str, better: str) -> Rating:
    """Rate one cell. ``better`` is the side on which the chip lies if the bench adds to it."""
    if math.isnan(row[column]):
        if row.note:
            return Rating.missing(row.note.replace("Not measured: ", ""))
        if not column.startswith("raw_") or math.isnan(row[column.removeprefix("raw_")]):
            return Rating.missing("None of its lines lies in the band.")
        return Rating.missing("The run has no raw figures. Give its plan to 'station run' again.")
    if row.valid_share < _MOSTLY_VALID and column != "jitter_s":
        return Rating.missing(
            f"At {input_of(row)} the circuit is mostly overloaded or fires too seldom, so its "
            "events do not determine the signal. Narrow the range of the input, or the bandwidth."
        )
    causes = tuple(row.causes(column))
    bound = better if _ADDS_NOISE & set(causes) else ""
    error = row.errors_db.get(column, math.nan)
    return Rating(row[column], input_of(row), bound, causes, _notes([row]), error=error)


def _peak_row(curve: SweepCurve, column: str) -> Row:
    amplitudes, means = curve.means(column)
    best = amplitudes[np.argmax(np.nan_to_num(means, nan=-np.inf))]
    return next(row for row in curve.rows if row.amplitude_v == best)


def _peak(curve: SweepCurve, column: str) -> Rating:
    row = _peak_row(curve, column)
    rating, (amplitudes, means) = _of_row(row, column, AT_LEAST), curve.means(column)
    if not rating.is_measured:
        return rating
    if not np.isfinite(means).any():
        return Rating.missing("Some repeats gave no figure.")
    rating = replace(
        rating,
        value=float(np.nanmax(means)),
        conditions=f"{_span(curve, 'V')} peak at {format_si(row.frequency_hz, 'Hz')}",
        detail=f"at {format_si(row.amplitude_v, 'V')}",
    )
    if row.amplitude_v == amplitudes[0]:
        note = "The peak lies at the smallest tone, or below it."
        return replace(rating, bound=AT_LEAST, notes=(*rating.notes, note))
    return rating


def _of_amplitudes(sweeps: ChannelSweeps) -> Ratings:
    if (curve := sweeps.amplitudes) is None:
        keys = "peak_sinad_db", "enob", "peak_snr_db", "dynamic_range_db"
        return _missing("No sweep of the amplitude was run.", *keys)
    sinad = _peak(curve, sweeps.column("sinad_db"))
    bits, more_bits = effective_bits(sinad.value), effective_bits(sinad.value + sinad.error)
    return {
        "peak_sinad_db": sinad,
        "enob": replace(sinad, value=bits, detail="", error=more_bits - bits),
        "peak_snr_db": _peak(curve, sweeps.column("snr_db")),
        "dynamic_range_db": _dynamic_range(sweeps, curve, sinad) if sinad.is_measured else sinad,
    }


def _dynamic_range(sweeps: ChannelSweeps, curve: SweepCurve, peak: Rating) -> Rating:
    if (found := dynamic_range(curve, sweeps.column("sinad_db"))) is None:
        return Rating.missing("No tone rose above the noise.")
    smallest = min(curve.rows, key=lambda row: row.amplitude_v)
    causes = [*smallest.causes(sweeps.column("snr_db")), *peak.causes]
    bound, notes = AT_LEAST if _ADDS_NOISE & set(causes) else peak.bound, list(peak.notes)
    gain_error = smallest[sweeps.column("gain_db")] - 20 * math.log10(sweeps.small_signal_gain)
    tolerance = _GAIN_TOLERANCE_DB + _CHANCE * _gain_error_db(sweeps, smallest)
    if found.extrapolated and abs(gain_error) > tolerance:
        notes.append(
            "The smallest tone has another gain than the larger ones. Either the generator sets it "
            "roughly or the circuit has a dead zone, so the lower end is in doubt."
        )
    if found.low in {row.amplitude_v for row in curve.rows}:
        bound = AT_LEAST
        notes.append(
            "The circuit fires only while a tone is large, so the sweep sets its lower end."
        )
    ends = f"{format_si(found.low, 'V', 2)} to {format_si(found.high, 'V', 2)}"
    causes = list(dict.fromkeys(causes))
    # Its lower end rests on the smallest tone's noise, and its upper end on the peak.
    error = math.hypot(smallest.errors_db.get(sweeps.column("snr_db"), math.nan), peak.error)
    return Rating(found.decibels, peak.conditions, bound, tuple(causes), tuple(notes), ends, error)


def _gain_error_db(sweeps: ChannelSweeps, row: Row) -> float:
    """Return the standard error that a tone's noise leaves in its gain."""
    samples = 2 * sweeps.bandwidth * row.measured_s
    return float(20 / math.log(10) * 10 ** (-row[sweeps.column("snr_db")] / 20) / samples**0.5)


def _of_lines(sweeps: ChannelSweeps) -> Ratings:
    ratings = _missing("No single tone was put out.", "sinad_db", "thd_db", "sfdr_db")
    if row := sweeps.full_scale:
        sides = {"sinad_db": AT_LEAST, "thd_db": AT_MOST, "sfdr_db": AT_LEAST}
        ratings = {key: _of_row(row, sweeps.column(key), side) for key, side in sides.items()}
    keys = "imd2_db", "imd3_db"
    if (pair := sweeps.two_tones) is None:
        return ratings | _missing("It needs a generator that puts out two tones at once.", *keys)
    gain_error = pair[sweeps.column("gain_db")] - 20 * math.log10(sweeps.small_signal_gain)
    note = (
        f"The two tones have {gain_error:+.0f} dB more gain than a single small one. Unless the "
        "circuit does that, the generator did not put out the size that was asked for."
    )
    for key in keys:
        ratings[key] = rating = _of_row(pair, sweeps.column(key), AT_MOST)
        if rating.is_measured and abs(gain_error) > _PAIR_GAIN_DB:
            ratings[key] = replace(rating, notes=(*rating.notes, note))
    return ratings


def _of_noise(sweeps: ChannelSweeps) -> Ratings:
    keys = "noise_v", "noise_density_v_per_root_hz"
    if (row := sweeps.idle) is None:
        return _missing(_NO_LEVEL, *keys)
    noise = _of_row(row, sweeps.column("noise_v"), AT_MOST)
    if not noise.is_measured:
        return dict.fromkeys(keys, noise)
    # Periods of a whole number of ticks hide any noise that is smaller than the rounding.
    volts = float(np.fmax(noise.value, row.timer_noise_v)) / sweeps.small_signal_gain
    band = f"up to {format_si(sweeps.bandwidth, 'Hz')}"
    lowest = f"from {format_si(1 / row.measured_s, 'Hz', 2)}"
    noise = replace(noise, conditions=f"{noise.conditions}, {band}")
    scatter = 1 / math.sqrt(4 * sweeps.bandwidth * row.measured_s)  # that of white noise's rms
    noise = replace(noise, value=volts, error=scatter * volts)
    density, noise = _scaled(noise, sweeps.bandwidth**-0.5), replace(noise, detail=lowest)
    return dict(zip(keys, (noise, density), strict=True))


def _of_levels(sweeps: ChannelSweeps) -> Ratings:
    try:
        volts, found = sweeps.linearity()
    except InputError as error:
        return _missing(str(error), "inl_v", "inl_percent")
    assert sweeps.levels is not None
    rows, measured = sweeps.levels.rows, volts[np.isfinite(found.inl)]
    inl, causes = float(np.nanmax(np.abs(found.inl))), []
    # For white noise, this is the standard error of a level's mean.
    noises = [
        np.fmax(row[sweeps.column("noise_v")], row.timer_noise_v)
        / (2 * sweeps.bandwidth * row.measured_s) ** 0.5
        for row in rows
    ]
    by_chance = float(_CHANCE * np.nanmedian(noises) / abs(found.gain))
    if inl < by_chance:
        inl, causes = by_chance, [floors.NOISE]
    if not sweeps.is_generator_ideal:
        shown, reference = math.nan, sweeps.levels.means("reference_mean_v")[1]
        with suppress(InputError):  # there is no reference channel, or it is not wired
            shown = float(np.nanmax(np.abs(metrics.linearity(volts, reference).inl)))
        usual = _USUAL_DC_ERROR * np.abs(volts).max()
        causes += floors.generator_causes(inl, _ERROR_SHARE, shown, usual)
    notes = _notes(row for row in rows if row.is_measured)
    if silent := len(volts) - len(measured):
        notes += (f"The circuit gave no reading at {silent} of the {len(volts)} levels.",)
    conditions = f"{len(volts)} levels from {_span(sweeps.levels, 'V')}"
    bound = AT_MOST if floors.NOISE in causes else ""
    rating = Rating(inl, conditions, bound, tuple(causes), notes, error=by_chance / _CHANCE)
    return {"inl_v": rating, "inl_percent": _scaled(rating, 100 / float(np.ptp(measured)))}


def _scaled(rating: Rating, factor: float) -> Rating:
    return replace(rating, value=factor * rating.value, error=factor * rating.error)


def _of_frequencies(sweeps: ChannelSweeps) -> Ratings:
    keys = "flatness_db", "lower_corner_hz", "upper_corner_hz"
    if (curve := sweeps.frequencies) is None:
        return _missing("No sweep of the frequency was run.", *keys)
    hertz, gains = curve.means(sweeps.column("gain_db"))
    # A line that was fitted to noise alone has no gain to speak of.
    known = np.isfinite(gains) & (curve.means(sweeps.column("snr_db"))[1] > 0)
    known &= ~(curve.means("valid_share")[1] < _MOSTLY_VALID)
    if known.sum() < 2:
        return _missing("The events determine under two of the sweep's tones.", *keys)
    hertz, gains = hertz[known], gains[known]
    peak = format_si(curve.rows[0].amplitude_v, "V")
    conditions = f"{peak} peak from {format_si(hertz[0], 'Hz')} to {format_si(hertz[-1], 'Hz')}"
    flatness, notes = (
        float(np.ptp(gains)),
        _notes(row for row in curve.rows if row.frequency_hz in hertz),
    )
    causes = []
    if not sweeps.is_generator_ideal:
        shown = float(np.ptp(curve.means("reference_gain_db")[1][known]))
        causes = floors.generator_causes(flatness, _ERROR_SHARE, shown, _USUAL_FLATNESS_DB)
    rating = Rating(flatness, conditions, "", tuple(causes), notes)
    by_chance = float(_CHANCE * np.nanmedian([_gain_error_db(sweeps, row) for row in curve.rows]))
    if flatness < by_chance:
        rating = replace(rating, value=by_chance, bound=AT_MOST, causes=(floors.NOISE, *causes))
    corner_causes = tuple(causes) if flatness > _HALF_POWER_DB else ()
    corner = Rating(math.nan, conditions, "", corner_causes, notes)
    lower, upper = _corner(corner, hertz[::-1], gains[::-1]), _corner(corner, hertz, gains)
    return dict(zip(keys, (rating, lower, upper), strict=True))


def _corner(blank: Rating, hertz: Floats, gains: Floats) -> Rating:
    """Follow the gain from its highest towards the end of these frequencies, to half the power."""
    is_upper, top = hertz[-1] > hertz[0], int(gains.argmax())
    loss = 10 ** ((gains[top] - gains) / 10)
    beyond = top + np.flatnonzero(loss[top:] >= 2)
    if not len(beyond):
        return replace(blank, value=hertz[-1], bound=AT_LEAST if is_upper else AT_MOST, causes=())
    # One pole makes the loss a straight line against this power of the frequency.
    power, pair = 2 if is_upper else -2, [beyond[0] - 1, beyond[0]]
    rating = replace(blank, value=np.interp(2, loss[pair], hertz[pair] ** power) ** (1 / power))
    if top == 0 and gains[0] - gains[1] > _GAIN_TOLERANCE_DB:
        note = "The gain is not level yet at the sweep's other end, so its highest may lie beyond."
        return replace(rating, bound=AT_MOST if is_upper else AT_LEAST, notes=(*blank.notes, note))
    return rating


def _of_timing(row: Row | None, allan: metrics.AllanDeviation | None) -> Ratings:
    keys = "jitter_s", "allan_deviation_ppm"
    if row is None:
        return _missing(_NO_LEVEL, "event_rate_hz", *keys)
    rate = {"event_rate_hz": Rating(row.event_rate_hz, input_of(row))}
    if math.isnan(row.jitter_s) or allan is None:
        return rate | _missing("It needs the recording of one channel that fires steadily.", *keys)
    jitter = _of_row(row, "jitter_s", AT_MOST)
    # The Allan deviation's floor at one period is the rms of a rounding error, times a constant.
    timer_floor = allan.timer_floor[0] * allan.tau[0] * 2 / 6**0.5
    jitter = replace(jitter, value=max(jitter.value, timer_floor))
    # A power of ten, so that chips of one design are quoted at the same tau.
    tau = 10.0 ** math.floor(math.log10(np.fmax(row.measured_s, allan.tau[-1]) / _ALLAN_AVERAGES))
    tau = float(np.clip(tau, allan.tau[0], allan.tau[-1]))
    floor = allan.timer_floor[0] * allan.tau[0] / tau
    above_floor = np.maximum(allan.deviation, allan.timer_floor)
    deviation = math.exp(np.interp(math.log(tau), np.log(allan.tau), np.log(above_floor)))
    is_timers = floor**2 >= floors.NOISE_SHARE * deviation**2
    others = tuple(cause for cause in jitter.causes if cause != floors.TIMER)
    stability = replace(
        jitter,
        value=1e6 * deviation,
        # That of a rate with white noise, from so many stretches of length tau.
        error=1e6 * deviation * math.sqrt(tau / (3 * np.fmax(row.measured_s, tau))),
        conditions=f"{jitter.conditions}, τ = {format_si(tau, 's', 3)}",
        bound=AT_MOST if is_timers else "",
        causes=(floors.TIMER, *others) if is_timers else others,
    )
    return rate | dict(zip(keys, (jitter, stability), strict=True))


def _power_of(row: Row | None, column: str = "power_w") -> Rating:
    if row is None or math.isnan(row.power_w):
        return Rating.missing(_NO_SUPPLY)
    if not row[column] > 0:
        return Rating.missing("The supply reads no current, or the chip sends no events.")
    error = row[column] * row.power_error_w / row.power_w or math.nan  # zero if none is stated
    return Rating(row[column], input_of(row), causes=tuple(row.causes(column)), error=error)


def _of_power(sweeps: ChannelSweeps) -> Ratings:
    busy = sweeps.full_scale or sweeps.rows[0]
    ratings = {key: _power_of(busy, key) for key in ("power_w", "energy_per_event_j")}
    if sweeps.idle is None and not math.isnan(busy.power_w):
        return ratings | _missing(_NO_LEVEL, "idle_power_w")
    return ratings | {"idle_power_w": _power_of(sweeps.idle)}


def _of_merit(sweeps: ChannelSweeps, ratings: Ratings) -> Ratings:
    sinad, dynamic = ratings["peak_sinad_db"], ratings["dynamic_range_db"]
    keys = "walden_fom_j", "schreier_fom_db", "schreier_fom_dr_db"
    if sweeps.amplitudes is None:
        return dict.fromkeys(keys, sinad if ratings["power_w"].is_measured else ratings["power_w"])
    row = _peak_row(sweeps.amplitudes, sweeps.column("sinad_db"))
    if not (power := _power_of(row)).is_measured:
        return dict.fromkeys(keys, power)
    watts = power.value / max(row.firing_channels, 1)

    power_share = float(np.nan_to_num(power.error / power.value))

    def merit(base: Rating, value: float, better: str, error: float) -> Rating:
        if not base.is_measured:
            return base
        # A rough reading of the power may err to either side, so it leaves no bound.
        bound = better if base.bound and not power.causes else ""
        detail = f"with {format_si(watts, 'W', 3)}"
        causes = (*base.causes, *power.causes)
        return replace(base, value=value, bound=bound, causes=causes, detail=detail, error=error)

    def schreier(base: Rating) -> Rating:
        error = math.hypot(base.error, 10 * math.log10(1 + power_share))
        return merit(base, metrics.schreier_fom(watts, base.value, band), AT_LEAST, error)

    band = sweeps.bandwidth
    joules = metrics.walden_fom(watts, sinad.value, band)
    from_noise = joules - metrics.walden_fom(watts, sinad.value + sinad.error, band)
    walden = merit(sinad, joules, AT_MOST, math.hypot(from_noise, power_share * joules))
    return dict(zip(keys, (walden, schreier(sinad), schreier(dynamic)), strict=True))
