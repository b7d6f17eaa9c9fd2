"""A fit in words: its notes, its warnings, and the terms that it found."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from calibration.fits.circuit import FittedCircuit
from calibration.result import Term
from calibration.solver.leftover import InBand
from calibration.solver.parameters import Values
from calibration.solver.search import terms_in
from calibration.solver.terms import STRETCH
from calibration.wording import join_with_and, percent
from firmware_interface.model import Encoder, format_si
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.model.units import significant

_WARNED_EXCESS_DB = 4.0  # over the noise within the band, from which what is left gets a warning
_NEGLIGIBLE_SHARE = 5e-5  # of the swing; what is left below this, about -80 dB, gets no warning
_WARNED_ERROR_SHARE = 0.05  # of the swing; an error within the band gets one whatever its cause
_WARNED_FAULTY_SHARE = 0.3  # of the intervals
_MAX_STAND_IN_LOSS_DB = 1.0  # what another term may lose in a term's place, to be its stand-in


def fit_notes(fitted: FittedCircuit, terms_of_fit: Sequence[Term]) -> Iterator[str]:
    """Yield what a fit to a known input rests on, what it found, and what it left alone."""
    encoder, local, leftover = fitted.encoder, fitted.local, fitted.leftover
    for name, word in encoder.words.items():
        yield f"The encoder's {name} is {word}.".replace("_", " ")

    cause = "That is noise, with no pattern in it."
    if leftover.unexplained:
        is_pattern = leftover.pattern >= leftover.unexplained
        nature = "follows the input" if is_pattern else "is more than noise explains"
        cause = f"Of that, {_volts(leftover.unexplained)} {nature}. The error bars include it."
    yield (
        f"The fit used {np.count_nonzero(local.noise.used):,} intervals, and leaves an error of "
        f"{_volts(leftover.total)} rms within the band. {cause}"
    )
    if local.faulty.any():
        yield f"Left out: {np.count_nonzero(local.faulty):,} intervals at missed or doubled events."
    if stretch := fitted.values.get("stretch_ppm"):
        direction = "fast" if stretch > 0 else "slow"
        yield (
            f"The input's time axis runs {significant(abs(stretch), 3)} ppm {direction} against "
            "the board's. The fit corrects for that, and takes the board's clock to be right."
        )

    for term in terms_of_fit:
        yield (
            f"{term.text[0].upper()}{term.text[1:]}. "
            f"Correcting for that lowers the error by {significant(term.worth_db)} dB."
        )
    swaps = [
        f"'{term.stand_in}' in place of '{term.name}'" for term in terms_of_fit if term.stand_in
    ]
    if swaps:
        yield (
            f"The data fit almost as well with the term {', or with '.join(swaps)}. "
            "So the fitted values may not be those of the circuit's parts."
        )
    yield from undetermined_notes(encoder, reversed(fitted.undetermined))


def fit_warnings(fitted: FittedCircuit, model: str) -> Iterator[str]:
    """Yield the reasons why the values of a fit to a known input may be wrong."""
    leftover, swing = fitted.leftover, fitted.problem.swing
    noise = math.sqrt(max(leftover.total**2 - leftover.unexplained**2, 0.0))
    is_above_noise = leftover.total > 10 ** (_WARNED_EXCESS_DB / 20) * noise
    opening = f"The model leaves an error of {_volts(leftover.total)} rms within the band"
    if is_above_noise and leftover.unexplained > _NEGLIGIBLE_SHARE * swing:
        if leftover.pattern > leftover.unexplained / 2:
            advice = "Try --model auto." if model == "plain" else "The error bars include it."
            yield (
                f"{opening}, most of which follows the input. "
                f"The circuit does something that the model lacks. {advice}"
            )
        else:
            yield (
                f"{opening}, most of which neither follows the input nor is the events' noise. "
                "Look for hum or crosstalk on the board or on the recorded input. The error bars "
                "include it."
            )
    elif leftover.total > _WARNED_ERROR_SHARE * swing:
        yield (
            f"{opening}, and the input swings by only ±{_volts(swing)}. So the fitted values are "
            "rough. Use a larger input, and check the input's recording and the board's supply."
        )
    faulty_share = float(fitted.local.faulty.mean())
    if faulty_share > _WARNED_FAULTY_SHARE:
        yield (
            f"{100 * faulty_share:.0f} % of the intervals are at missed or doubled events. "
            "Check the comparator's hysteresis and its wire."
        )


def terms_found(fitted: FittedCircuit) -> Iterator[Term]:
    """Yield each term of a fit, with what the linearised problem says that it is worth."""
    local, free, encoder = fitted.local, fitted.estimate.free, fitted.encoder
    in_band, schema = InBand(fitted.problem, local), encoder.schema()

    def loss_db(values: Values) -> float:
        ratio = in_band.power(local.predicted_errors(values)) / in_band.power(local.error)
        return max(10 * math.log10(ratio), 0.0)

    if encoder.extends:
        yield Term(encoder.kind, f"the circuit is {encoder.description}", fitted.gain_db)
    keys_by_term: dict[str, list[str]] = {}
    for key in free:
        if key in schema and schema[key].term:
            keys_by_term.setdefault(schema[key].term, []).append(key)
    for term, keys in keys_by_term.items():
        without = local.estimate({key: share for key, share in free.items() if key not in keys})
        worth_db = loss_db(without.values)
        stand_in = None
        if term in terms_in(fitted.model):
            other = fitted.search.best_without(fitted.model, term)
            other_loss_db = loss_db(fitted.search.estimate(other).values)
            if other_loss_db < min(_MAX_STAND_IN_LOSS_DB, worth_db / 3):
                stand_in = min(terms_in(other - fitted.model) - {STRETCH}, default=None)
        yield Term(term, _describe_term(fitted, term, keys), worth_db, stand_in)


def _describe_term(fitted: FittedCircuit, term: str, keys: Sequence[str]) -> str:
    """Return what a term does to this circuit, as a clause. ``keys`` are its fitted ones."""
    encoder, interval = fitted.encoder, fitted.problem.interval
    values = [fitted.values[key] for key in keys]
    value = values[0]
    threshold = encoder.drive(interval) * interval
    volts = np.linspace(*fitted.seen_range, 65)
    if term == terms.CURVE:
        bent = encoder.apply_curve(volts)
        line = np.polynomial.Polynomial.fit(volts, bent, 1)(volts)
        share = percent(np.ptp(bent - line) / np.ptp(line))
        return f"the input curve is nonlinear by {share} of its range"
    if term in (terms.SLOPE, terms.RESET):
        change = np.polynomial.Polynomial([0, *values])(volts - encoder.input_centre)
        share = percent(np.ptp(change) / threshold)
        if term == terms.SLOPE:
            return f"the threshold moves by {share} with the ramp's slope"
        return f"the reset level varies with the input by {share} of the threshold"
    if term == terms.LATENCY:
        text = f"the events are {format_si(abs(value), 's', 3)} {'late' if value > 0 else 'early'}"
        if -0.8 < value / fitted.problem.tick < -0.2:  # about half a tick early
            text += ", as from a counter that truncates"
        return text
    if term == terms.POLE:
        return f"the input has a pole at {format_si(1 / (2 * np.pi * (value or 1e-12)), 'Hz', 3)}"
    if term == COUPLING:
        return f"a coupling capacitor blocks what lies below {format_si(value, 'Hz', 3)}"
    if term == terms.MEMORY:
        share = percent(abs(value) * interval / threshold)
        return f"the previous interval moves the threshold by {share}"
    if term == terms.DRIFT:
        return f"the threshold drifts by {percent(value)} a second"
    return f"the circuit has the term '{term}'"


def undetermined_notes(encoder: Encoder, keys: Iterable[str]) -> Iterator[str]:
    """Yield sentences that name the undetermined keys, and what to measure for them."""
    keys_by_remedy: dict[str, list[str]] = {}
    for key in keys:
        keys_by_remedy.setdefault(encoder.schema()[key].revealed_by, []).append(key)
    for remedy, names in keys_by_remedy.items():
        kept = "values are kept" if len(names) > 1 else "value is kept"
        yield (
            f"These data do not determine {join_with_and(names)}, so the nominal {kept}. "
            f"Calibrate on {remedy}."
        )


def common_delay_notes(encoder: Encoder) -> list[str]:
    """Return the note for a fit that shares no clock with its input, if the kind needs one."""
    if not encoder.edge_delays:
        return []
    return [
        "The input is not on the board's clock, so a delay common to both edges cannot be "
        "measured. It keeps its nominal value, and only the difference of the two delays is fitted."
    ]


def _volts(volts: float) -> str:
    return format_si(volts, "V", 2)
