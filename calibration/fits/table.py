"""Calibration from a table of DC inputs and event rates, taken by hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from calibration.fits.known import require_model
from calibration.result import Fit, Residuals
from calibration.solver import parameters
from calibration.solver.least_squares import Linearised, freely, minimise
from calibration.solver.parameters import (
    LINEAR,
    VAGUE,
    Unknown,
    Values,
    keys_in,
    values_of,
    with_values,
)
from firmware_interface.model import Encoder, Floats, Mask, Profile, format_si
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import DcTable
from firmware_interface.model.encoders.base import robust_line
from firmware_interface.support.errors import InputError

MAX_ROWS = 2000
_ASSUMED = 1e-3  # a reading's relative error, where no row is left over to show it
_FLOOR = 1e-8
_STEPS = 60
_POOR = 0.01  # of the highest rate
_LEAKS = (0.0, 0.1, 0.6)  # of the leak's scale, to start from
_FLAT = 1e-4  # of the rate, and of the duty: a change that shows no input at work
_SCATTER = 0.1  # likewise, the largest change that may be scatter alone
_SWEPT = 0.1  # of the largest input: a span over which the readings must change
_MISREAD = 10.0  # how many times better the other rows fit without a row that is misread


def fit_table(
    inputs: ArrayLike,
    rates: ArrayLike,
    nominal: Profile,
    duty: ArrayLike | None = None,
    *,
    model: str = "auto",
) -> Fit:
    """The circuit whose steady rates are ``rates``, in events a true second.

    Args:
        inputs: The constant inputs, in volts.
        rates: The reading at each. An ASDM's counts both edges.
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
    if encoder.senses_change:
        raise InputError(f"Kind {encoder.kind!r} has no DC rate. Calibrate it from a known input.")
    table = _checked(inputs, rates, duty, encoder)
    if encoder.clocked:  # the rates give its carrier's frequency, which the fit does not move
        encoder = encoder.guessed_from(DcTable(table.inputs, table.rates, table.duty), keys)
        table = replace(table, encoder=encoder)
    if encoder.rising_only and parameters.may_turn(encoder, model):
        slope = robust_line(table.inputs[table.rates > 0], table.rates[table.rates > 0])[0]
        table = replace(table, encoder=encoder.turned()) if slope * encoder.sign < 0 else table
    notes = parameters.common_delay_note(encoder)
    if encoder.alternates and not np.isfinite(table.duty).any():
        notes.append("Rates cannot show whether the pin is inverted. Add a duty column.")
    start = values_of(encoder, table.interval)
    if np.isnan(with_values(encoder, start).steady_rates(table.inputs)[0]).any():
        raise InputError(f"Kind {encoder.kind!r} has no DC rate. Calibrate it from a known input.")
    best = table.best(start)

    used = np.ones(len(table.rates), bool)
    if len(used) >= len(keys) + 3:
        suspect = int(np.argmax(np.abs(best.errors).max(axis=0)))
        others = np.arange(len(used)) != suspect
        without = table[others].best(start)
        if _MISREAD**2 * without.cost < best.cost and best.cost > _ASSUMED**2:
            best, used = without, others
            notes.append(f"Row {suspect + 1} lies far from the others' curve and was left out.")

    fitted = with_values(table.encoder, best.values)
    error = table.rates - fitted.steady_rates(table.inputs)[0]
    rms, worst = float(np.sqrt(np.mean(error[used] ** 2))), int(np.argmax(np.abs(error) * used))
    share = rms / table.rates[used].max()
    distance = (
        f"The rates differ from those of {encoder.description} by {format_si(rms, 'Hz', 2)} rms, "
        f"{100 * share:.2g} % of the highest, and by {format_si(abs(error[worst]), 'Hz', 2)} at "
        f"worst (row {worst + 1})."
    )
    if not best.spare:
        distance = (
            "No row is left over to test the model, and each reading is taken to be good to "
            f"{100 * _ASSUMED:g} %. Measure more levels."
        )
    warnings, spread, unexplained = [], best.spread, 0.0
    if share > _POOR or np.sqrt(np.mean(best.errors[1] ** 2)) > _POOR:
        warnings.append(
            f"The {encoder.kind} model fits this table badly, by {100 * share:.2g} % of the "
            "highest rate. Its values are rough: they describe the curve, not the circuit's parts."
        )
        # A fault of the model does not average out over the rows.
        spread = spread * max(best.spare, 1) ** 0.5
        unexplained = float(f"{rms * np.ptp(table.inputs) / (np.ptp(table.rates) or rms):.3g}")
    sizes = dict(zip(best.candidates, np.linalg.norm(spread, axis=0).tolist(), strict=True))
    held = tuple(key for key in best.candidates if key not in best.free)
    low, high = table.inputs.min().item(), table.inputs.max().item()
    seen = (low, high) if low < high else None
    return Fit(
        fitted,
        nominal.clock_ppm,
        {key: sizes[key] for key in best.free},
        Residuals(np.arange(1.0, len(used) + 1), table.inputs, table.rates, error, used),
        (distance, *notes, *parameters.undetermined_notes(encoder, held)),
        tuple(warnings),
        input_range=(low, high),
        covariance=Covariance.of(
            best.candidates, spread, unexplained=unexplained, input_range=seen
        ),
        undetermined=held,
    )


@dataclass(frozen=True, eq=False)
class _TableFit:
    values: Values
    free: Sequence[str]
    candidates: Sequence[str]  # the keys that a table can show
    spread: Floats  # a factor of their covariance
    errors: Floats  # relative; a row for the rates and a row for the duties
    spare: int  # readings beyond the number of keys

    @property
    def cost(self) -> float:
        return float(np.sum(self.errors**2))


@dataclass(frozen=True, eq=False)
class _Table:
    """``duty`` is NaN where it was not read, and ``trust`` weights it against the rates."""

    encoder: Encoder
    inputs: Floats
    rates: Floats
    duty: Floats
    trust: float = 1.0

    def __getitem__(self, rows: Mask) -> "_Table":
        return _Table(self.encoder, self.inputs[rows], self.rates[rows], self.duty[rows])

    @property
    def interval(self) -> float:
        return 1 / float(np.median(self.rates[self.rates > 0]))

    def best(self, nominal: Values) -> _TableFit:
        """Fit the table. With no clock, the shorter of two edges' delays stays as it is."""
        keys, delays = self.encoder.fitted, self.encoder.edge_delays
        common = nominal | dict.fromkeys(delays, min((nominal[key] for key in delays), default=0.0))
        choices = [[key for key in keys if key != held] for held in delays] or [list(keys)]
        return min((self._solve(common, choice) for choice in choices), key=lambda fit: fit.cost)

    def _solve(self, nominal: Values, candidates: Sequence[str]) -> _TableFit:
        """Fit as many of the ``candidates`` as the table determines."""
        fires, read = self.rates > 0, np.isfinite(self.duty)
        readings = int(fires.sum() + read.sum())
        distinct = len(np.unique(self.inputs[fires])) + len(np.unique(self.inputs[read]))
        hidden, linear = self.encoder.hidden_at(self.inputs[fires]), keys_in(self.encoder, *LINEAR)
        seen = [key for key in candidates if key not in hidden][:distinct]
        free = [key for count, key in enumerate(seen, 1) if key in linear or count < readings]
        table = self
        while True:
            spare = readings - len(free)
            local = table._fit(nominal, free, candidates, spare)
            values = local.values
            if table is self and read.sum() > len(free):
                sizes = np.sqrt(np.sum(self._errors(values) ** 2, axis=1)) + _FLOOR
                table = replace(self, trust=float(np.clip(sizes[0] / sizes[1], 0.01, 10)))
                continue
            known, errors = local.unknowns, local.estimate(freely(free)).uncertainty
            vague = [
                key
                for key in free[1:]
                if known[key].is_undetermined(values[key], errors[key])
                and (key not in linear or errors[key] > known[key].scale)
            ]
            if not vague:
                break
            free.remove(vague[-1])
        # The keys that stay nominal may be off too, and the others would have made up for that.
        doubt = {
            k: 1.0 if k in free else VAGUE * known[k].scale / known[k].width for k in candidates
        }
        spread = local.estimate(doubt).factor
        return _TableFit(values, free, candidates, spread, self._errors(values), spare)

    def _fit(
        self, nominal: Values, free: Sequence[str], candidates: Sequence[str], spare: int
    ) -> Linearised:
        fires = self.rates > 0
        rows = DcTable(self.inputs[fires], self.rates[fires], self.duty[fires])
        times = [key for key in keys_in(self.encoder, "s") if key in free]
        leaks = [key for key in keys_in(self.encoder, "1/s") if key in free]

        def guess(leak: float) -> Values:
            values = nominal | {key: min(nominal[key], 0.5 / rows.rates.max()) for key in times}
            values |= {key: leak / self.interval or nominal[key] for key in leaks}
            return values_of(with_values(self.encoder, values).guessed_from(rows, free), 0.0)

        priors = parameters.textbook_priors(self.encoder, guess(0.0), self.interval)
        priors = parameters.common_delay_held(self.encoder, priors, nominal)[0]
        unknowns: dict[str, Unknown] = {key: priors[key] for key in candidates}

        def linearise(values: Values) -> Linearised:
            noise = _ASSUMED
            if spare:
                # Student's factor keeps two uncertainties a 95 % interval for few readings.
                noise = float(np.linalg.norm(self._weighted(values))) / spare**0.5
                noise = max(noise * float(stdtrit(spare, 0.975)) / 1.96, _FLOOR)
            return Linearised.by_differences(unknowns, values, lambda v: self._weighted(v) / noise)

        found = (
            minimise(linearise, start, lambda local: local.estimate(freely(free)), _STEPS)[0]
            for start in map(guess, _LEAKS if leaks else [0.0])
        )
        return min(found, key=lambda local: float(np.linalg.norm(self._weighted(local.values))))

    def _errors(self, values: Values) -> Floats:
        rates, duty = with_values(self.encoder, values).steady_rates(self.inputs)
        # Between a counter's relative error and the fixed one of a count over a set time.
        size = np.hypot(self.rates, 0.3 * self.rates.max())
        return np.array([(rates - self.rates) / size, np.nan_to_num(duty - self.duty)])

    def _weighted(self, values: Values) -> Floats:
        return np.asarray(self._errors(values) * [[1], [self.trust]]).ravel()


def _checked(
    inputs: ArrayLike, rates: ArrayLike, duty: ArrayLike | None, encoder: Encoder
) -> _Table:
    x, rate = np.asarray(inputs, np.float64), np.asarray(rates, np.float64)
    share = np.full(x.shape, np.nan) if duty is None else np.asarray(duty, np.float64)
    if not (x.ndim == 1 and x.shape == rate.shape == share.shape and 0 < len(x) <= MAX_ROWS):
        raise InputError(
            f"The table has {x.size:,} inputs and {rate.size:,} rates. "
            f"Give one rate, and at most one duty, for each of 1 to {MAX_ROWS:,} inputs."
        )
    if encoder.needs_polarity:
        rate = np.abs(rate)  # a sign would only repeat the input's
    if not encoder.alternates:
        share = np.full(len(x), np.nan)
    share = np.where(rate > 0, share, np.nan)
    for wrong, name, column, advice in (
        (~np.isfinite(x), "input", x, "Give a number of volts."),
        (~np.isfinite(rate) | (rate < 0), "rate", rate, "Give events a second, 0 or more."),
        ((share < 0) | (share > 1), "duty", share, "Give a fraction from 0 to 1, not per cent."),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"The {name} in row {row + 1} is {column[row]:g}. {advice}")
    if not rate.any():
        raise InputError("Every rate in the table is zero. Measure at inputs where it fires.")
    if _ignores_input(x, rate, share):
        raise InputError(
            f"The rate stays at {format_si(float(np.median(rate)), 'Hz', 3)} from {x.min():g} to "
            f"{x.max():g} V, so the input does not seem to reach the encoder. Check the wiring "
            "and that the input is DC-coupled, or measure over a wider range."
        )
    if encoder.sign_key and (read := np.isfinite(share)).any():
        slope, level = robust_line(x[read], share[read])[0], x[read][0]
        if not np.ptp(x[read]) and abs(level) > 0.05 * encoder.full_scale:
            slope = (share[read].mean() - 0.5) / level
        if slope and (slope < 0) != getattr(encoder, encoder.sign_key):
            encoder = encoder.turned()
    return _Table(encoder, x, rate, share)


def _ignores_input(inputs: Floats, rates: Floats, duty: Floats) -> bool:
    """Whether the readings stay the same, to within their scatter, while the input changes."""
    sizes = np.abs(inputs)
    # Some kinds have one rate at x and at -x, so it is the size that must have changed.
    if np.ptp(sizes) <= _SWEPT * sizes.max():
        return False
    read = np.isfinite(duty)
    return _flat(inputs, rates / rates.max()) and _flat(inputs[read], duty[read])


def _flat(inputs: Floats, readings: Floats) -> bool:
    if not len(readings) or np.ptp(readings) < _FLAT:
        return True
    if np.ptp(readings) > _SCATTER or len(np.unique(inputs)) < 5:
        return False
    # The F test of a parabola against a constant.
    curve, spare = np.polynomial.Polynomial.fit(inputs, readings, 2)(inputs), len(inputs) - 3
    return bool(np.var(curve) / 2 < fdtri(2, spare, 0.99) * np.var(readings - curve) / spare)
