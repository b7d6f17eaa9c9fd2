"""Rating all the figures of one channel.

`tone_ratings` and `level_ratings` rate what the events show. This module gathers those, and adds
the power and the figures of merit. A figure that no sweep of the run suits is rated as not
measured, with the reason.
"""

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import format_si
from station import metrics
from station.datasheet import level_ratings, tone_ratings
from station.datasheet.catalogue import AT_LEAST, AT_MOST, Rating, Ratings
from station.datasheet.channel_sweeps import NO_LEVEL, ChannelSweeps
from station.datasheet.qualifying import input_of
from station.plans.rows import Row


def rate_channel(sweeps: ChannelSweeps, allan: metrics.AllanDeviation | None) -> Ratings:
    """Return a rating for every figure. ``allan`` is the Allan deviation at the idle point."""
    ratings = {
        **tone_ratings.rate_amplitude_sweep(sweeps),
        **tone_ratings.rate_full_scale(sweeps),
        **tone_ratings.rate_two_tones(sweeps),
        **tone_ratings.rate_frequency_sweep(sweeps),
        **level_ratings.rate_noise(sweeps),
        **level_ratings.rate_linearity(sweeps),
        **level_ratings.rate_timing(sweeps.idle, allan),
        **_rate_power(sweeps),
    }
    return ratings | _rate_figures_of_merit(sweeps, ratings)


def _rate_power(sweeps: ChannelSweeps) -> Ratings:
    """Rate the power and the energy per event at full scale, and the power at the idle point."""
    busy = sweeps.full_scale or sweeps.rows[0]
    if sweeps.idle is None and not math.isnan(busy.power_w):
        idle_power = Rating.missing(NO_LEVEL)
    else:
        idle_power = _rate_supply_reading(sweeps.idle, "power_w")
    return {
        "power_w": _rate_supply_reading(busy, "power_w"),
        "energy_per_event_j": _rate_supply_reading(busy, "energy_per_event_j"),
        "idle_power_w": idle_power,
    }


def _rate_supply_reading(row: Row | None, column: str) -> Rating:
    """Rate a column that is proportional to the power, and so has the same relative error."""
    if row is None or math.isnan(row.power_w):
        return Rating.missing("No supply reads the chip's current.")
    if not row[column] > 0:
        return Rating.missing("The supply reads no current, or the chip sends no events.")
    error = row[column] * row.power_error_w / row.power_w
    if error == 0:  # the supply states no error
        error = math.nan
    return Rating(row[column], input_of(row), causes=tuple(row.causes(column)), error=error)


def _rate_figures_of_merit(sweeps: ChannelSweeps, ratings: Ratings) -> Ratings:
    """Rate Walden's and Schreier's figures of merit, with one channel's power at peak SINAD."""
    keys = "walden_fom_j", "schreier_fom_db", "schreier_fom_dr_db"
    sinad = ratings["peak_sinad_db"]
    if sweeps.amplitudes is None:
        # They take the reason of the missing power, or else that of the missing peak.
        return dict.fromkeys(keys, sinad if ratings["power_w"].is_measured else ratings["power_w"])
    row = tone_ratings.peak_row(sweeps.amplitudes, sweeps.column("sinad_db"))
    power = _rate_supply_reading(row, "power_w")
    if not power.is_measured:
        return dict.fromkeys(keys, power)
    watts = power.value / max(row.firing_channels, 1)
    relative_power_error = float(np.nan_to_num(power.error / power.value))

    def derived_from(base: Rating, value: float, better: str, error: float) -> Rating:
        if not base.is_measured:
            return base
        # A rough reading of the power may err to either side, so it leaves no bound.
        bound = better if base.bound and not power.causes else ""
        detail = f"with {format_si(watts, 'W', 3)}"
        causes = (*base.causes, *power.causes)
        return replace(base, value=value, bound=bound, causes=causes, detail=detail, error=error)

    def schreier(base: Rating) -> Rating:
        decibels = metrics.schreier_fom(watts, base.value, sweeps.bandwidth)
        error = math.hypot(base.error, 10 * math.log10(1 + relative_power_error))
        return derived_from(base, decibels, AT_LEAST, error)

    joules = metrics.walden_fom(watts, sinad.value, sweeps.bandwidth)
    from_noise = joules - metrics.walden_fom(watts, sinad.value + sinad.error, sweeps.bandwidth)
    walden_error = math.hypot(from_noise, relative_power_error * joules)
    return {
        "walden_fom_j": derived_from(sinad, joules, AT_MOST, walden_error),
        "schreier_fom_db": schreier(sinad),
        "schreier_fom_dr_db": schreier(ratings["dynamic_range_db"]),
    }
