"""Calibration from a table of DC inputs and event rates, taken by hand.

The errors are the differences between the readings and `Encoder.steady_rates`. A table has few
rows, so only as many keys are fitted as it determines, the most important first. The readings'
noise is judged from the rows that are left over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from calibration.fits.notes import common_delay_notes, undetermined_notes
from calibration.fits.options import require_model
from calibration.result import Fit, Residuals
from calibration.solver import parameters
from calibration.solver.least_squares import Linearised, all_free, minimise
from calibration.solver.parameters import (
    LINEAR_UNITS,
    VAGUE_SHARE_OF_SCALE,
    Values,
    keys_with_unit,
    values_of,
    with_values,
)
from calibration.wording import percent
from firmware_interface.model import Encoder, Floats, Mask, Profile, format_si
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import DcTable
from firmware_interface.model.encoders.base import robust_line
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

MAX_ROWS = 2000
_ASSUMED_ERROR = 1e-3  # a reading's relative error, where no row is left over to show it
_MIN_ERROR = 1e-8  # the least that is assumed, so that an exact table has a finite weight
_MAX_STEPS = 60
_POOR_ERROR = 0.01  # of the highest rate, or of the duty, from which a fit gets a warning
_FIRST_LEAKS = (0.0, 0.1, 0.6)  # of the leak's scale, to start from; zero stands for the nominal
_MISREAD_RATIO = 10.0  # how many times better the other rows fit without a row that is misread
_MIN_CHANGE = 1e-4  # of the rate, and of the duty; a smaller change shows no input at work
_MAX_SCATTER = 0.1  # of the same; the largest change that may be scatter alone
_MIN_SWEEP = 0.1  # of the largest input; over a wider range the readings must change


def fit_table(
    inputs: ArrayLike,
    rates: ArrayLike,
    nominal: Profile,
    duty: ArrayLike | None = None,
    *,
    model: str = "auto",
) -> Fit:
    """Fit the circuit that has these event rates at these constant inputs.

    Args:
        inputs: The constant inputs, in volts.
        rates: The events a true second at each. An ASDM's rate counts both edges.
        nominal: The values to start from, for one channel.
        duty: For an ASDM, the share of the time that the pin is high.
        model: With ``auto`` a rate that falls with the input is a negative gain.

    Returns:
        The fit, of as many keys as the table determines.

    Raises:
        InputError: A reading is out of range, the readings do not change with the input, or
            the kind cannot have made them.

    Example:
        >>> import calibration, station
        >>> nominal = station.Profile.from_dict({"kind": "iaf", "threshold": 2e-4, "bias": 2})
        >>> fit = calibration.fit_table([-1, 1], [15_000, 35_000], nominal)
        >>> round(fit.encoder.threshold, 7), round(fit.encoder.bias, 3)
        (0.0001, 2.5)
    """
    require_model(model)
    encoder = nominal.encoder.textbook()
    keys = encoder.fitted_keys()
    no_dc_rate = f"Kind {encoder.kind!r} has no DC rate. Calibrate it from a known input."
    if encoder.senses_change:
        raise InputError(no_dc_rate)
    table = _checked_table(inputs, rates, duty, encoder)
    if encoder.clocked:  # the rates give its carrier's frequency, which the fit does not move
        encoder = encoder.guessed_from(DcTable(table.inputs, table.rates, table.duty), keys)
        table = replace(table, encoder=encoder)
    if encoder.rising_only and parameters.may_invert(encoder, model):
        slope, _ = robust_line(table.inputs[table.fires], table.rates[table.fires])
        if slope * encoder.sign < 0:
            table = replace(table, encoder=encoder.with_inverted_input())
    notes = common_delay_notes(encoder)
    if encoder.alternates and not table.has_duty.any():
        notes.append("Rates cannot show whether the pin is inverted. Add a duty column.")
    start = values_of(encoder, table.interval)
    nominal_rates, _ = with_values(encoder, start).steady_rates(table.inputs)
    if np.isnan(nominal_rates).any():
        raise InputError(no_dc_rate)

    solution = table.fit(start)
    used = np.ones(len(table.rates), bool)
    if len(used) >= len(keys) + 3:  # enough rows to tell one that is misread
        suspect = int(np.argmax(np.abs(solution.errors).max(axis=0)))
        others = np.arange(len(used)) != suspect
        without = table[others].fit(start)
        if solution.cost > max(_MISREAD_RATIO**2 * without.cost, _ASSUMED_ERROR**2):
            solution, used = without, others
            notes.append(f"Row {suspect + 1} lies far from the others' curve and was left out.")
    return _conclude(table, solution, used, nominal.clock_ppm, notes)


def _conclude(
    table: _Table, solution: _TableFit, used: Mask, clock_ppm: float, notes: Sequence[str]
) -> Fit:
    """Return the `Fit` for a solution of the table's ``used`` rows."""
    encoder = with_values(table.encoder, solution.values)
    fitted_rates, _ = encoder.steady_rates(table.inputs)
    residual = table.rates - fitted_rates
    rms = float(np.sqrt(np.mean(residual[used] ** 2)))
    share = rms / table.rates[used].max()
    if solution.spare_readings:
        worst = int(np.argmax(np.abs(residual) * used))
        summary = (
            f"The rates differ from those of {encoder.description} by {format_si(rms, 'Hz', 2)} "
            f"rms, {percent(share)} of the highest, and by "
            f"{format_si(abs(residual[worst]), 'Hz', 2)} at worst (row {worst + 1})."
        )
    else:
        summary = (
            "The table has too few rows to test the model, so each reading is taken to be good to "
            f"{percent(_ASSUMED_ERROR)}. Measure more levels."
        )

    warnings = []
    factor, unexplained = solution.covariance_factor, 0.0
    _, duty_errors = solution.errors
    if share > _POOR_ERROR or np.sqrt(np.mean(duty_errors**2)) > _POOR_ERROR:
        warnings.append(
            f"The {encoder.kind} model fits this table badly, by {percent(share)} of the "
            "highest rate. The fitted values are rough, and are not those of the circuit's parts."
        )
        # A fault of the model does not average out over the rows.
        factor = factor * max(solution.spare_readings, 1) ** 0.5
        unexplained = round_to_digits(rms * np.ptp(table.inputs) / (np.ptp(table.rates) or rms), 3)

    keys = solution.candidates
    deviations = dict(zip(keys, np.linalg.norm(factor, axis=0).tolist(), strict=True))
    undetermined = tuple(key for key in keys if key not in solution.free)
    low, high = table.inputs.min().item(), table.inputs.max().item()
    seen_range = (low, high) if low < high else None
    return Fit(
        encoder,
        clock_ppm,
        {key: deviations[key] for key in solution.free},
        Residuals(np.arange(1.0, len(used) + 1), table.inputs, table.rates, residual, used),
        (summary, *notes, *undetermined_notes(encoder, undetermined)),
        tuple(warnings),
        input_range=(low, high),
        covariance=Covariance.of(keys, factor, unexplained=unexplained, input_range=seen_range),
        undetermined=undetermined,
    )


@dataclass(frozen=True, eq=False)
class _TableFit:
    """The solution of a table.

    Attributes:
        free: The keys that were fitted.
        candidates: The keys that some table could show, which the covariance covers.
        errors: The relative errors, with one row for the rates and one for the duties.
        spare_readings: How many more readings there are than free keys.
    """

    values: Values
    free: Sequence[str]
    candidates: Sequence[str]
    covariance_factor: Floats
    errors: Floats
    spare_readings: int

    @property
    def cost(self) -> float:
        return float(np.sum(self.errors**2))


@dataclass(frozen=True, eq=False)
class _Table:
    """The readings, and the circuit to fit to them.

    Attributes:
        duty: The pin's duty in each row, or NaN where it was not read.
        duty_weight: The weight of a duty's error against a rate's.
    """

    encoder: Encoder
    inputs: Floats
    rates: Floats
    duty: Floats
    duty_weight: float = 1.0

    def __getitem__(self, rows: Mask) -> _Table:
        return _Table(self.encoder, self.inputs[rows], self.rates[rows], self.duty[rows])

    @property
    def fires(self) -> Mask:
        return self.rates > 0

    @property
    def has_duty(self) -> Mask:
        return np.isfinite(self.duty)

    @property
    def interval(self) -> float:
        """The usual seconds between two events."""
        return 1 / float(np.median(self.rates[self.fires]))

    def fit(self, nominal: Values) -> _TableFit:
        """Fit the table. It cannot show a delay common to both edges, so each is held in turn."""
        keys, delays = self.encoder.fitted, self.encoder.edge_delays
        if not delays:
            return self._fit_determined_keys(nominal, list(keys))
        start = nominal | dict.fromkeys(delays, min(nominal[key] for key in delays))
        choices = ([key for key in keys if key != held] for held in delays)
        fits = (self._fit_determined_keys(start, candidates) for candidates in choices)
        return min(fits, key=lambda fit: fit.cost)

    def _fit_determined_keys(self, nominal: Values, candidates: Sequence[str]) -> _TableFit:
        """Fit as many of the ``candidates`` as the table determines."""
        fires, has_duty = self.fires, self.has_duty
        reading_count = int(fires.sum() + has_duty.sum())
        distinct_count = len(np.unique(self.inputs[fires])) + len(np.unique(self.inputs[has_duty]))
        hidden = self.encoder.hidden_at(self.inputs[fires])
        linear = keys_with_unit(self.encoder, *LINEAR_UNITS)
        visible = [key for key in candidates if key not in hidden][:distinct_count]
        # A key that is not linear is fitted only if that leaves a reading over.
        free = [key for rank, key in enumerate(visible, 1) if key in linear or rank < reading_count]

        table = self
        while True:
            spare = reading_count - len(free)
            local = table._minimise(nominal, free, candidates, spare)
            values, priors = local.values, local.unknowns
            if table is self and has_duty.sum() > len(free):
                # Weigh the duties by how well they fit against the rates, and fit again.
                of_rates, of_duty = np.sqrt(np.sum(self._errors(values) ** 2, axis=1)) + _MIN_ERROR
                table = replace(self, duty_weight=float(np.clip(of_rates / of_duty, 0.01, 10)))
                continue
            uncertainty = local.estimate(all_free(free)).uncertainty
            vague = [
                key
                for key in free[1:]
                if priors[key].is_undetermined(values[key], uncertainty[key])
                and (key not in linear or uncertainty[key] > priors[key].scale)
            ]
            if not vague:
                break
            free.remove(vague[-1])

        # The keys that stay nominal may be off too, and the others would have made up for that.
        freedom = all_free(candidates)
        for key in candidates:
            if key not in free:
                freedom[key] = VAGUE_SHARE_OF_SCALE * priors[key].scale / priors[key].width
        factor = local.estimate(freedom).factor
        return _TableFit(values, free, candidates, factor, self._errors(values), spare)

    def _minimise(
        self, nominal: Values, free: Sequence[str], candidates: Sequence[str], spare: int
    ) -> Linearised:
        """Fit the ``free`` keys from a few first leaks, and return the best one's linearisation."""
        rows = DcTable(self.inputs[self.fires], self.rates[self.fires], self.duty[self.fires])
        time_keys = [key for key in keys_with_unit(self.encoder, "s") if key in free]
        leak_keys = [key for key in keys_with_unit(self.encoder, "1/s") if key in free]

        def first_guess(leak_share: float) -> Values:
            values = nominal | {key: min(nominal[key], 0.5 / rows.rates.max()) for key in time_keys}
            if leak_share:
                values |= dict.fromkeys(leak_keys, leak_share / self.interval)
            return values_of(with_values(self.encoder, values).guessed_from(rows, free), 0.0)

        priors = parameters.textbook_priors(self.encoder, first_guess(0.0), self.interval)
        priors = parameters.with_common_delay_fixed(self.encoder, priors)
        unknowns = {key: priors[key] for key in candidates}

        def linearise(values: Values) -> Linearised:
            noise = _ASSUMED_ERROR
            if spare:
                # Student's factor keeps two uncertainties a 95 % interval for few readings.
                noise = self._error_norm(values) / spare**0.5
                noise = max(noise * float(stdtrit(spare, 0.975)) / 1.96, _MIN_ERROR)
            return Linearised.by_differences(
                unknowns, values, lambda trial: self._weighted_errors(trial) / noise
            )

        solutions = []
        leak_shares = _FIRST_LEAKS if leak_keys else (0.0,)
        for leak_share in leak_shares:
            start = first_guess(leak_share)
            local, _ = minimise(
                linearise, start, lambda near: near.estimate(all_free(free)), _MAX_STEPS
            )
            solutions.append(local)
        return min(solutions, key=lambda local: self._error_norm(local.values))

    def _errors(self, values: Values) -> Floats:
        """Return the relative errors, with one row for the rates and one for the duties."""
        rates, duty = with_values(self.encoder, values).steady_rates(self.inputs)
        # A frequency counter's error is a share of the rate, and that of a count over a set time is
        # fixed. This scale lies between the two.
        size = np.hypot(self.rates, 0.3 * self.rates.max())
        return np.array([(rates - self.rates) / size, np.nan_to_num(duty - self.duty)])

    def _weighted_errors(self, values: Values) -> Floats:
        return np.asarray(self._errors(values) * [[1], [self.duty_weight]]).ravel()

    def _error_norm(self, values: Values) -> float:
        return float(np.linalg.norm(self._weighted_errors(values)))


def _checked_table(
    inputs: ArrayLike, rates: ArrayLike, duty: ArrayLike | None, encoder: Encoder
) -> _Table:
    """Return the readings as a table, or raise `InputError` for any that cannot be."""
    inputs = np.asarray(inputs, np.float64)
    rates = np.asarray(rates, np.float64)
    duty = np.full(inputs.shape, np.nan) if duty is None else np.asarray(duty, np.float64)
    columns_match = inputs.ndim == 1 and inputs.shape == rates.shape == duty.shape
    if not (columns_match and 0 < len(inputs) <= MAX_ROWS):
        raise InputError(
            f"The table has {inputs.size:,} inputs and {rates.size:,} rates. "
            f"Give one rate, and at most one duty, for each of 1 to {MAX_ROWS:,} inputs."
        )
    if encoder.needs_polarity:
        rates = np.abs(rates)  # a sign would only repeat the input's
    duty = np.where((rates > 0) & encoder.alternates, duty, np.nan)
    for wrong, name, column, advice in (
        (~np.isfinite(inputs), "input", inputs, "Give a number of volts."),
        (~np.isfinite(rates) | (rates < 0), "rate", rates, "Give events a second, 0 or more."),
        ((duty < 0) | (duty > 1), "duty", duty, "Give a fraction from 0 to 1, not per cent."),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"The {name} in row {row + 1} is {column[row]:g}. {advice}")
    if not rates.any():
        raise InputError("Every rate in the table is zero. Measure at inputs where it fires.")
    if _ignores_input(inputs, rates, duty):
        raise InputError(
            f"The rate stays at {format_si(float(np.median(rates)), 'Hz', 3)} from "
            f"{inputs.min():g} to {inputs.max():g} V, so the input does not seem to reach the "
            "encoder. Check the wiring and that the input is DC-coupled, or measure over a wider "
            "range."
        )
    has_duty = np.isfinite(duty)
    if encoder.sign_key and has_duty.any():
        encoder = _with_sign_of_duty(encoder, inputs[has_duty], duty[has_duty])
    return _Table(encoder, inputs, rates, duty)


def _with_sign_of_duty(encoder: Encoder, inputs: Floats, duty: Floats) -> Encoder:
    """Return the circuit inverted if the duty falls as the input rises, and upright if it rises."""
    slope, _ = robust_line(inputs, duty)
    # A single level that is clearly not zero shows it too, since the duty at zero is a half.
    if not np.ptp(inputs) and abs(inputs[0]) > 0.05 * encoder.full_scale:
        slope = (duty.mean() - 0.5) / inputs[0]
    return encoder.with_inverted_input() if slope * encoder.sign < 0 else encoder


def _ignores_input(inputs: Floats, rates: Floats, duty: Floats) -> bool:
    """Tell whether the readings stay the same, within their scatter, while the input changes."""
    sizes = np.abs(inputs)
    # Some kinds have one rate at x and at -x, so it is the size that must have changed.
    if np.ptp(sizes) <= _MIN_SWEEP * sizes.max():
        return False
    has_duty = np.isfinite(duty)
    return _is_flat(inputs, rates / rates.max()) and _is_flat(inputs[has_duty], duty[has_duty])


def _is_flat(inputs: Floats, readings: Floats) -> bool:
    if not len(readings) or np.ptp(readings) < _MIN_CHANGE:
        return True
    if np.ptp(readings) > _MAX_SCATTER or len(np.unique(inputs)) < 5:
        return False
    # The F test of a parabola against a constant.
    curve = np.polynomial.Polynomial.fit(inputs, readings, 2)(inputs)
    spare = len(inputs) - 3
    return bool(np.var(curve) / 2 < fdtri(2, spare, 0.99) * np.var(readings - curve) / spare)
